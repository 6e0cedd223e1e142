//! The most common waits. They stay in their wire form, since most are only added to an aggregate.

use collector_common::{self as wire, Nanos, Tid, WaitFlags};

use super::wait::{WaitEvent, outcome};
use crate::store::{Repeat, SourceKey};

/// A system call at a known call site.
#[derive(Clone, Copy)]
pub struct CompactEvent<'a>(pub(super) &'a wire::CompactWait);

impl CompactEvent<'_> {
    #[inline(always)]
    pub fn tid(self) -> Tid {
        self.0.tid
    }

    /// All of the record but its [`CompactEvent::repeat`].
    #[inline(always)]
    pub fn key(self) -> SourceKey {
        let wire::CompactWait { class, op, flags, tid, call_site, object, .. } = *self.0;
        SourceKey::new(tid, call_site, object.0, [class.0, op.0, flags.bits(), 0])
    }

    #[inline(always)]
    pub fn repeat(self) -> Repeat {
        let wire::CompactWait { class, op, flags, start, end, bytes, blocked, result, .. } =
            *self.0;
        Repeat {
            times: flags.contains(WaitFlags::TIMED).then_some((start, end)),
            outcome: outcome(class, op, result.into()),
            bytes: flags.contains(WaitFlags::SIZED).then_some(bytes.into()),
            blocked: Nanos(blocked.into()),
        }
    }

    pub fn expand(self) -> WaitEvent<'static> {
        WaitEvent::finished(&self.0.expand(), &[])
    }
}

/// A [`CompactEvent`] that slept.
#[derive(Clone, Copy)]
pub struct CompactSleep<'a>(pub(super) &'a wire::CompactSleep);

/// Tells a sleep from any other but by its times.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SleepKey(pub(super) SourceKey, pub(super) u128);

impl<'a> CompactSleep<'a> {
    #[inline(always)]
    pub fn wait(self) -> CompactEvent<'a> {
        CompactEvent(&self.0.wait)
    }

    #[inline(always)]
    pub fn key(self) -> SleepKey {
        SleepKey(self.wait().key(), bytemuck::must_cast(wire::Wake { skipped: 0, ..self.0.wake }))
    }

    /// See [`Waker::skipped`](super::Waker::skipped).
    #[inline(always)]
    pub fn skipped(self) -> u8 {
        self.0.wake.skipped
    }

    pub fn expand(self) -> WaitEvent<'static> {
        let wire::CompactSleep { wait, wake, call, .. } = *self.0;
        WaitEvent::finished(&wire::Wait { wake, call, ..wait.expand() }, &[])
    }
}
