//! The compact record of the most common sleep on a futex, when only the scheduler is traced.

use bytemuck::{Pod, Zeroable};

use crate::{
    Address, CallNumber, CallSiteId, Class, FutexCommand, Generation, Kind, LockDetail, Nanos, Op,
    Pid, SleepFlags, Tid, UNKNOWN_RESULT, Wait, WaitFlags, Wake, WakeKind,
};

/// A short, timed sleep at a known call site, on a lock whose memory was not read. A thread of the
/// same process ended it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FutexSleep {
    pub kind: Kind,
    pub op: Op,
    pub futex: FutexCommand,
    pub sleep: SleepFlags,
    pub generation: Generation,
    pub pid: Pid,
    pub tid: Tid,
    pub sequence: u32,
    pub expected: u32,
    pub call_site: CallSiteId,
    pub blocked: u32,
    pub start: Nanos,
    pub end: Nanos,
    pub word: Address,
    pub waker: Tid,
    pub waker_site: CallSiteId,
    pub call: CallNumber,
    /// See [`Wake::skipped`].
    pub skipped: u8,
    pub padding: [u8; 5],
}

impl FutexSleep {
    #[inline(always)]
    pub fn can_hold_wake(wake: &Wake, sleeper: Pid) -> bool {
        wake.kind == WakeKind::THREAD && wake.flags.is_empty() && wake.pid == sleeper
    }

    /// For a wait that the scheduler probes have ended.
    #[inline(always)]
    pub fn can_hold(wait: &Wait) -> bool {
        wait.class == Class::FUTEX
            && wait.flags == WaitFlags::TIMED
            && !wait.sleep.contains(SleepFlags::STACK_SENT)
            && wait.call_site != CallSiteId(0)
            && wait.chain == wait.sequence
            && wait.futex.is_ownerless(wait.lock().expected)
            && wait.blocked.0 >> u32::BITS | wait.kernel_function.0 == 0
            && Self::can_hold_wake(&wait.wake, wait.pid)
    }

    /// Field by field, since a whole record would not fit on a probe's stack.
    #[inline(always)]
    pub fn fill(&mut self, wait: &Wait, wake: &Wake, end: Nanos, blocked: Nanos) {
        (self.kind, self.op, self.futex) = (Kind::FUTEX_SLEEP, wait.op, wait.futex);
        (self.sleep, self.generation, self.sequence) = (wait.sleep, wait.generation, wait.sequence);
        (self.pid, self.tid) = (wait.pid, wait.tid);
        (self.word, self.expected) = (wait.lock().word, wait.lock().expected as u32);
        (self.call, self.call_site) = (wait.call, wait.call_site);
        (self.start, self.end, self.blocked) = (wait.start, end, blocked.0 as u32);
        (self.waker, self.waker_site, self.skipped) = (wake.tid, wake.call_site, wake.skipped);
    }

    pub fn expand(&self) -> Wait {
        let Self { op, futex, generation, pid, tid, sequence, call_site, call, start, end, .. } =
            *self;
        let lock =
            LockDetail { word: self.word, expected: self.expected.into(), ..Default::default() };
        Wait {
            class: Class::FUTEX,
            op,
            flags: WaitFlags::TIMED,
            generation,
            pid,
            tid,
            sequence,
            chain: sequence,
            start,
            end,
            result: UNKNOWN_RESULT,
            detail: bytemuck::must_cast(lock),
            fd: -1,
            futex,
            call_site,
            call,
            sleep: self.sleep | SleepFlags::FROM_SCHEDULER,
            blocked: Nanos(self.blocked.into()),
            wake: Wake {
                kind: WakeKind::THREAD,
                skipped: self.skipped,
                pid,
                tid: self.waker,
                call_site: self.waker_site,
                ..Wake::default()
            },
            ..Wait::default()
        }
    }
}
