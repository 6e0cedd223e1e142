//! The most common sleeps on a futex. They stay in their wire form, like the compact waits.

use collector_common::{self as wire, Nanos, Tid};

use super::{compact::SleepKey, wait::WaitEvent};
use crate::store::{Outcome, Repeat, SourceKey};

#[derive(Clone, Copy)]
pub struct FutexSleep<'a>(pub(super) &'a wire::FutexSleep);

impl FutexSleep<'_> {
    #[inline(always)]
    pub fn tid(self) -> Tid {
        self.0.tid
    }

    /// A lock's instrument has its own flags, so the key includes the generation of the setup.
    #[inline(always)]
    pub fn source_key(self) -> SourceKey {
        let wire::FutexSleep { op, futex, generation, tid, call_site, word, .. } = *self.0;
        let [low, high, ..] = generation.0.to_le_bytes();
        SourceKey::new(tid, call_site, word.0, [op.0, futex.0, low, high])
    }

    #[inline(always)]
    pub fn key(self) -> SleepKey {
        let wire::FutexSleep { waker, waker_site, .. } = *self.0;
        SleepKey(self.source_key(), u128::from(waker.0) << u32::BITS | u128::from(waker_site.0))
    }

    /// See [`Waker::skipped`](super::Waker::skipped).
    #[inline(always)]
    pub fn skipped(self) -> u8 {
        self.0.skipped
    }

    #[inline(always)]
    pub fn repeat(self) -> Repeat {
        let wire::FutexSleep { start, end, blocked, .. } = *self.0;
        let (times, blocked) = (Some((start, end)), Nanos(blocked.into()));
        Repeat { times, outcome: Outcome::UNKNOWN, bytes: None, blocked }
    }

    pub fn expand(self) -> WaitEvent<'static> {
        WaitEvent::finished(&self.0.expand(), &[])
    }
}
