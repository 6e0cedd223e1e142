//! Turns a copy of the store's records into the analysis's graph.

mod kinds;
mod places;

use std::sync::Arc;

use collector_common::{Direction, Mode, Nanos, Pid};
use hashbrown::HashMap;

pub use self::places::Places;
use self::{
    kinds::{classify, refine},
    places::Place,
};
use crate::{
    analysis::graph::{
        Contender, Edge, GoroutineWaits, Graph, Kind, Node, PlaceId, PoolId, Replies, Running,
        Samples, SleepKey, Thread,
    },
    arch,
    instrument::{InstrumentId, IoKind},
    process::proc,
    store::{
        self, EdgeStat, GraphCopy, Handle, Hint, InProgress, InstrumentLabel, Label, Object, Party,
        SampledStack, Sleep, Store, ThreadId, ThreadState, TimeStat, WakerKind,
    },
    text,
    units::Picos,
};

struct Builder<'a> {
    store: &'a Store,
    copy: &'a GraphCopy,
    graph: Graph,
    places: Places,
    /// With whether it is a stack.
    place_ids: HashMap<(Handle, bool), Option<PlaceId>>,
    instruments: HashMap<InstrumentId, Option<Arc<InstrumentLabel>>>,
    pools: HashMap<(String, Arc<str>), PoolId>,
    threads: HashMap<ThreadId, Node>,
    ended: HashMap<PoolId, Node>,
    outsiders: HashMap<Pid, Node>,
    /// A search for a pipe's reader goes through every process.
    searches_left: usize,
}

fn seconds(nanos: Nanos) -> f64 {
    Picos::from(nanos).seconds()
}

pub fn build(store: &Store, copy: &GraphCopy) -> (Graph, Places) {
    let mut builder = Builder::with_waits(store, copy, 3);
    builder.add_servers();
    builder.add_samples();
    builder.add_contenders();
    (builder.graph, builder.places)
}

/// Only the threads, in the order of `copy`, and their waits. Also gives the edges of the waits
/// that were in progress `earlier`.
pub fn build_waits(
    store: &Store,
    copy: &GraphCopy,
    earlier: &[InProgress],
) -> (Graph, Places, Vec<Edge>) {
    let mut builder = Builder::with_waits(store, copy, 0);
    let earlier = earlier.iter().filter_map(|it| builder.wait_in_progress(it)).collect();
    (builder.graph, builder.places, earlier)
}

/// Where a sample found its thread.
pub fn running(stack: &SampledStack) -> Running {
    let file = stack.file.as_ref().map(|it| Arc::from(&*it.name));
    let is_io = arch::calls::row(stack.call).op.direction() != Direction::Misc;
    match (stack.mode, arch::calls::name(stack.call)) {
        (Mode::FAULT, _) => Running::Fault(file),
        (_, Some(call)) => Running::Call(call, file.filter(|_| is_io)),
        _ => Running::User,
    }
}

impl<'a> Builder<'a> {
    fn with_waits(store: &'a Store, copy: &'a GraphCopy, searches_left: usize) -> Self {
        let graph = Graph {
            elapsed: seconds(copy.elapsed),
            has_all_calls: !store.setup.load().is_light(),
            ..Graph::default()
        };
        let (places, place_ids, instruments, pools, threads, ended, outsiders) = Default::default();
        let mut builder = Self {
            store,
            copy,
            graph,
            places,
            place_ids,
            instruments,
            pools,
            threads,
            ended,
            outsiders,
            searches_left,
        };
        builder.add_threads();
        for (stat, label) in &copy.edges {
            builder.add_edge(stat, &label.edge);
        }
        builder.add_waits_in_progress();
        builder.add_goroutines();
        builder.add_replies();
        builder
    }

    fn pool(&mut self, label: &Label) -> (PoolId, Arc<str>) {
        let (program, next) = (
            Arc::<str>::from(label.detail.as_deref().unwrap_or(&label.name)),
            PoolId(self.pools.len()),
        );
        (
            *self
                .pools
                .entry((text::without_numbers(&label.name), Arc::clone(&program)))
                .or_insert(next),
            program,
        )
    }

    fn add_thread(&mut self, label: &Label, times: &TimeStat, rest: Thread) -> Node {
        let (pool, program) = self.pool(label);
        let [cpu, queued, throttled, blocked, idle] =
            ThreadState::ALL.map(|it| times.of(it).seconds());
        let name = Arc::from(&*label.name);
        self.graph.threads.push(Thread {
            name,
            program,
            pool,
            cpu,
            queued,
            throttled,
            asleep: blocked + idle,
            ..rest
        });
        Node(self.graph.threads.len() - 1)
    }

    fn add_threads(&mut self) {
        let (copy, mut parents) = (self.copy, Vec::new());
        for (actor, label) in &copy.threads {
            let quota = copy.quotas.get(&actor.pid).map(|it| (it.cgroup.as_str().into(), it.cpus));
            let (pid, tid) = (Some(actor.pid), Some(actor.tid));
            let rest = Thread { pid, tid, quota, count: 1, is_traced: true, ..Thread::default() };
            let node = self.add_thread(label, &actor.times, rest);
            self.threads.insert(actor.thread_id(), node);
            parents.push(actor.parent_thread);
        }
        for (ended, label) in &copy.ended {
            let node = self.add_thread(
                label,
                &ended.times,
                Thread { count: ended.count, is_traced: true, ..Thread::default() },
            );
            self.ended.insert(self.graph[node].pool, node);
            parents.push(ended.parent);
        }
        for (thread, parent) in self.graph.threads.iter_mut().zip(parents) {
            thread.parent = self.threads.get(&parent).copied();
        }
    }

    fn outsider(&mut self, pid: Pid, label: &Label) -> Node {
        self.outsiders.get(&pid).copied().unwrap_or_else(|| {
            let is_busy = self.copy.busy_outsiders.contains(&pid);
            let node = self.add_thread(
                label,
                &TimeStat::default(),
                Thread { pid: Some(pid), count: 1, is_busy, ..Thread::default() },
            );
            *self.outsiders.entry(pid).or_insert(node)
        })
    }

    fn running_outsider(&mut self, pid: Pid) -> Option<Node> {
        let pid = proc::status(pid)?.pid;
        let name = proc::thread_name(pid, pid.main_thread())?;
        Some(self.outsider(pid, &self.store.label(&name, None)))
    }

    fn node(&mut self, party: &Party) -> Option<Node> {
        match party {
            Party::Thread(id, _) => self.threads.get(id).copied(),
            Party::Outside(pid, label) => Some(self.outsider(*pid, label)),
            Party::Ended(label) => {
                let pool = self.pool(label).0;
                self.ended.get(&pool).copied()
            }
        }
    }

    fn place(&mut self, handle: Handle, is_stack: bool) -> Option<PlaceId> {
        *self.place_ids.entry((handle, is_stack)).or_insert_with(|| {
            let location =
                if is_stack { &self.store.stacks } else { &self.store.sites }.label(handle);
            location.map(|it| self.places.add(Place::Stored(it)))
        })
    }

    /// The half of an edge that says what was waited for.
    fn sleep(&mut self, waiter: Node, sleep: &Sleep, waker: Option<WakerKind>) -> Option<Edge> {
        let instrument = self
            .instruments
            .entry(sleep.instrument)
            .or_insert_with(|| self.store.instrument(sleep.instrument));
        let instrument = Arc::clone(instrument.as_ref()?);
        let (kind, what) = classify(sleep, &instrument, waker)?;
        let symbol = || {
            instrument.name.splitn(5, '/').nth(4).filter(|_| sleep.instrument.builtin().is_none())
        };
        let (object, address) = match &sleep.object {
            Object::None => (None, None),
            Object::Lock(address) => (symbol().map(Arc::from), Some(address.0)),
            Object::Io(label, _) => (Some(label.endpoint().into()), None),
        };
        let (key, place, is_retry) =
            (SleepKey(sleep.id().0), self.place(sleep.site, false), sleep.hint == Hint::Retry);
        let mut edge = Edge {
            instrument: Arc::clone(&instrument.name),
            call: arch::calls::name(sleep.call),
            waiter,
            kind,
            key,
            what,
            object,
            address,
            place,
            is_retry,
            ..Edge::default()
        };
        if let Some(wait) = place.and_then(|it| self.places.get(it).runtime_wait()) {
            refine(&mut edge, wait);
        }
        Some(edge)
    }

    fn add_edge(&mut self, stat: &EdgeStat, edge: &store::Edge) -> Option<()> {
        let waiter = self.node(&edge.waiter)?;
        let sleep = self.sleep(waiter, &edge.sleep, edge.waker_kind)?;
        // A kernel thread that finishes some I/O is nobody's to wait for.
        let is_by_task = match edge.waker_kind {
            Some(WakerKind::Signal) => !matches!(sleep.kind, Kind::Lock | Kind::Futex { .. }),
            kind => kind == Some(WakerKind::Thread),
        };
        let waker = edge.waker.as_ref().filter(|_| is_by_task || edge.sleep.hint.names_holder());
        let asleep = stat.meanwhile.asleep.iter().filter(|it| it.time > Nanos(0));
        let edge = Edge {
            stack: self.place(stat.stack, true),
            kernel_function: self.store.kernel_function(stat.kernel_function).map(Arc::from),
            waker: waker.and_then(|it| self.node(it)),
            waker_place: self.place(edge.waker_site, false),
            waker_kind: edge.waker_kind.map(WakerKind::name),
            is_by_timer: edge.waker_kind == Some(WakerKind::Timer),
            count: stat.stat.count,
            time: stat.stat.sum().seconds(),
            longest: stat.stat.max().seconds(),
            timed_out: seconds(stat.timed_out),
            skipped: seconds(stat.skipped),
            waker_awake: seconds(stat.meanwhile.awake),
            waker_asleep: asleep.map(|it| (SleepKey(it.sleep.0), seconds(it.time))).collect(),
            ..sleep
        };
        self.graph.edges.push(edge);
        Some(())
    }

    fn wait_in_progress(&mut self, row: &InProgress) -> Option<Edge> {
        let (event, waiter) = (&row.event, *self.threads.get(&row.event.thread)?);
        let object = match (&row.object, event.io_instance(), event.instance_number()) {
            (Some(label), ..) => Object::Io(Arc::clone(label), 0),
            (None, None, address @ 1..) => Object::Lock(collector_common::Address(address)),
            _ => Object::None,
        };
        let sleep = Sleep {
            instrument: event.instrument,
            op: event.op,
            call: row.call,
            site: event.site,
            object,
            hint: row.hint,
        };
        let time = seconds(event.blocked().unwrap_or(row.asleep));
        let mut edge = Edge {
            stack: self.place(row.stack, true),
            kernel_function: self.store.kernel_function(event.kernel_function).map(Arc::from),
            is_in_progress: true,
            count: 1,
            time,
            longest: time,
            deadlock: row.deadlock,
            ..self.sleep(waiter, &sleep, None)?
        };
        edge.waker = self.threads.get(&event.blocker).copied();
        if edge.waker.is_none() && time >= self.graph.floor() {
            let reader = || proc::reader_of_pipe(edge.object.as_deref()?, event.pid);
            let is_full_pipe = edge.kind == Kind::Pipe { is_write: true } && self.searches_left > 0;
            self.searches_left -= usize::from(is_full_pipe);
            let pid = row.blocker.map(|tid| Pid(tid.0)).or_else(|| is_full_pipe.then(reader)?);
            let traced =
                |pid: Pid| self.copy.threads.iter().find(|it| it.0.tid == pid.main_thread());
            edge.waker = pid.and_then(|pid| match traced(pid) {
                Some((actor, _)) => self.threads.get(&actor.thread_id()).copied(),
                None => self.running_outsider(pid),
            });
        }
        Some(edge)
    }

    fn add_waits_in_progress(&mut self) {
        let copy = self.copy;
        let mut waits: Vec<_> =
            copy.in_progress.iter().filter_map(|it| self.wait_in_progress(it)).collect();
        // A wait for a child is taken to be for the youngest that still runs.
        let live = copy
            .threads
            .iter()
            .filter(|it| !it.0.head.has_ended() && it.0.tid == it.0.pid.main_thread());
        let mut live: Vec<_> =
            live.map(|it| (it.0.thread_id(), self.threads[&it.0.thread_id()])).collect();
        live.sort_unstable();
        let youngest: HashMap<_, _> =
            live.into_iter().filter_map(|(_, it)| Some((self.graph[it].parent?, it))).collect();

        for wait in &mut waits {
            if matches!(wait.what, "wait4" | "waitid") {
                wait.waker = youngest.get(&wait.waiter).copied();
            }
        }
        self.graph.edges.extend(waits);
    }

    fn add_goroutines(&mut self) {
        for (stat, edge) in &self.copy.goroutines {
            let wait = self.store.runtime_wait(edge.sleep.site).filter(|it| it.meaning.is_lock());
            if let (Party::Outside(pid, label), Some(title)) =
                (&edge.waiter, wait.and_then(|it| it.title))
                && let Some(place) = self.place(edge.sleep.site, false)
            {
                let (program, released_at) =
                    (Arc::from(&*label.name), self.place(edge.waker_site, false));
                let (pid, title, time) = (*pid, title.into(), stat.stat.sum().seconds());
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
        }
    }

    fn add_replies(&mut self) {
        let copy = self.copy;
        for (stat, label) in &copy.replies {
            let (Some(thread), Object::Io(peer, _)) =
                (self.node(&label.edge.waiter), &label.edge.sleep.object)
            else {
                continue;
            };
            let (peer, place) = (peer.endpoint().into(), self.place(label.edge.sleep.site, false));
            let (count, time, outstanding) =
                (stat.stat.count, stat.stat.sum().seconds(), seconds(stat.outstanding));
            self.graph.replies.push(Replies { thread, peer, place, count, time, outstanding });
        }
        // What is sent to a peer that has never replied may need no reply.
        let known: hashbrown::HashSet<_> =
            self.graph.replies.iter().map(|it| Arc::clone(&it.peer)).collect();
        let mut oldest = HashMap::<_, f64>::new();
        for it in &copy.unanswered {
            if let Some(key) =
                self.threads.get(&it.thread).zip(known.get(it.peer.endpoint().as_str()))
            {
                oldest
                    .entry(key)
                    .and_modify(|time| *time = time.max(seconds(it.time)))
                    .or_insert(seconds(it.time));
            }
        }
        let due = |((&thread, peer), outstanding): ((&Node, &Arc<str>), f64)| Replies {
            thread,
            peer: Arc::clone(peer),
            place: None,
            count: 0,
            time: 0.0,
            outstanding,
        };
        self.graph.replies.extend(oldest.into_iter().map(due));
    }

    fn add_servers(&mut self) {
        let sockets =
            self.store.io[IoKind::Socket as usize].labelled().filter(|it| !it.2.is_client());
        let servers: HashMap<_, _> =
            sockets.map(|(_, it, label)| (label.endpoint().into(), it.pid)).collect();
        self.graph.servers = servers.into_iter().collect();
    }

    fn add_samples(&mut self) {
        for (_, stat, stack) in self.store.samples.records.labelled() {
            let Some(pool) = stack.thread.as_ref().map(|it| self.pool(it).0) else { continue };
            let running = running(&stack);
            let stack = self.places.add(Place::Sampled(stack));
            self.graph.samples.push(Samples { pool, running, stack, count: stat.count });
        }
    }

    fn add_contenders(&mut self) {
        let contenders = self.store.contenders.records.labelled();
        let others = contenders.filter(|it| it.1.contender != Pid(std::process::id()));
        self.graph.contenders.extend(others.map(|(_, it, label)| Contender {
            waiter: it.waiter,
            pid: Some(it.contender).filter(|&it| it != Pid(0)),
            name: Arc::from(&*label.name),
            is_traced: it.is_target(),
            time: it.time.picos().seconds(),
        }));
    }
}
