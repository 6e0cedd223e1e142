//! The sleeps for Python's GIL, whose frames are sampled at high rates when only the scheduler is traced.

use bytemuck::{Pod, Zeroable};

use crate::{
    Address, CallNumber, CallSiteId, Class, FutexCommand, Generation, Kind, LockDetail, Nanos, Op,
    Pid, SleepFlags, Tid, UNKNOWN_RESULT, Wait, WaitFlags, Wake, WakeKind, code,
};

code! {
    /// A thread's part in that sampling. Of a sleep for the GIL, it also decides for the waker.
    GilState {
        /// It has never slept for a GIL.
        UNUSED,
        /// It is not asleep for one now.
        NOT_WAITING,
        /// Its last sleep for the GIL timed out, so its next is read whatever the rate.
        TIMED_OUT,
        /// The frames of this sleep are read, as are those of all others.
        READ,
        /// They are read, and stand for [`GIL_SKIPPED`] other sleeps too.
        SAMPLED,
        SKIPPED,
    }
}

impl GilState {
    pub const fn is_waiting(self) -> bool {
        self.0 >= Self::READ.0
    }
}

pub const GIL_SKIPPED: u8 = 127;

/// A short, timed sleep whose frames were skipped, and that a thread of the same process ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct GilSleep {
    pub kind: Kind,
    pub op: Op,
    pub futex: FutexCommand,
    pub padding: u8,
    pub generation: Generation,
    pub pid: Pid,
    pub tid: Tid,
    pub waker: Tid,
    pub sequence: u32,
    pub expected: u32,
    pub call_site: CallSiteId,
    pub start: Nanos,
    pub end: Nanos,
    pub word: Address,
    pub blocked: u32,
    pub call: CallNumber,
    pub more_padding: [u8; 2],
}

impl GilSleep {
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
            sleep: SleepFlags::FROM_SCHEDULER,
            blocked: Nanos(self.blocked.into()),
            wake: Wake { kind: WakeKind::THREAD, pid, tid: self.waker, ..Wake::default() },
            ..Wait::default()
        }
    }
}
