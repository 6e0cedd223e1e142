//! The time that threads spend in each state.

use bytemuck::{Pod, Zeroable};
use collector_common::Nanos;

use super::{Head, TimeSum, pool::pooled, summary::Summed};
use crate::units::Picos;

/// A traced thread is in exactly one at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ThreadState {
    Cpu,
    Runqueue,
    Throttled,
    Blocked,
    Idle,
}

impl ThreadState {
    pub const ALL: [Self; 5] =
        [Self::Cpu, Self::Runqueue, Self::Throttled, Self::Blocked, Self::Idle];

    pub const fn name(self) -> &'static str {
        ["cpu", "runqueue", "throttled", "blocked", "idle"][self as usize]
    }

    pub fn column(self) -> String {
        format!("SUM_TIMER_{}", self.name().to_uppercase())
    }
}

/// One thread's times since it was first traced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ThreadTimes {
    /// Indexed by [`ThreadState`].
    pub in_state: [Nanos; ThreadState::ALL.len()],
    pub sleeps: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct TimeStat {
    in_state: [TimeSum; ThreadState::ALL.len()],
    pub sleeps: u64,
}

impl TimeStat {
    /// A state can lose time. What a thread is doing now is known for sure only when it ends.
    pub fn change(earlier: &ThreadTimes, later: &ThreadTimes) -> Self {
        let change = |at: usize| TimeSum::change(earlier.in_state[at], later.in_state[at]);
        let sleeps = later.sleeps.saturating_sub(earlier.sleeps);
        Self { in_state: std::array::from_fn(change), sleeps }
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.in_state.iter_mut().zip(other.in_state).for_each(|(own, more)| own.add(more));
        self.sleeps += other.sleeps;
    }

    pub fn of(&self, state: ThreadState) -> Picos {
        self.in_state[state as usize].picos()
    }

    /// Of a [`TimeStat::change`], in nanoseconds.
    pub fn changes(&self) -> [i64; ThreadState::ALL.len()] {
        self.in_state.map(TimeSum::signed)
    }

    pub fn traced(&self) -> Picos {
        ThreadState::ALL.into_iter().map(|state| self.of(state)).sum()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct GlobalTimes {
    pub times: TimeStat,
    /// The most that each state has had, for counters that must never fall.
    pub peaks: TimeStat,
    /// The first and the last moment that was traced.
    period: Option<(Nanos, Nanos)>,
}

impl GlobalTimes {
    pub(super) fn add(&mut self, more: &TimeStat, (from, until): (Nanos, Nanos)) {
        self.times.add(more);
        for (peak, now) in self.peaks.in_state.iter_mut().zip(self.times.in_state) {
            *peak = peak.max(now);
        }
        let (first, last) = self.period.unwrap_or((from, until));
        self.period = Some((first.min(from), last.max(until)));
    }

    pub fn elapsed(&self) -> Nanos {
        self.period.map_or(Nanos(0), |(first, last)| last.since(first))
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ProgramStat {
    pub(super) head: Head,
    pub times: TimeStat,
    /// The processes that run it, or ran it last.
    pub processes: i64,
}

pooled!(ProgramStat);

impl Summed for ProgramStat {
    fn add(&mut self, other: &Self) {
        self.times.add(&other.times);
        self.processes += other.processes;
    }
}
