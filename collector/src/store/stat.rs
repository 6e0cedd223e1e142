//! Count, sum, minimum and maximum.

use bytemuck::{Pod, Zeroable};
use collector_common::{Direction, Nanos};

use crate::units::Picos;

/// All zeros is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Stat {
    pub count: u64,
    /// Nanoseconds, low word first. 65,536 idle threads would fill one word in three days.
    sum: [u64; 2],
    inverted_min: u64,
    max: Nanos,
}

impl Stat {
    pub fn new(count: u64, sum: Nanos, extremes: Option<(Nanos, Nanos)>) -> Self {
        let (min, max) = extremes.unwrap_or((Nanos(u64::MAX), Nanos(0)));
        Self { count, sum: [sum.0, 0], inverted_min: !min.0, max }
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

    #[inline]
    pub fn add(&mut self, other: &Self) {
        let sum = self.nanos().saturating_add(other.nanos());
        self.count += other.count;
        self.sum = [sum as u64, (sum >> 64) as u64];
        self.inverted_min = self.inverted_min.max(other.inverted_min);
        self.max = self.max.max(other.max);
    }

    pub fn plus(mut self, other: &Self) -> Self {
        self.add(other);
        self
    }

    pub fn untimed(&self) -> Self {
        Self { count: self.count, ..Self::default() }
    }

    fn nanos(&self) -> u128 {
        u128::from(self.sum[1]) << 64 | u128::from(self.sum[0])
    }

    pub fn sum(&self) -> Picos {
        Picos::from_nanos(self.nanos())
    }

    pub fn min(&self) -> Picos {
        Nanos(if self.inverted_min == 0 { 0 } else { !self.inverted_min }).into()
    }

    pub fn average(&self) -> Picos {
        Picos::from_nanos(self.nanos().checked_div(self.count.into()).unwrap_or(0))
    }

    pub fn max(&self) -> Picos {
        self.max.into()
    }
}

/// A [`Stat`] and bytes for each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct IoStat {
    stats: [Stat; 3],
    bytes: [u64; 2],
}

impl IoStat {
    #[inline]
    pub fn record(&mut self, direction: Direction, stat: &Stat, bytes: u64) {
        self.stats[direction as usize].add(stat);
        if let Some(total) = self.bytes.get_mut(direction as usize) {
            *total = total.saturating_add(bytes);
        }
    }

    pub fn add(&mut self, other: &Self) {
        for direction in Direction::ALL {
            self.record(direction, other.stat(direction), other.bytes(direction));
        }
    }

    pub fn stat(&self, direction: Direction) -> &Stat {
        &self.stats[direction as usize]
    }

    pub fn bytes(&self, direction: Direction) -> u64 {
        self.bytes.get(direction as usize).copied().unwrap_or(0)
    }

    #[inline]
    pub fn max(&self) -> Picos {
        self.stats.iter().map(|stat| stat.max).max().unwrap_or_default().into()
    }

    pub fn total(&self) -> Stat {
        self.stats.iter().fold(Stat::default(), Stat::plus)
    }
}
