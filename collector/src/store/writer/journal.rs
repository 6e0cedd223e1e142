//! Takes down what each second adds to the summaries.

use std::{sync::Arc, time::SystemTime};

use collector_common::{Direction, Nanos, Pid};
use hashbrown::HashMap;

use super::{EdgeKind, tasks::Tasks};
use crate::{
    instrument::{InstrumentId, Kind, Tier},
    store::{
        Actor, ContenderStat, EdgeLabel, EdgeStat, GraphCopy, Handle, InProgress, IoObject, Label,
        ProcessChange, SampledStack, Stat, Store, ThreadId, Tick, TickDetail, TimeStat, WaitChange,
        activity, pool::Key, summary::Summed as _,
    },
};

/// It takes nothing until it is started.
#[derive(Default)]
pub(super) struct Journal {
    processes: Option<HashMap<Pid, ProcessChange>>,
    pub detail: Option<Box<Detail>>,
}

#[derive(Default)]
pub(super) struct Detail {
    threads: HashMap<ThreadId, (Actor, Arc<Label>)>,
    waits: HashMap<(Pid, InstrumentId, Handle, u8, u64), WaitChange>,
    pub stacks: HashMap<(InstrumentId, Handle), Stat>,
    /// Indexed by [`EdgeKind`].
    edges: [HashMap<Key, (EdgeStat, Arc<EdgeLabel>)>; 3],
    pub samples: Vec<Arc<SampledStack>>,
    pub contenders: Vec<(ContenderStat, Arc<Label>)>,
    earlier: Arc<Vec<InProgress>>,
}

impl Detail {
    pub fn add_waits(
        &mut self,
        (pid, instrument, site): (Pid, InstrumentId, Handle),
        direction: Direction,
        object: Option<&IoObject>,
        stat: &Stat,
        bytes: Option<u64>,
    ) {
        let key = (pid, instrument, site, direction as u8, object.map_or(0, IoObject::id));
        let all = self.waits.entry(key).or_insert_with(|| {
            let object = object.map(|it| Arc::clone(&it.label));
            WaitChange {
                pid,
                instrument,
                site,
                direction,
                object,
                stat: Stat::default(),
                bytes: 0,
                is_earlier: false,
            }
        });
        all.stat.add(stat);
        all.bytes = all.bytes.saturating_add(bytes.unwrap_or(0));
    }

    pub fn add_edge(&mut self, kind: EdgeKind, key: Key, label: Arc<EdgeLabel>, more: &EdgeStat) {
        self.edges[kind as usize].entry(key).or_insert((EdgeStat::default(), label)).0.add(more);
    }

    fn take(&mut self, store: &Store, length: Nanos) -> TickDetail {
        let is_long_wait = |it: &&InProgress| {
            let kind = store.instrument(it.event.instrument).map(|it| it.kind);
            it.event.tier() == Tier::Wait
                && !matches!(kind, Some(Kind::Function(_)))
                && it.event.blocked().unwrap_or(it.asleep) >= WaitChange::SHORTEST_SPLIT
        };
        let in_progress = Arc::new(
            store.in_progress.load().iter().filter(is_long_wait).cloned().collect::<Vec<_>>(),
        );
        let Self { threads, waits, stacks, edges, samples, contenders, earlier } =
            std::mem::replace(self, Self { earlier: Arc::clone(&in_progress), ..Self::default() });
        let so_far = in_progress.iter().map(|it| WaitChange::so_far(it, false));
        let waits = waits
            .into_values()
            .chain(so_far)
            .chain(earlier.iter().map(|it| WaitChange::so_far(it, true)))
            .collect();
        let [edges, replies, goroutines] = edges.map(|it| it.into_values().collect::<Vec<_>>());
        let goroutines =
            goroutines.into_iter().map(|(stat, label)| (stat, label.edge.clone())).collect();
        let threads = threads.into_values().collect();
        let graph = GraphCopy {
            elapsed: length,
            threads,
            edges,
            replies,
            goroutines,
            in_progress,
            ..GraphCopy::default()
        };
        let stacks = stacks
            .into_iter()
            .map(|((instrument, stack), stat)| (instrument, stack, stat))
            .collect();
        TickDetail { graph, earlier, waits, stacks, samples, contenders }
    }
}

impl Journal {
    pub fn start(&mut self, is_detailed: bool) {
        *self = Self { processes: Some(HashMap::new()), detail: is_detailed.then(Box::default) };
    }

    /// `thread` is its record, if it has one.
    pub fn add_times(
        &mut self,
        tasks: &Tasks,
        pid: Pid,
        thread: impl FnOnce() -> Option<(Actor, Arc<Label>)>,
        times: &TimeStat,
    ) {
        let Some(processes) = &mut self.processes else { return };
        let process = processes.entry(pid).or_default();
        process.times.add(times);
        if let Some(names) = tasks.names_of(pid) {
            (process.name, process.program) = names;
        }
        if let Some(detail) = &mut self.detail
            && let Some((actor, label)) = thread()
        {
            let mut all =
                detail.threads.get(&actor.thread_id()).map(|it| it.0.times).unwrap_or_default();
            all.add(times);
            detail.threads.insert(actor.thread_id(), (Actor { times: all, ..actor }, label));
        }
    }

    /// `None` if no thread was traced.
    pub fn take(&mut self, store: &Store, end: SystemTime, length: Nanos) -> Option<Tick> {
        let (processes, detail) = (
            std::mem::take(self.processes.as_mut()?),
            self.detail.as_mut().map(|it| it.take(store, length)),
        );
        Some(Tick { end, length, processes, detail })
            .filter(|it| !it.processes.is_empty())
            .inspect(|it| activity::keep(store, it))
    }
}
