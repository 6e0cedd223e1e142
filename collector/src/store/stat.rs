//! Count, sum, minimum and maximum.

use bytemuck::{Pod, Zeroable};
use collector_common::{Direction, Nanos};

use crate::units::Picos;

/// A sum of nanoseconds, low word first. 65,536 idle threads would fill one word in three days.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct TimeSum([u64; 2]);

impl TimeSum {
    #[inline]
    fn of_nanos(nanos: i128) -> Self {
        Self([nanos as u64, (nanos >> u64::BITS) as u64])
    }

    #[inline]
    fn nanos(self) -> i128 {
        i128::from(self.0[1] as i64) << u64::BITS | i128::from(self.0[0])
    }

    #[inline]
    pub fn add(&mut self, other: Self) {
        *self = Self::of_nanos(self.nanos().wrapping_add(other.nanos()));
    }

    /// It is negative if `later` is the smaller, which takes time back from another sum.
    pub fn change(earlier: Nanos, later: Nanos) -> Self {
        Self::of_nanos(i128::from(later.0) - i128::from(earlier.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self::of_nanos(self.nanos().max(other.nanos()))
    }

    /// For a change, which may be negative.
    pub fn signed(self) -> i64 {
        self.nanos() as i64
    }

    pub fn picos(self) -> Picos {
        Picos::from_nanos(self.nanos().try_into().unwrap_or(0))
    }
}

impl From<Nanos> for TimeSum {
    #[inline]
    fn from(nanos: Nanos) -> Self {
        Self([nanos.0, 0])
    }
}

/// All zeros is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Stat {
    pub count: u64,
    sum: TimeSum,
    inverted_min: u64,
    max: Nanos,
    /// The waits that slept, and for how long.
    pub count_blocked: u64,
    blocked: TimeSum,
}

impl Stat {
    pub fn new(count: u64, sum: Nanos, extremes: Option<(Nanos, Nanos)>) -> Self {
        let (min, max) = extremes.unwrap_or((Nanos(u64::MAX), Nanos(0)));
        Self { count, sum: sum.into(), inverted_min: !min.0, max, ..Self::default() }
    }

    /// One wait. An untimed one raises only the count.
    #[inline]
    pub fn of(length: Option<Nanos>) -> Self {
        Self::new(1, length.unwrap_or_default(), length.map(|length| (length, length)))
    }

    /// More time for a wait that has been counted.
    pub fn extension(length: Option<Nanos>) -> Self {
        Self { count: 0, inverted_min: 0, ..Self::of(length) }
    }

    /// `count` of its waits slept, for `time`. A coarse clock can make a wait seem the shorter.
    #[inline]
    pub fn with_blocked(self, count: u64, time: Nanos) -> Self {
        Self { count_blocked: count, blocked: Nanos(time.0.min(self.sum.0[0])).into(), ..self }
    }

    #[inline(always)]
    pub fn add(&mut self, other: &Self) {
        self.count += other.count;
        self.sum.add(other.sum);
        self.inverted_min = self.inverted_min.max(other.inverted_min);
        self.max = self.max.max(other.max);
        self.count_blocked += other.count_blocked;
        self.blocked.add(other.blocked);
    }

    pub fn plus(mut self, other: &Self) -> Self {
        self.add(other);
        self
    }

    pub fn untimed(&self) -> Self {
        Self { count: self.count, count_blocked: self.count_blocked, ..Self::default() }
    }

    pub fn sum(&self) -> Picos {
        self.sum.picos()
    }

    pub fn blocked(&self) -> Picos {
        self.blocked.picos()
    }

    pub fn min(&self) -> Picos {
        Nanos(if self.inverted_min == 0 { 0 } else { !self.inverted_min }).into()
    }

    pub fn average(&self) -> Picos {
        TimeSum::of_nanos(self.sum.nanos().checked_div(self.count.into()).unwrap_or(0)).picos()
    }

    pub fn max(&self) -> Picos {
        self.max.into()
    }
}

/// A [`Stat`] and bytes for each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct IoStat {
    stats: [Stat; Direction::ALL.len()],
    /// One more than the bytes read and written, or zero if no call's are known.
    bytes: [u64; 2],
}

impl IoStat {
    #[inline]
    pub fn record(&mut self, direction: Direction, stat: &Stat, bytes: Option<u64>) {
        self.stats[direction as usize].add(stat);
        if let Some((total, bytes)) = self.bytes.get_mut(direction as usize).zip(bytes) {
            *total = (*total).max(1).saturating_add(bytes);
        }
    }

    pub fn add(&mut self, other: &Self) {
        for direction in Direction::ALL {
            self.record(direction, other.stat(direction), other.known_bytes(direction));
        }
    }

    pub fn stat(&self, direction: Direction) -> &Stat {
        &self.stats[direction as usize]
    }

    fn known_bytes(&self, direction: Direction) -> Option<u64> {
        self.bytes.get(direction as usize)?.checked_sub(1)
    }

    /// `None` if there were calls, and only the scheduler saw them.
    pub fn bytes(&self, direction: Direction) -> Option<u64> {
        self.known_bytes(direction).or((*self.stat(direction) == Stat::default()).then_some(0))
    }

    #[inline]
    pub fn max(&self) -> Picos {
        self.stats.iter().map(|stat| stat.max).max().unwrap_or_default().into()
    }

    pub fn total(&self) -> Stat {
        self.stats.iter().fold(Stat::default(), Stat::plus)
    }
}
