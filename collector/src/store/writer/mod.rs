//! The store's only writer. Each of its parts owns some of the containers, and it passes events
//! and edits on to them.

mod actors;
mod batch;
mod cpu;
mod digests;
mod edges;
mod instruments;
mod intake;
mod journal;
mod lifecycle;
mod objects;
mod owned;
mod settings;
mod tables;
mod tasks;
mod threads;
mod times;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use anyhow::Result;
use collector_common::{Direction, Generation, Nanos, Tid};

use self::{
    batch::Batch,
    cpu::Cpu,
    digests::Digests,
    edges::Edges,
    instruments::Instruments,
    journal::Journal,
    objects::{Objects, add_location},
    settings::Settings,
    tables::Tables,
    tasks::Thread,
};
pub use self::{
    batch::{AggregateId, SourceKey},
    cpu::Sample,
    edges::EdgeKind,
    tasks::Tasks,
};
use super::{
    CodeLocation, Counter, Edge, EdgeStat, EventId, GraphCopy, Handle, IoObject, IoStat,
    KernelFunctionId, Level, LockStat, RequestStat, SocketAddress, Stat, Statement, Store,
    ThreadId, Tick, TimeStat, Truncate,
    shared::Move,
    variables::{Variable, Variables},
};
use crate::instrument::{
    Change, Consumer, Flags, InstrumentId, IoKind, Kind, OTHER_CALLS, Setup, SynchKind, Tier,
};

/// A change that a client asks for.
#[derive(Clone, Debug)]
pub enum Edit {
    Setup(Change),
    Thread { id: ThreadId, instrumented: bool, history: bool },
    Truncate(Truncate),
}

pub struct Writer {
    store: Arc<Store>,
    settings: Settings,
    instruments: Instruments,
    tasks: Tasks,
    objects: Objects,
    tables: Tables,
    digests: Digests,
    cpu: Cpu,
    edges: Edges,
    journal: Journal,
    batch: Batch,
    calls: hashbrown::HashMap<&'static str, InstrumentId>,
    next_idle_scan: Nanos,
}

impl Writer {
    pub fn new(variables: Variables, epoch: Nanos) -> Self {
        let (store, batch) = (Arc::new(Store::new(variables, epoch)), Batch::new());
        store.counter(Counter::Batch).memory.allocate(batch.bytes());
        Self {
            settings: Settings::new(&store),
            instruments: Instruments::new(&store),
            tasks: Tasks::new(&store),
            objects: Objects::new(&store),
            tables: Tables::new(&store),
            digests: Digests::new(&store),
            cpu: Cpu::new(&store),
            edges: Edges::new(&store),
            journal: Journal::default(),
            batch,
            calls: hashbrown::HashMap::new(),
            next_idle_scan: epoch,
            store,
        }
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Sets the time by which records age.
    pub fn set_time(&mut self, now: Nanos) {
        self.store.clock.store(now.0, Relaxed);
    }

    pub fn register(&mut self, kind: SynchKind, module: &str, symbol: &str) -> InstrumentId {
        self.instruments.register(kind, &kind.instrument_name(module, symbol), &self.settings)
    }

    /// Call before any rule is made.
    pub fn register_function(&mut self, name: &str, tier: Tier) -> Option<InstrumentId> {
        self.instruments.register_function(name, tier)
    }

    /// The instrument of a system call that has no class.
    pub fn register_call(&mut self, call: &'static str) -> InstrumentId {
        *self.calls.entry(call).or_insert_with(|| {
            let name = format!("{OTHER_CALLS}{call}");
            self.instruments
                .register_call(&name, &self.settings)
                .unwrap_or(InstrumentId::OTHER_CALL)
        })
    }

    /// Call once for each name.
    pub fn add_kernel_function(&mut self, name: &str) -> KernelFunctionId {
        let handle = self.store.kernel_functions.insert(&0, Some(self.store.label(name, None)));
        handle.map(KernelFunctionId::of).unwrap_or_default()
    }

    /// An io_uring request has completed. `object` is `None` if its name did not arrive.
    pub fn record_request(
        &mut self,
        object: Option<&IoObject>,
        direction: Direction,
        length: Option<Nanos>,
        bytes: u64,
    ) {
        if self.settings.is_active(Consumer::Global) {
            let mut one = RequestStat::default();
            one.stat.record(direction, &Stat::of(length), Some(bytes));
            self.objects.add_request(object, one);
        }
    }

    /// An instrument's flags as they stood in `generation`.
    #[inline]
    pub fn flags(&self, instrument: InstrumentId, generation: Generation) -> Flags {
        self.instruments.flags(instrument, generation, &self.settings)
    }

    pub fn add_site(&mut self, site: impl CodeLocation + 'static) -> Option<Handle> {
        add_location(&self.store.sites, site, 0)
    }

    /// `bytes` is what its frames take.
    pub fn add_stack(
        &mut self,
        stack: impl CodeLocation + 'static,
        bytes: usize,
    ) -> Option<Handle> {
        add_location(&self.store.stacks, stack, bytes)
    }

    /// Objects of one name and instrument share their records.
    pub fn io_object(
        &self,
        kind: IoKind,
        instrument: InstrumentId,
        name: &str,
        socket: Option<SocketAddress>,
    ) -> IoObject {
        self.objects.io_object(kind, instrument, name, socket)
    }

    pub fn statement(&self, tid: Tid, id: EventId, text: &str) -> Arc<Statement> {
        self.digests.statement((self.tasks.thread_id(tid).unwrap_or_default(), id), text)
    }

    #[inline]
    fn mutes(&self, thread: &Thread) -> bool {
        self.settings.is_active(Consumer::Thread) && !thread.instrumented
    }

    /// Ends idle objects, and recycles what ended long enough ago.
    pub fn age(&mut self) {
        self.flush();
        let now = self.store.now();
        let before = |span: Duration| now.0.checked_sub(span.as_nanos() as u64).map(Nanos);
        let [idle, ended] = [Variable::RetainIdle, Variable::RetainEnded]
            .map(|it| self.store.variables.duration(it));
        let (idle_deadline, ended_deadline) = (idle.and_then(before), ended.and_then(before));
        if let (Some(span), Some(deadline)) = (idle, idle_deadline)
            && now >= self.next_idle_scan
        {
            self.objects.end_idle(deadline);
            self.tables.end_idle(deadline);
            self.cpu.end_idle(deadline);
            self.edges.age(Some(deadline), None);
            self.next_idle_scan = Nanos(now.0 + span.as_nanos() as u64 / 16);
        }
        if let Some(deadline) = ended_deadline {
            self.tasks.actors.recycle_expired(deadline);
            self.objects.recycle_expired(deadline);
            self.tables.recycle_expired(deadline);
            self.cpu.recycle_expired(deadline);
            self.edges.age(None, Some(deadline));
        }
        self.pass_on_recycled_threads();
        self.edges.fold_if_due();
    }

    fn pass_on_recycled_threads(&mut self) {
        for (actor, label) in std::mem::take(&mut self.tasks.actors.recycled) {
            self.edges.take_over(&actor, label);
        }
    }

    /// Call only for a thread whose waits count.
    pub fn record_edge(&mut self, kind: EdgeKind, edge: Edge, more: EdgeStat) {
        let key = self.edges.add(kind, edge, more);
        if let Some(detail) = &mut self.journal.detail
            && let Some(label) = self.edges.label(kind, key)
        {
            detail.add_edge(kind, key, label, &more);
        }
    }

    /// With `is_detailed`, each [`Tick`] has all that a history needs.
    pub fn start_journal(&mut self, is_detailed: bool) {
        self.journal.start(is_detailed);
    }

    /// Call with the times, and for a detailed one the waits in progress, up to date.
    pub fn take_tick(&mut self, length: Nanos) -> Option<Tick> {
        self.flush();
        self.journal.take(&self.store, SystemTime::now(), length)
    }

    pub fn copy_graph(&mut self) -> GraphCopy {
        self.pass_on_recycled_threads();
        self.edges.fold();
        GraphCopy::of(&self.store)
    }

    /// Makes all of the edits, or none.
    pub fn edit(&mut self, edits: Vec<Edit>) -> Result<()> {
        self.flush();
        let mut setup = Setup::clone(&self.settings);
        setup.generation.0 += 1;
        for edit in &edits {
            match edit {
                Edit::Setup(change) => setup.apply(change.clone())?,
                Edit::Truncate(Truncate::SetupActors) => setup.actors.clear(),
                Edit::Truncate(Truncate::SetupObjects) => setup.objects.clear(),
                Edit::Truncate(_) | Edit::Thread { .. } => {}
            }
            self.settings.ensure_room(&setup)?;
        }
        for edit in edits {
            match edit {
                Edit::Setup(Change::Instruments(rule)) => self.instruments.apply(&rule),
                Edit::Setup(_) => {}
                Edit::Thread { id, instrumented, history } => {
                    self.tasks.set_thread_flags(id, instrumented, history);
                }
                Edit::Truncate(what) => self.truncate(what),
            }
        }
        self.settings.publish(setup);
        Ok(())
    }

    pub fn setup(&self) -> &Setup {
        &self.settings
    }

    /// Every registered instrument, with its current flags.
    pub fn instrument_flags(&self) -> impl Iterator<Item = (InstrumentId, Kind, Flags)> {
        self.instruments.iter().map(|(label, flags)| (label.id, label.kind, flags))
    }

    fn truncate(&mut self, what: Truncate) {
        let store = Arc::clone(&self.store);
        let _move = Move::begin(&store);
        match what {
            Truncate::Current(tier) => store.events[tier as usize].latest.clear(),
            Truncate::History(tier) => store.events[tier as usize].history.clear(),
            Truncate::HistoryLong(tier) => store.events[tier as usize].history_long.clear(),
            Truncate::Global(tier) => {
                if tier == Tier::Wait {
                    use Truncate::{
                        ByInstance, BySource, ByStack, Requests, TableIo, TableLocks, Times,
                    };
                    // The times too, since the waits are read as shares of them.
                    for part in
                        [ByInstance, BySource, ByStack, Requests, TableIo, TableLocks, Times]
                    {
                        self.truncate(part);
                    }
                }
                self.instruments.clear(|kind| kind.tier() == tier);
                self.tasks.actors.zero(|id| self.instruments.kind(id).tier() == tier);
            }
            Truncate::Digests => self.digests.clear(),
            Truncate::PreparedStatements => store.prepared.reset_statistics(),
            Truncate::ByActor(tier, level) => {
                self.tasks.actors.truncate(level, |id| self.instruments.kind(id).tier() == tier);
            }
            Truncate::Connections(level) => self.tasks.actors.truncate_connections(level),
            Truncate::ByInstance => {
                self.objects.holds.clear();
                for container in &store.synch {
                    container.update_all(|it| {
                        (it.stat, it.unblocked, it.slowest) = (Stat::default(), 0, Handle::NONE)
                    });
                }
                IoKind::ALL
                    .into_iter()
                    .for_each(|kind| self.truncate(Truncate::IoByInstance(kind)));
            }
            Truncate::BySource => {
                self.objects.sources.clear();
                self.edges.clear(EdgeKind::Goroutine);
            }
            Truncate::ByStack => self.objects.stacks.clear(),
            Truncate::Histograms => {
                self.instruments.iter().for_each(|(label, _)| label.histogram.clear());
            }
            Truncate::IoByInstance(kind) => store.io[kind as usize]
                .update_all(|it| (it.stat, it.slowest) = (IoStat::default(), Handle::NONE)),
            Truncate::IoByEventName(kind) => {
                self.truncate(Truncate::IoByInstance(kind));
                self.instruments.clear(|own| own == Kind::Io(kind));
            }
            Truncate::Times => {
                use Truncate::{Contenders, Edges, Replies, Samples, TimesByActor, TimesByProgram};
                let by_actor = [Level::Thread, Level::Process].map(TimesByActor);
                for part in by_actor.into_iter().chain([
                    TimesByProgram,
                    Contenders,
                    Samples,
                    Edges,
                    Replies,
                ]) {
                    self.truncate(part);
                }
                self.tasks.actors.recycled.clear();
                self.edges.ended.clear();
                self.edges.clear(EdgeKind::Goroutine);
                self.tasks.times.zero_global();
            }
            Truncate::TimesByActor(level) => {
                store.actors(level).update_all(|it| it.times = TimeStat::default())
            }
            Truncate::TimesByProgram => self.tasks.times.zero_programs(),
            Truncate::Contenders => self.cpu.contenders.clear(),
            Truncate::Samples => self.cpu.samples.clear(),
            Truncate::Edges => self.edges.clear(EdgeKind::Sleep),
            Truncate::Replies => self.edges.clear(EdgeKind::Reply),
            Truncate::Requests => self.objects.requests.clear(),
            Truncate::TableIo => {
                store.tables.update_all(|table| table.unindexed = Default::default());
                store.index_stats.update_all(|index| index.stats = Default::default());
            }
            Truncate::TableLocks => store.lock_stats.update_all(|it| *it = LockStat::default()),
            Truncate::Memory => store.gauges().for_each(|(gauge, ..)| gauge.memory.rebase()),
            Truncate::Status => store.gauges().for_each(|(gauge, ..)| gauge.lost.store(0, Relaxed)),
            // These are part of the setup, which is replaced whole.
            Truncate::SetupActors | Truncate::SetupObjects => {}
        }
    }
}
