//! The wait-for graph of a window.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, PoisonError},
};

use collector_common::{Mode, Pid, Tid};
use hashbrown::HashMap;
use indexmap::IndexSet;

use super::{
    amount::Amount,
    names::Names,
    series::{self, KINDS, Series, Setting, Site, StackId, Text, ThreadKey, Waker},
    window::{Total, Window},
};
use crate::{
    analysis::graph::{
        self, Contender, Edge, GoroutineWaits, Graph, Node, PlaceId, PoolId, Replies, Running,
        Samples, SleepKey, Thread,
    },
    frame::Frame,
    text,
};

pub struct Places<'w> {
    names: &'w Names,
    all: IndexSet<(StackId, Option<Text>)>,
}

impl graph::Places for Places<'_> {
    fn frames(&self, place: PlaceId) -> Vec<Frame> {
        self.names.frames(self.all[place.0].0)
    }

    fn lock_name(&self, place: PlaceId) -> Option<String> {
        self.all[place.0].1.as_deref().map(str::to_owned)
    }
}

/// The analysis has calls' names as constants. Only a reading command gets here, and with few of them.
fn constant(name: &str) -> &'static str {
    static ALL: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
    all.get(name).copied().unwrap_or_else(|| {
        let name = &*name.to_owned().leak();
        all.insert(name);
        name
    })
}

fn seconds(nanos: i64) -> f64 {
    nanos.max(0) as f64 / 1e9
}

/// Each under its last name, in the order of their pids and ids.
pub fn threads(window: &Window) -> Vec<(&series::Thread, Total)> {
    let mut all = BTreeMap::<ThreadKey, (&series::Thread, Total)>::new();
    for (series, total) in &window.totals {
        let Series::Thread(thread) = series else { continue };
        let (latest, sum) = all.entry(thread.key).or_insert((thread, Total::default()));
        sum.amount.add(total.amount);
        if total.last > sum.last {
            (*latest, sum.last) = (thread, total.last);
        }
    }
    let mut all: Vec<_> = all.into_values().collect();
    all.sort_by_key(|(it, total)| (it.pid, it.tid, total.last));
    all
}

/// Each with only its time within the window. A thread has at most one that is in progress.
pub fn edges(window: &Window) -> Vec<(&series::Edge, Amount)> {
    let mut sleeps =
        BTreeMap::<_, (BTreeMap<u64, (&series::Edge, Amount)>, Vec<(&series::Edge, Total)>)>::new();
    for (series, total) in &window.totals {
        let Series::Edge(edge) = series else { continue };
        let (ended, current) = sleeps.entry((edge.waiter, edge.sleep)).or_default();
        if edge.is_in_progress {
            current.push((edge, *total));
        } else {
            let (own, sum) = ended.entry(edge.id).or_insert((edge, Amount::default()));
            *own = if edge.stack == StackId(0) { own } else { edge };
            sum.add(total.amount);
        }
    }
    let mut all = Vec::new();
    for (ended, current) in sleeps.into_values() {
        // What is in progress at the end, less what was at the start.
        let mut net = current.iter().fold(0i64, |sum, it| sum.saturating_add(it.1.amount.time));
        let latest = current.into_iter().max_by_key(|it| (it.1.last, it.1.amount.time));
        // Rounding leaves a little of the waits that began and ended within it.
        const ROUNDING: i64 = 10_000_000;
        all.extend(
            latest
                .filter(|_| net > ROUNDING)
                .map(|(edge, _)| (edge, Amount { time: net, max: net, ..Amount::ONE })),
        );
        let mut ended: Vec<_> = ended.into_values().collect();
        ended.sort_by_key(|it| std::cmp::Reverse(it.1.max));
        for (edge, mut amount) in ended {
            let before = net.saturating_neg().clamp(0, amount.time.max(0));
            (net, amount.time) = (net + before, amount.time - before);
            all.push((edge, Amount { max: amount.max.min(amount.time), ..amount }));
        }
    }
    all
}

struct Builder<'w> {
    graph: Graph,
    places: Places<'w>,
    pools: HashMap<(String, Text), PoolId>,
    nodes: HashMap<ThreadKey, Node>,
    outsiders: HashMap<u32, Node>,
}

pub fn build<'w>(
    window: &'w Window,
    threads: &[(&series::Thread, Total)],
    edges: &[(&series::Edge, Amount)],
) -> (Graph, Places<'w>) {
    let has_all_calls = !window.totals.contains_key(&Series::Setting(Setting::Light));
    let graph = Graph { elapsed: window.elapsed.as_secs_f64(), has_all_calls, ..Graph::default() };
    let (pools, nodes, outsiders) = Default::default();
    let mut builder = Builder {
        graph,
        places: Places { names: &window.names, all: IndexSet::new() },
        pools,
        nodes,
        outsiders,
    };
    builder.nodes = threads.iter().enumerate().map(|(at, it)| (it.0.key, Node(at))).collect();
    threads.iter().for_each(|(thread, total)| builder.add_thread(thread, total.amount));
    let mut overlaps = HashMap::<_, Vec<_>>::new();
    for (series, amount) in window.series() {
        match series {
            Series::Overlap { edge, sleep } => {
                overlaps.entry(*edge).or_default().push((SleepKey(*sleep), seconds(amount.time)))
            }
            _ => _ = builder.add_other(series, amount),
        }
    }
    for (edge, amount) in edges {
        builder.add_edge(edge, *amount, overlaps.remove(&edge.id).unwrap_or_default());
    }
    (builder.graph, builder.places)
}

impl Builder<'_> {
    fn pool(&mut self, name: &str, process: &Text) -> PoolId {
        let next = PoolId(self.pools.len());
        *self.pools.entry((text::without_numbers(name), Arc::clone(process))).or_insert(next)
    }

    fn place(&mut self, frames: StackId, lock_name: Option<&Text>) -> PlaceId {
        PlaceId(self.places.all.insert_full((frames, lock_name.cloned())).0)
    }

    fn site(&mut self, site: Option<&Site>) -> Option<PlaceId> {
        site.map(|it| self.place(it.frames, it.lock_name.as_ref()))
    }

    fn add_thread(&mut self, thread: &series::Thread, amount: Amount) {
        let [cpu, queued, throttled, blocked, idle] = amount.states;
        let thread = Thread {
            name: Arc::clone(&thread.name),
            program: Arc::clone(&thread.process),
            pool: self.pool(&thread.name, &thread.process),
            pid: Some(Pid(thread.pid)),
            tid: Some(Tid(thread.tid)),
            count: 1,
            parent: self.nodes.get(&thread.parent).copied(),
            is_traced: true,
            is_busy: false,
            cpu: seconds(cpu),
            queued: seconds(queued),
            throttled: seconds(throttled),
            asleep: seconds(blocked.saturating_add(idle)),
            quota: thread
                .quota
                .as_ref()
                .map(|(cgroup, share)| (Arc::clone(cgroup), f64::from(*share) / 1e3)),
        };
        self.graph.threads.push(thread);
    }

    fn waker(&mut self, waker: &Waker) -> Option<Node> {
        let (pid, name, is_busy) = match waker {
            Waker::Thread(key) => return self.nodes.get(key).copied(),
            Waker::Outside { pid, name, is_busy } => (*pid, name, *is_busy),
        };
        let (pool, threads) = (self.pool(name, name), &mut self.graph.threads);
        let node = *self.outsiders.entry(pid).or_insert_with(|| {
            let (name, program) = (Arc::clone(name), Arc::clone(name));
            threads.push(Thread {
                name,
                program,
                pool,
                pid: Some(Pid(pid)),
                count: 1,
                ..Thread::default()
            });
            Node(threads.len() - 1)
        });
        threads[node.0].is_busy |= is_busy;
        Some(node)
    }

    fn add_edge(
        &mut self,
        edge: &series::Edge,
        amount: Amount,
        waker_asleep: Vec<(SleepKey, f64)>,
    ) -> Option<()> {
        let place = self.site(edge.site.as_ref());
        let edge = Edge {
            waiter: *self.nodes.get(&edge.waiter)?,
            kind: *KINDS.get(usize::from(edge.kind))?,
            key: SleepKey(edge.sleep),
            what: constant(&edge.what),
            object: edge.object.clone(),
            address: edge.address,
            title: edge.title.clone(),
            group: place.filter(|_| edge.is_grouped),
            place,
            stack: Some(self.place(edge.stack, None)),
            kernel_function: edge.kernel_function.clone(),
            waker: edge.waker.as_ref().and_then(|it| self.waker(it)),
            waker_place: self.site(edge.waker_site.as_ref()),
            is_by_timer: edge.waker_kind.as_deref() == Some("timer"),
            is_retry: edge.is_retry,
            is_in_progress: edge.is_in_progress,
            count: count(amount),
            time: seconds(amount.time),
            longest: seconds(amount.max),
            timed_out: seconds(amount.timed_out),
            skipped: seconds(amount.skipped),
            waker_awake: seconds(amount.waker_awake),
            waker_asleep,
            deadlock: edge.deadlock,
            ..Edge::default()
        };
        self.graph.edges.push(edge);
        Some(())
    }

    fn add_other(&mut self, series: &Series, amount: Amount) -> Option<()> {
        let time = seconds(amount.time);
        match series {
            Series::Replies { thread, peer, site } => {
                let (thread, place, outstanding) = (
                    *self.nodes.get(thread)?,
                    self.site(site.as_ref()),
                    seconds(amount.outstanding),
                );
                self.graph.replies.push(Replies {
                    thread,
                    peer: Arc::clone(peer),
                    place,
                    count: count(amount),
                    time,
                    outstanding,
                });
            }
            Series::Goroutines { pid, program, title, site, released_at } => {
                let (place, released_at) =
                    (self.site(Some(site))?, self.site(released_at.as_ref()));
                let (pid, program, title) = (Pid(*pid), Arc::clone(program), Arc::clone(title));
                self.graph.goroutines.push(GoroutineWaits {
                    pid,
                    program,
                    title,
                    group: place,
                    place,
                    released_at,
                    time,
                });
            }
            Series::Sample(sample) => {
                let running = match (Mode(sample.mode), &sample.call) {
                    (Mode::FAULT, _) => Running::Fault(sample.file.clone()),
                    (_, Some(call)) => Running::Call(constant(call), sample.file.clone()),
                    _ => Running::User,
                };
                let (pool, stack) = (
                    self.pool(&sample.thread, &sample.process),
                    self.place(sample.own_frame, None),
                );
                self.graph.samples.push(Samples { pool, running, stack, count: count(amount) });
            }
            Series::Contender { waiter, pid, name, is_target } => {
                let pid = Some(Pid(*pid)).filter(|it| it.0 != 0);
                self.graph.contenders.push(Contender {
                    waiter: Pid(*waiter),
                    pid,
                    name: Arc::clone(name),
                    is_traced: *is_target,
                    time,
                });
            }
            Series::Object { name: Some(name), server: Some(pid), .. } => {
                self.graph.servers.push((Arc::clone(name), Pid(*pid)))
            }
            _ => {}
        }
        Some(())
    }
}

/// Small enough that the analysis can add up any number of them.
fn count(amount: Amount) -> u64 {
    amount.count.clamp(0, 1 << 40) as u64
}
