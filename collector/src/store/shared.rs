//! The store as readers see it.

use std::collections::BTreeMap;
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering, fence},
};

use arc_swap::ArcSwap;
use bytemuck::Pod;
use collector_common::{Address, MAX_CALLS, Nanos, Pid};
use crossbeam_utils::CachePadded;
use hashbrown::HashMap;

use super::{
    ActivitySecond, Actor, ActorStat, CodeLocation, Container, ContenderStat, Cost, Counter,
    DigestStat, EdgeLabel, EdgeStat, EndedThreads, Gauge, GlobalTimes, Grant, HoldStat, Holders,
    InProgress, IndexStat, Instrument, InstrumentLabel, IoInstance, KernelFunctionId, Label, Level,
    LockStat, PreparedStatements, ProbeStatus, ProgramStat, RequestStat, RuntimeInfo, SampleStat,
    SampledStack, SourceStat, Summary, SynchInstance, Table, TableHandle,
    gaps::Gaps,
    rings::Rings,
    variables::{Variable, Variables, history_sizes, io_size, synch_sizes},
};
use crate::instrument::{BUILTINS, Family, IoKind, Setup, SynchKind, Tier};

/// How many instruments the user may define.
pub const MAX_FUNCTIONS: usize = 256;

type Shared<T, L = ()> = Arc<Container<T, L>>;

pub struct Store {
    pub variables: Variables,
    /// The zero of every TIMER_START.
    pub epoch: Nanos,
    pub setup: ArcSwap<Setup>,
    pub instruments: Container<Instrument, InstrumentLabel>,

    pub actors: [Shared<Actor, Label>; Level::ALL.len()],
    pub actor_stats: Shared<ActorStat>,

    pub synch: [Shared<SynchInstance>; SynchKind::ALL.len()],
    pub io: [Shared<IoInstance, Label>; IoKind::ALL.len()],
    pub sites: Container<u64, Box<dyn CodeLocation>>,
    pub source_stats: Shared<SourceStat>,
    pub stacks: Container<u64, Box<dyn CodeLocation>>,
    pub stack_stats: Shared<SourceStat>,
    pub(super) kernel_functions: Container<u64, Label>,
    pub requests: Arc<Summary<RequestStat, Label>>,

    /// As of the last time that the writer was asked, like those of the actors.
    pub times: ArcSwap<GlobalTimes>,
    pub programs: Arc<Summary<ProgramStat, Label>>,
    pub contenders: Arc<Summary<ContenderStat, Label>>,
    pub samples: Arc<Summary<SampleStat, SampledStack>>,

    pub edges: Arc<Summary<EdgeStat, EdgeLabel>>,
    /// From a request to its reply.
    pub replies: Arc<Summary<EdgeStat, EdgeLabel>>,
    /// From a goroutine's parking until it is made ready. They are no thread's time.
    pub goroutines: Arc<Summary<EdgeStat, EdgeLabel>>,
    /// With the number of processes that have had each.
    pub runtimes: ArcSwap<BTreeMap<RuntimeInfo, u64>>,
    /// Newest first.
    pub activity: ArcSwap<Vec<Arc<ActivitySecond>>>,
    pub(super) ended_threads: Arc<Summary<EndedThreads, Label>>,
    /// The running children of the chosen pids, which are not traced.
    pub children_left_out: AtomicU64,
    pub hold_stats: Shared<HoldStat>,
    pub digests: Shared<DigestStat, Label>,
    pub prepared: PreparedStatements,

    pub tables: Shared<Table, Label>,
    pub table_handles: Shared<TableHandle>,
    pub index_stats: Shared<IndexStat>,
    pub lock_stats: Container<LockStat>,
    pub grants: Shared<Grant, Label>,

    /// As of the last time that the writer was asked.
    pub in_progress: ArcSwap<Vec<InProgress>>,
    pub holders: ArcSwap<HashMap<(Pid, Address), Holders>>,
    pub probes: ArcSwap<[ProbeStatus; Family::ALL.len()]>,
    pub gaps: Gaps,
    pub events: [Rings; Tier::ALL.len()],

    pub cost: Cost,
    pub(super) clock: AtomicU64,
    sized: Vec<Arc<Gauge>>,
    counted: Vec<Arc<Gauge>>,
    /// Odd while totals are on their way from one record to another.
    moves: CachePadded<AtomicU64>,
}

impl Store {
    pub(super) fn new(variables: Variables, epoch: Nanos) -> Self {
        let gauges = |count| (0..count).map(|_| Arc::default()).collect::<Vec<Arc<Gauge>>>();
        let (sized, counted) = (gauges(Variable::ALL.len()), gauges(Counter::ALL.len()));
        let sizes = Sizes { variables: &variables, gauges: &sized };
        let gauge = |counter: Counter| Arc::clone(&counted[counter as usize]);

        let classes: usize =
            SynchKind::ALL.iter().map(|&kind| variables.capacity(synch_sizes(kind).1)).sum();
        Self {
            epoch,
            clock: AtomicU64::new(epoch.0),
            setup: ArcSwap::default(),
            instruments: Container::new(
                BUILTINS.len() + classes + MAX_FUNCTIONS + MAX_CALLS,
                64,
                gauge(Counter::Instruments),
            ),
            actors: Level::ALL.map(|level| sizes.container(level.size()).into()),
            actor_stats: sizes.container(Variable::ActorStat).into(),
            synch: SynchKind::ALL.map(|kind| sizes.container(synch_sizes(kind).0).into()),
            io: IoKind::ALL.map(|kind| sizes.container(io_size(kind)).into()),
            sites: sizes.container(Variable::CallSites),
            source_stats: sizes.container(Variable::SourceStat).into(),
            stacks: sizes.container(Variable::Stacks),
            stack_stats: sizes.container(Variable::StackStat).into(),
            kernel_functions: Container::new(
                KernelFunctionId::CAPACITY,
                64,
                gauge(Counter::KernelFunctions),
            ),
            requests: Summary::new(sizes.container(Variable::IoUringInstances)),
            times: ArcSwap::default(),
            programs: Summary::new(sizes.container(Variable::ProgramInstances)),
            contenders: Summary::new(sizes.container(Variable::ContenderInstances)),
            samples: Summary::new(sizes.container(Variable::CpuStacks)),
            edges: Summary::new(sizes.container(Variable::EdgeInstances)),
            replies: Summary::new(sizes.container(Variable::EdgeInstances)),
            goroutines: Summary::new(sizes.container(Variable::EdgeInstances)),
            runtimes: ArcSwap::default(),
            activity: ArcSwap::default(),
            ended_threads: Summary::new(sizes.container(Variable::EdgeInstances)),
            children_left_out: AtomicU64::new(0),
            hold_stats: sizes.container(Variable::HoldStat).into(),
            // One more, for the row that takes the overflow.
            digests: Container::new(
                variables.capacity(Variable::Digests) + 1,
                256,
                Arc::clone(&sized[Variable::Digests as usize]),
            )
            .into(),
            prepared: PreparedStatements::new(
                sizes.container(Variable::PreparedStatements),
                Arc::clone(&sized[Variable::PreparedStatements as usize]),
            ),
            tables: sizes.container(Variable::TableInstances).into(),
            table_handles: sizes.container(Variable::TableHandles).into(),
            index_stats: sizes.container(Variable::IndexStat).into(),
            lock_stats: sizes.container(Variable::TableLockStat),
            grants: sizes.container(Variable::MetadataLocks).into(),
            in_progress: ArcSwap::default(),
            holders: ArcSwap::default(),
            probes: ArcSwap::default(),
            gaps: Gaps::new(gauge(Counter::Gaps)),
            events: Tier::ALL.map(history_sizes).map(|sizes| {
                let [each, all] =
                    sizes.map(|size| (variables.capacity(size), Arc::clone(&sized[size as usize])));
                Rings::new(
                    (variables.capacity(Variable::ThreadInstances), gauge(Counter::Current)),
                    each,
                    all,
                )
            }),
            cost: Cost::default(),
            moves: CachePadded::default(),
            variables,
            sized,
            counted,
        }
    }

    /// For how long waits have been collected.
    pub fn uptime(&self) -> Nanos {
        self.now().since(self.epoch)
    }

    /// The time by which records age, which the writer sets.
    #[inline]
    pub fn now(&self) -> Nanos {
        Nanos(self.clock.load(Ordering::Relaxed))
    }

    pub fn label(&self, name: &str, detail: Option<&str>) -> Arc<Label> {
        Label::new(name, detail, None, self.counter(Counter::Names))
    }

    pub fn gauge(&self, variable: Variable) -> &Arc<Gauge> {
        &self.sized[variable as usize]
    }

    pub fn counter(&self, counter: Counter) -> &Arc<Gauge> {
        &self.counted[counter as usize]
    }

    /// Each gauge, with the short names of its lost counter and its memory instrument.
    pub fn gauges(
        &self,
    ) -> impl Iterator<Item = (&Gauge, Option<&'static str>, Option<&'static str>)> {
        let sized = Variable::ALL.iter().map(|&variable| {
            (&**self.gauge(variable), variable.definition().lost, variable.definition().memory)
        });
        sized.chain(Counter::ALL.iter().map(|&it| (&**self.counter(it), it.lost(), it.memory())))
    }

    /// Reads something that adds up several records. `None` if the writer moved totals between
    /// records meanwhile, since they might then be missed or counted twice.
    pub fn try_add_up<R>(&self, read: impl FnOnce() -> R) -> Option<R> {
        // Pairs with the release in `Move::drop`.
        let before = self.moves.load(Ordering::Acquire);
        let result = before.is_multiple_of(2).then(read)?;
        // Pairs with the fence in `Move::begin`.
        fence(Ordering::Acquire);
        (self.moves.load(Ordering::Relaxed) == before).then_some(result)
    }
}

struct Sizes<'a> {
    variables: &'a Variables,
    gauges: &'a [Arc<Gauge>],
}

impl Sizes<'_> {
    fn container<T: Pod, L>(&self, size: Variable) -> Container<T, L> {
        let gauge = Arc::clone(&self.gauges[size as usize]);
        Container::new(self.variables.capacity(size), size.definition().page, gauge)
    }
}

/// Held by the writer while it moves totals between records.
pub(super) struct Move(Option<Arc<Store>>);

impl Move {
    pub fn begin(store: &Arc<Store>) -> Self {
        let moves = store.moves.load(Ordering::Relaxed);
        if !moves.is_multiple_of(2) {
            // Within a larger move.
            return Self(None);
        }
        store.moves.store(moves + 1, Ordering::Relaxed);
        fence(Ordering::Release);
        Self(Some(Arc::clone(store)))
    }
}

impl Drop for Move {
    fn drop(&mut self) {
        if let Some(store) = &self.0 {
            store.moves.fetch_add(1, Ordering::Release);
        }
    }
}
