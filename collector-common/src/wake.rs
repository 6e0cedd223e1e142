//! Who or what woke a thread.

use bytemuck::{Pod, Zeroable};

use crate::{CallSiteId, Nanos, Pid, TASK_COMM_LEN, Tid, code, flags};

code! {
    /// The context in which `sched_waking` fired.
    WakeKind {
        UNSEEN,
        /// A user's thread, in a system call or on its way out.
        THREAD,
        KERNEL_THREAD,
        /// A high-resolution timer.
        TIMER,
        /// Any other interrupt or exception. The current task is a bystander.
        INTERRUPT,
    }
}

flags! {
    WakeFlags {
        /// The woken thread has a signal pending.
        const SIGNAL = 1;
        /// It was in `TASK_UNINTERRUPTIBLE`.
        const UNINTERRUPTIBLE = 1 << 1;
        /// The waker's call site is new, so a `WAKER_STACK` record came before the wait.
        const STACK_SENT = 1 << 2;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Wake {
    pub kind: WakeKind,
    pub flags: WakeFlags,
    /// If the call site was read as a sample: for how many other wake-ups it stands.
    pub skipped: u8,
    pub padding: u8,
    /// Zero in an interrupt, and outside the agent's pid namespace.
    pub pid: Pid,
    pub tid: Tid,
    /// Of a waker that is traced.
    pub call_site: CallSiteId,
}

/// After a shorter sleep on anything but a lock or a futex, the waker's stack is not walked.
pub const SHORTEST_SOURCED_SLEEP: Nanos = Nanos(100_000);

/// The name of an untraced process that woke a target, for when it has gone before the agent looks.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct WakerName {
    pub pid: Pid,
    pub exec_id: u32,
    pub name: [u8; TASK_COMM_LEN],
}

impl WakerName {
    pub const COUNT: u32 = 1024;

    pub const fn index(pid: Pid) -> u32 {
        pid.0 % Self::COUNT
    }
}
