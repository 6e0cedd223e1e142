//! What happened in one second. It is taken down as it happens, so no `TRUNCATE`, and no recycling
//! of records, can change it.

use std::{sync::Arc, time::SystemTime};

use collector_common::{Direction, Nanos, Pid};
use hashbrown::HashMap;

use super::{ContenderStat, GraphCopy, Handle, InProgress, Label, SampledStack, Stat, TimeStat};
use crate::{instrument::InstrumentId, units::Picos};

pub struct Tick {
    pub end: SystemTime,
    pub length: Nanos,
    pub processes: HashMap<Pid, ProcessChange>,
    /// Only while a history is being recorded.
    pub detail: Option<TickDetail>,
}

#[derive(Clone, Default)]
pub struct ProcessChange {
    pub name: Arc<str>,
    pub program: Option<Arc<Label>>,
    pub times: TimeStat,
}

pub struct TickDetail {
    pub graph: GraphCopy,
    /// The waits in progress at the end of the second before.
    pub earlier: Arc<Vec<InProgress>>,
    pub waits: Vec<WaitChange>,
    pub stacks: Vec<(InstrumentId, Handle, Stat)>,
    pub samples: Vec<Arc<SampledStack>>,
    pub contenders: Vec<(ContenderStat, Arc<Label>)>,
}

/// Waits that have ended, or one that is in progress.
#[derive(Clone)]
pub struct WaitChange {
    /// Zero for the waits that did not fit in the ring.
    pub pid: Pid,
    pub instrument: InstrumentId,
    pub site: Handle,
    pub direction: Direction,
    pub object: Option<Arc<Label>>,
    pub stat: Stat,
    pub bytes: u64,
    /// It is the time that a wait had had by the second before, and so counts against the rest.
    pub is_earlier: bool,
}

impl WaitChange {
    /// A shorter wait counts in the second in which it ends.
    pub const SHORTEST_SPLIT: Nanos = Nanos(20_000_000);

    pub(super) fn so_far(row: &InProgress, is_earlier: bool) -> Self {
        let InProgress { event, asleep, .. } = row;
        let time = event.times().map_or(*asleep, |(start, now)| now.since(start));
        let stat = Stat::extension(Some(time)).with_blocked(0, event.blocked().unwrap_or(*asleep));
        let (pid, instrument, site, direction) =
            (event.pid, event.instrument, event.site, event.op.direction());
        Self {
            pid,
            instrument,
            site,
            direction,
            object: row.object.clone(),
            stat,
            bytes: 0,
            is_earlier,
        }
    }

    /// A time of its `stat`, as what it adds to its second, in nanoseconds.
    pub fn signed(&self, time: Picos) -> i64 {
        time.nanos() * if self.is_earlier { -1 } else { 1 }
    }
}
