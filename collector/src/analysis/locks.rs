//! The findings about locks: which waits were for one, who held it, and what the holder was doing.

use std::collections::BTreeMap;

use hashbrown::HashSet;

use super::{
    finding::{Cause, Finding},
    flow::Flow,
    graph::{Edge, Kind, Node, PlaceId, share},
    tally::{Tally, group_by},
    words::{self, Words, after, capitalised},
};

/// The longest chain of locks that is followed to its root.
const DEEPEST: usize = 16;

/// What a holder was doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doing {
    Running(Node),
    /// By the first edge of that kind of sleep.
    Sleeping(usize),
}

/// The waits for one lock, or for many like it that each had little of the time.
struct Lock {
    edges: Vec<usize>,
    /// The waits for other locks, whose holders were waiting for this one.
    behind: Vec<usize>,
    instances: usize,
}

pub struct Locks {
    locks: Vec<Lock>,
    /// By edge: an index into `locks`.
    lock_of: Vec<Option<usize>>,
}

/// The processes of one program share a key, since they may share the lock.
fn key<'g>(flow: &Flow<'g>, edge: &'g Edge) -> impl Ord + use<'g> {
    let is_in_memory = edge.address.is_some() || edge.title.is_some();
    let program = is_in_memory.then(|| &flow.graph[edge.waiter].program);
    (program, &edge.object, edge.address, &edge.title, edge.group)
}

fn time_of(flow: &Flow<'_>, edges: &[usize]) -> f64 {
    edges.iter().map(|&at| flow.graph.edges[at].time).sum()
}

/// What a waker did during the waits of one edge. Where little of that was seen, it is taken to be
/// what the thread did on average.
fn meanwhile(flow: &Flow<'_>, edge: &Edge) -> Vec<(Doing, f64)> {
    let Some(waker) = edge.waker.filter(|&it| flow.graph[it].is_traced) else { return Vec::new() };
    let sleeping = |key| flow.with_key(waker, key).first().map(|&at| Doing::Sleeping(at));
    let mut parts = vec![(Doing::Running(waker), edge.waker_awake)];
    if flow.unseen(edge) > 0.9 * edge.time {
        const MOST_EDGES: usize = 64;
        parts[0].1 = flow.graph[waker].awake();
        let own = flow.edges_of(waker).take(MOST_EDGES);
        parts.extend(own.filter_map(|(_, it)| Some((sleeping(it.key)?, it.time))));
    } else {
        parts.extend(
            edge.waker_asleep.iter().filter_map(|&(key, time)| Some((sleeping(key)?, time))),
        );
    }
    let scale = share(edge.time, parts.iter().map(|it| it.1).sum());
    parts.into_iter().map(|(doing, time)| (doing, time * scale)).collect()
}

/// Who was in the way.
#[derive(Default)]
struct Holds {
    holders: Tally<Node>,
    places: Tally<(Node, Option<PlaceId>)>,
    doing: Tally<Doing>,
}

impl Holds {
    /// In a queue each thread is woken by the one before it, which was itself waiting. That part of
    /// a wait is left out, so the blame stays with the thread at the head.
    fn of(flow: &Flow<'_>, edges: &[usize]) -> Self {
        let (mut holds, all) = (Self::default(), &flow.graph.edges);
        let (mut unplaced, mut sampled) = (Tally::default(), Tally::default());
        for edge in edges.iter().map(|&at| &all[at]) {
            let Some(holder) = edge.waker else { continue };
            let is_queued = |doing| matches!(doing, Doing::Sleeping(at) if key(flow, &all[at]) == key(flow, edge) && !matches!(all[at].kind, Kind::File));
            let (mut own, weight) =
                (edge.time + edge.timed_out, 1.0 + share(edge.timed_out, edge.time));
            for (doing, time) in meanwhile(flow, edge) {
                if is_queued(doing) {
                    own -= time * weight
                } else {
                    holds.doing.add(doing, time * weight)
                }
            }
            holds.holders.add(holder, own);
            if edge.waker_place.is_some() {
                let skipped = own * share(edge.skipped, edge.time + edge.timed_out);
                holds.places.add((holder, edge.waker_place), own + skipped);
                sampled.add(holder, skipped);
            } else {
                unplaced.add(holder, own);
            }
        }
        for (holder, time) in unplaced.ranked() {
            holds.places.add((holder, None), time - sampled.of(&holder));
        }
        holds
    }
}

/// Whether the waits on one futex or semaphore show it to be used as a lock.
fn is_used_as_lock(flow: &Flow<'_>, edges: &[usize]) -> bool {
    /// A condition variable's counter passes through the value of a contended mutex too.
    const FEWEST_WAITS: u64 = 5;
    let own = || edges.iter().map(|&at| &flow.graph.edges[at]);
    if own().all(|it| it.kind == Kind::Futex { is_contended: true }) {
        let handed_over = own().filter(|it| it.waker.is_some());
        return handed_over.map(|it| it.count).sum::<u64>() >= FEWEST_WAITS;
    }
    // The threads take turns: those that are in the way also wait.
    let waiters: HashSet<_> = own().map(|it| it.waiter).collect();
    let holders = Holds::of(flow, edges).holders.ranked();
    let taking_turns = holders.iter().filter(|it| waiters.contains(&it.0));
    share(taking_turns.map(|it| it.1).sum(), holders.iter().map(|it| it.1).sum()) > 0.9
}

/// Whether the lock only picks the one thread of a pool that may wait for the next request.
fn guards_waiting_for_work(flow: &Flow<'_>, edges: &[usize]) -> bool {
    let (graph, holds) = (flow.graph, Holds::of(flow, edges));
    let pool = graph[graph.edges[edges[0]].waiter].pool;
    let is_for_work = |doing: &Doing| match *doing {
        Doing::Sleeping(at) => {
            let edge = &graph.edges[at];
            let is_listening = matches!(edge.kind, Kind::Poll { is_epoll: true })
                || edge.what.starts_with("accept");
            is_listening && graph[edge.waiter].pool == pool
        }
        Doing::Running(_) => false,
    };
    let idle: f64 =
        holds.doing.ranked().iter().filter(|it| is_for_work(&it.0)).map(|it| it.1).sum();
    share(idle, holds.doing.total()) > 0.8
}

impl Locks {
    pub fn find(flow: &Flow<'_>) -> Self {
        let (graph, all) = (flow.graph, &flow.graph.edges);
        // A futex on which no thread has woken another is no lock, and most are such.
        let handed_over = all.iter().filter(|it| it.kind == Kind::Lock || it.waker.is_some());
        let handed_over: HashSet<_> = handed_over.map(|it| it.address).collect();
        // A deadlocked thread may wake on a timer and sleep again, which is the same wait.
        let stuck = all.iter().filter(|it| it.deadlock.is_some());
        let stuck: HashSet<_> = stuck.map(|it| (it.waiter, it.place)).collect();
        let is_stuck = |it: &Edge| it.waker.is_none() && stuck.contains(&(it.waiter, it.place));
        let may_be = |&at: &usize| {
            matches!(all[at].kind, Kind::Lock | Kind::Futex { .. })
                && all[at].deadlock.is_none()
                && !is_stuck(&all[at])
                && handed_over.contains(&all[at].address)
        };
        let groups =
            group_by((0..all.len()).filter(may_be), |&at| key(flow, &all[at])).into_values();
        let is_lock = |edges: &Vec<usize>| {
            (edges.iter().any(|&at| all[at].kind == Kind::Lock) || is_used_as_lock(flow, edges))
                && (all[edges[0]].title.is_some() || !guards_waiting_for_work(flow, edges))
        };
        let (large, small): (Vec<_>, Vec<_>) =
            groups.filter(is_lock).partition(|it| time_of(flow, it) >= graph.floor());
        let alike =
            group_by(small, |edges| (all[edges[0]].what, all[edges[0]].place)).into_values();
        let lock = |instances, edges| Lock { edges, behind: Vec::new(), instances };
        let large = large.into_iter().map(|edges| lock(1, edges));
        let locks: Vec<_> = large.chain(alike.map(|it| lock(it.len(), it.concat()))).collect();
        let mut lock_of = vec![None; all.len()];
        for (number, lock) in locks.iter().enumerate() {
            lock.edges.iter().for_each(|&at| lock_of[at] = Some(number));
        }
        let mut locks = Self { locks, lock_of };
        locks.follow_chains(flow);
        locks
    }

    pub fn has(&self, edge: usize) -> bool {
        self.lock_of[edge].is_some()
    }

    /// Moves the waits for a lock to the one that its holder was mostly waiting for.
    fn follow_chains(&mut self, flow: &Flow<'_>) {
        let next_of = |lock: &Lock| {
            let doing = Holds::of(flow, &lock.edges).doing;
            let awaited = doing.ranked().into_iter().filter_map(|(doing, time)| match doing {
                Doing::Sleeping(at) => Some((self.lock_of[at]?, time)),
                Doing::Running(_) => None,
            });
            awaited
                .collect::<Tally<_>>()
                .top()
                .filter(|it| it.1 > 0.5 * doing.total())
                .map(|it| it.0)
        };
        let next: Vec<_> = self.locks.iter().map(next_of).collect();
        for start in 0..next.len() {
            // The locks of a cycle stay apart.
            let mut chain = std::iter::successors(next[start], |&at| next[at]).take(DEEPEST);
            if let Some(root) = chain.find(|&at| next[at].is_none()) {
                let edges = std::mem::take(&mut self.locks[start].edges);
                self.locks[root].behind.extend(edges);
            }
        }
    }

    /// Adds what the holders were doing to `explained`.
    pub fn findings(
        &self,
        flow: &Flow<'_>,
        words: Words<'_>,
        explained: &mut Tally<Doing>,
    ) -> Vec<Finding> {
        let time = |lock: &&Lock| time_of(flow, &lock.edges) + time_of(flow, &lock.behind);
        let describe = |lock: &Lock| {
            let holds = Holds::of(flow, &lock.edges);
            holds.doing.ranked().into_iter().for_each(|(doing, time)| explained.add(doing, time));
            describe(flow, words, lock, time(&lock), &holds)
        };
        // A crowd that wakes at once queues for a moment, which holds none of it up for long.
        let is_felt = |lock: &&Lock| {
            let waits = lock.edges.iter().map(|&at| &flow.graph.edges[at]);
            let waiters: Tally<_> = waits.map(|it| (it.waiter, it.time)).collect();
            waiters.top().is_some_and(|it| {
                it.1 >= flow.graph.floor() / 5.0 || time(lock) >= flow.graph.elapsed
            })
        };
        let locks = self.locks.iter().filter(is_felt);
        super::largest(locks, time, flow.graph.floor()).into_iter().map(describe).collect()
    }
}

/// The frames of one call site may tell the lock's name where another's do not.
fn best_named<'g>(words: Words<'_>, edges: impl Iterator<Item = &'g Edge>) -> Option<&'g Edge> {
    const MOST_TRIED: usize = 4;
    let by_place = group_by(edges, |it| it.place);
    let times: Tally<_> =
        by_place.iter().map(|(&place, all)| (place, all.iter().map(|it| it.time).sum())).collect();
    let longest: Vec<_> =
        times.ranked().iter().take(MOST_TRIED).map(|it| by_place[&it.0][0]).collect();
    longest.iter().find(|it| words.lock_name(it).is_some()).or(longest.first()).copied()
}

/// Where the waits were. The frames of those for the GIL may be samples, and then the time that has
/// none goes to the places that were sampled from it.
fn waiting_places<'g>(
    words: Words<'_>,
    edges: impl Iterator<Item = &'g Edge>,
) -> Tally<Option<PlaceId>> {
    let (mut places, mut samples, mut unplaced) = (Tally::default(), Tally::default(), 0.0);
    for (place, edges) in group_by(edges, |it| it.place) {
        let time: f64 = edges.iter().map(|it| it.time).sum();
        let skipped: f64 = edges.iter().map(|it| it.skipped).sum();
        if edges.iter().any(|it| it.title.is_none()) {
            places.add(place, time);
        } else if place.is_some_and(|it| !words.places.frames(it).is_empty()) {
            places.add(place, time);
            samples.add(place, skipped);
        } else {
            unplaced += time;
        }
    }
    let moved = samples.total().min(unplaced);
    for (place, skipped) in samples.ranked() {
        places.add(place, moved * share(skipped, samples.total()));
    }
    places.add(None, unplaced - moved);
    places
}

fn describe(flow: &Flow<'_>, words: Words<'_>, lock: &Lock, time: f64, holds: &Holds) -> Finding {
    let all = &flow.graph.edges;
    let edges = || lock.edges.iter().map(|&at| &all[at]);
    let first = best_named(words, edges()).unwrap_or(&all[lock.edges[0]]);
    let waiters: Tally<_> =
        lock.edges.iter().chain(&lock.behind).map(|&at| (all[at].waiter, all[at].time)).collect();
    let (waiters, source) = (waiters.leaders(), words.places(&waiting_places(words, edges())));
    let name = match lock.instances {
        1 => words.lock(first),
        count => format!("{count} locks such as {}", words.lock(first)),
    };
    let mut summary = format!(
        "{} held up {} for {}{}",
        capitalised(&name),
        words.threads(&waiters),
        words::time(time),
        after(", in ", source.as_deref())
    );
    if edges().any(|it| it.is_retry) {
        summary += ", sleeping between failed tries";
    }
    if let Some(&at) = lock.behind.iter().max_by(|&&a, &&b| all[a].time.total_cmp(&all[b].time)) {
        summary += &format!(", some by way of {}", words.lock(&all[at]));
    }
    let holders = holds.holders.leaders();
    let places = holds.places.ranked().into_iter().filter(|it| holders.contains(&it.0.0));
    let blocker_source = words.places(&places.map(|((_, place), time)| (place, time)).collect());
    summary += &match holders.first() {
        None => ". Its holder is not known.".to_owned(),
        Some(&holder) => format!(
            ". It was held by {}{}{}.",
            words.threads(&holders),
            after(" in ", blocker_source.as_deref()),
            main_occupation(flow, words, &holds.doing, blocker_source.as_deref())
                .unwrap_or_else(|| words.how_to_follow(holder))
        ),
    };
    let object = words.lock_name(first).or(first.title.as_deref().map(str::to_owned));
    Finding {
        object: object.or(first.address.map(|it| format!("{it:#x}"))),
        waiters: words.waiters(&waiters),
        source,
        blocker: words.blocker(&holders),
        blocker_source,
        ..Finding::new(Cause::Lock, time, summary)
    }
}

fn main_occupation(
    flow: &Flow<'_>,
    words: Words<'_>,
    doing: &Tally<Doing>,
    released_in: Option<&str>,
) -> Option<String> {
    let mut by_name = Tally::default();
    for (doing, time) in doing.ranked() {
        match doing {
            Doing::Sleeping(at) => by_name.add(words.doing(&flow.graph.edges[at]), time),
            Doing::Running(node) => {
                // Only whether it was awake is known for each moment.
                let thread = &flow.graph[node];
                let name = match share(thread.cpu, thread.awake()) {
                    0.7.. => "on a CPU",
                    _ if thread.throttled > thread.queued => "running or throttled",
                    _ => "running or waiting for a CPU",
                };
                by_name.add(name.to_owned(), time);
            }
        }
    }
    let (name, time) = by_name.top()?;
    let sleep = doing.top().and_then(|it| {
        if let Doing::Sleeping(at) = it.0 { Some(&flow.graph.edges[at]) } else { None }
    });
    let place = sleep.filter(|it| words.doing(it) == name).and_then(|it| words.place(it.place));
    // The release's own frame is gone if it was a tail call.
    let function = |place: &str| place.split(" (").next().map(str::to_owned);
    let place = place.filter(|it| function(it) != released_in.and_then(function));
    Some(format!(
        ", which spent {} of that time {name}{}",
        words::percent(time, by_name.total()),
        after(", in ", place.as_deref())
    ))
}

pub fn deadlocks(flow: &Flow<'_>, words: Words<'_>) -> Vec<Finding> {
    const MOST_TOLD: usize = 3;
    let waits = flow.graph.edges.iter().filter(|it| it.deadlock.is_some());
    let describe = |cycle: Vec<&Edge>| {
        let by_waiter: BTreeMap<_, _> = cycle.iter().map(|&it| (it.waiter, it)).collect();
        let chain = std::iter::successors(Some(cycle[0]), |it| by_waiter.get(&it.waker?).copied());
        let link = |edge: &Edge| {
            let (waiter, place) =
                (words.thread(edge.waiter), after(" in ", words.place(edge.place).as_deref()));
            let other = edge.waker.map(|it| words.thread(it)).unwrap_or_default();
            match edge.kind {
                Kind::Event => format!("{waiter} waits{place} for {other} to end"),
                _ => {
                    format!("{waiter} waits{place} for {}, which {other} holds", words.lock(edge))
                }
            }
        };
        let mut links: Vec<_> = chain.take(cycle.len().min(MOST_TOLD)).map(link).collect();
        links.extend((cycle.len() > MOST_TOLD).then(|| "and so on round".to_owned()));
        let nodes: Vec<_> = cycle.iter().map(|it| it.waiter).collect();
        let shortest = cycle.iter().map(|it| it.time).fold(f64::MAX, f64::min);
        let summary = match cycle.len() {
            1 => format!(
                "A thread has been deadlocked for at least {}: {}.",
                words::time(shortest),
                links.concat()
            ),
            count => format!(
                "{count} threads have been deadlocked for at least {}: {}.",
                words::time(shortest),
                links.join("; ")
            ),
        };
        let holder = cycle[0].waker.and_then(|it| by_waiter.get(&it));
        Finding {
            object: Some(words.lock(cycle[0])),
            waiters: words.waiters(&nodes),
            source: words.place(cycle[0].place),
            blocker: words.blocker(cycle[0].waker.as_slice()),
            blocker_source: holder.and_then(|it| words.place(it.place)),
            ..Finding::new(Cause::Deadlock, cycle.iter().map(|it| it.time).sum(), summary)
        }
    };
    let cycles = group_by(waits, |it| it.deadlock).into_values();
    cycles.take(super::MOST_OF_A_KIND).map(describe).collect()
}
