//! Each second's time by process, state and instrument.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use collector_common::{Nanos, Pid};
use serde::{Deserialize, Serialize};

use super::{Handle, Store, ThreadState, Tick, variables::Variable};
use crate::{
    instrument::{InstrumentId, Resource, WaitClass},
    units::Picos,
};

/// An instrument, with what the frames say of its waits.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct WaitName {
    pub instrument: Arc<str>,
    pub runtime: Option<Arc<str>>,
    pub purpose: Option<Arc<str>>,
}

impl WaitName {
    fn state(&self) -> ThreadState {
        let class = WaitClass::of(&self.instrument);
        let by_frames =
            self.purpose.as_deref().filter(|_| !matches!(class.resource, Resource::Io(_)));
        if by_frames.map_or(class.is_set_apart(), |it| it != "lock") {
            ThreadState::Idle
        } else {
            ThreadState::Blocked
        }
    }
}

pub struct Activity {
    pub pid: Pid,
    pub name: Arc<str>,
    pub state: ThreadState,
    pub wait: Option<WaitName>,
    pub time: Picos,
}

pub struct ActivitySecond {
    pub start: SystemTime,
    pub length: Nanos,
    pub rows: Vec<Activity>,
}

impl ActivitySecond {
    /// Times are in nanoseconds. The time asleep that no wait has gets a row with no instrument.
    pub fn add_process(
        &mut self,
        pid: Pid,
        name: &Arc<str>,
        mut states: [i64; ThreadState::ALL.len()],
        asleep: impl IntoIterator<Item = (WaitName, i64)>,
    ) {
        /// The waits and the states are read a moment apart.
        const SMALLEST_REST: i64 = 1_000_000;
        let mut is_split = [false; ThreadState::ALL.len()];
        let mut push = |state, wait, time| {
            self.rows.push(Activity {
                pid,
                name: Arc::clone(name),
                state,
                wait,
                time: Picos::of_signed(time),
            })
        };
        for (wait, time) in asleep.into_iter().filter(|it| it.1 > 0) {
            let state = wait.state();
            (states[state as usize], is_split[state as usize]) =
                (states[state as usize].saturating_sub(time), true);
            push(state, Some(wait), time);
        }
        for state in ThreadState::ALL {
            if states[state as usize] > if is_split[state as usize] { SMALLEST_REST } else { 0 } {
                push(state, None, states[state as usize]);
            }
        }
    }
}

impl WaitName {
    pub fn of(store: &Store, instrument: InstrumentId, site: Handle) -> WaitName {
        let location = store.sites.label(site);
        let wait = location.as_ref().and_then(|it| it.runtime_wait());
        WaitName {
            instrument: store
                .instrument(instrument)
                .map(|it| Arc::clone(&it.name))
                .unwrap_or_default(),
            runtime: wait.and_then(|it| it.instrument.as_deref()).map(Arc::from),
            purpose: wait.and_then(|it| it.meaning.name()).map(Arc::from),
        }
    }
}

/// Adds to `activity_history`, and drops its oldest seconds.
pub(super) fn keep(store: &Store, tick: &Tick) {
    let mut asleep = BTreeMap::<_, BTreeMap<_, i64>>::new();
    for wait in
        tick.detail.iter().flat_map(|it| &it.waits).filter(|it| it.stat.blocked() > Picos(0))
    {
        let name = WaitName::of(store, wait.instrument, wait.site);
        *asleep.entry(wait.pid).or_default().entry(name).or_default() +=
            wait.signed(wait.stat.blocked());
    }
    let start = tick.end - std::time::Duration::from_nanos(tick.length.0);
    let mut second = ActivitySecond { start, length: tick.length, rows: Vec::new() };
    for (pid, process) in &tick.processes {
        second.add_process(
            *pid,
            &process.name,
            process.times.changes(),
            asleep.remove(pid).unwrap_or_default(),
        );
    }
    second.rows.shrink_to_fit();
    let (old, mut room) = (store.activity.load(), store.variables.capacity(Variable::ActivitySize));
    let newest_first = [Arc::new(second)].into_iter().chain(old.iter().cloned());
    let kept: Vec<_> = newest_first
        .take_while(|it| room.checked_sub(it.rows.len()).map(|left| room = left).is_some())
        .collect();
    let bytes = |all: &[Arc<ActivitySecond>]| {
        all.iter().map(|it| size_of::<ActivitySecond>() + size_of_val(&*it.rows)).sum()
    };
    store.gauge(Variable::ActivitySize).memory.resize(&mut bytes(&old), bytes(&kept));
    store.activity.store(Arc::new(kept));
}
