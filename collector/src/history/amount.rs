//! What a second adds to a series.

use crate::store::{Stat, ThreadState};

/// Times are in nanoseconds. They can be negative, since a wait in progress is taken back when it
/// ends and counts in full. Each series uses the fields that apply to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub count: i64,
    pub slept: i64,
    pub bytes: i64,
    pub time: i64,
    pub asleep: i64,
    pub max: i64,
    pub waker_awake: i64,
    pub timed_out: i64,
    pub outstanding: i64,
    pub states: [i64; ThreadState::ALL.len()],
    pub skipped: i64,
}

/// Of [`Amount::fields`], so many come before the times.
const COUNTS: usize = 3;

impl Amount {
    pub const ONE: Self = Self {
        count: 1,
        slept: 0,
        bytes: 0,
        time: 0,
        asleep: 0,
        max: 0,
        waker_awake: 0,
        timed_out: 0,
        outstanding: 0,
        states: [0; _],
        skipped: 0,
    };

    pub fn of(stat: &Stat) -> Self {
        let (count, slept) = (stat.count as i64, stat.count_blocked as i64);
        Self {
            count,
            slept,
            time: stat.sum().nanos(),
            asleep: stat.blocked().nanos(),
            max: stat.max().nanos(),
            ..Self::default()
        }
    }

    /// In the order of the format.
    fn fields(&mut self) -> impl Iterator<Item = &mut i64> {
        let Self {
            count,
            slept,
            bytes,
            time,
            asleep,
            max,
            waker_awake,
            timed_out,
            outstanding,
            states,
            skipped,
        } = self;
        [count, slept, bytes, time, asleep, max, waker_awake, timed_out, outstanding]
            .into_iter()
            .chain(states)
            .chain([skipped])
    }

    pub fn add(&mut self, mut other: Self) {
        let max = self.max.max(other.max);
        self.fields().zip(other.fields()).for_each(|(own, more)| *own = own.saturating_add(*more));
        self.max = max;
    }

    /// Appends a bit for each field that is not zero, and those fields, with their times in `unit`s.
    pub fn write(mut self, unit: i64, numbers: &mut Vec<i64>) {
        let at = numbers.len();
        numbers.push(0);
        for (bit, field) in self.fields().enumerate() {
            let value =
                if bit < COUNTS { *field } else { field.saturating_add(unit / 2).div_euclid(unit) };
            if value != 0 {
                numbers[at] |= 1 << bit;
                numbers.push(value);
            }
        }
    }

    pub fn read(unit: i64, numbers: &mut impl Iterator<Item = i64>) -> Option<Self> {
        let (mut amount, mask) = (Self::default(), numbers.next()?);
        for (bit, field) in amount.fields().enumerate().filter(|(bit, _)| mask >> bit & 1 != 0) {
            *field = numbers.next()?.saturating_mul(if bit < COUNTS { 1 } else { unit });
        }
        Some(amount)
    }
}
