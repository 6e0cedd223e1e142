//! What the scheduler source keeps of each thread, and its records.

use bytemuck::{Pod, Zeroable};

use crate::{
    Address, CallSiteId, Kind, Nanos, Pid, Registers, TASK_COMM_LEN, Tid, Token, Uid, Wake, code,
};

code! {
    /// What a thread is doing.
    State {
        RUNNING,
        /// In the run queue.
        RUNNABLE,
        THROTTLED,
        BLOCKED,
        IDLE,
        /// Asleep since before it was traced. Only the agent can tell whether that is idle.
        FIRST_SLEEP,
    }
}

impl State {
    pub const fn is_asleep(self) -> bool {
        self.0 >= Self::BLOCKED.0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Times {
    /// Indexed by [`State`].
    pub in_state: [Nanos; State::ALL.len()],
    /// Voluntary context switches.
    pub sleeps: u64,
}

impl Times {
    #[inline(always)]
    pub fn add(&mut self, state: State, time: Nanos) {
        if let Some(total) = self.in_state.get_mut(usize::from(state.0)) {
            total.0 = total.0.wrapping_add(time.0);
        }
    }

    pub fn of(&self, state: State) -> Nanos {
        self.in_state.get(usize::from(state.0)).copied().unwrap_or_default()
    }
}

/// A thread's time in each state, which only grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Accounting {
    /// When the count began, or zero if it has not.
    pub started: Nanos,
    /// When the thread last came onto a CPU or left one. `times` go up to here.
    pub since: Nanos,
    /// Its wake-up since it last got a CPU, or zero. One before `since` came while it was still there.
    pub woken_at: Nanos,
    pub times: Times,
    /// The task's `nvcsw` when it last left a CPU.
    pub voluntary_switches: u64,
    /// Its `run_delay` when it last fell asleep.
    pub run_delay: Nanos,
    /// Its `sum_exec_runtime` when the count began, and when it last left a CPU.
    pub first_runtime: Nanos,
    pub last_runtime: Nanos,
    /// The address of the `cfs_rq` on which it was preempted, and that queue's throttled time then.
    pub queue: u64,
    pub queue_throttled: Nanos,
    /// A seqlock: odd while `since`, `times` and `state` are being changed.
    pub version: u32,
    pub state: State,
    pub padding: [u8; 3],
}

impl Accounting {
    /// In `woken_at`, for a wake-up that read no clock. The thread seems asleep until it runs.
    pub const UNTIMED_WAKE: Nanos = Nanos(1);

    /// The times with the state that the thread is in.
    pub fn until(&self, now: Nanos) -> Times {
        let mut times = self.times;
        let is_woken = self.state.is_asleep() && self.woken_at > self.since;
        let end = if is_woken { self.woken_at.min(now) } else { now };
        times.add(self.state, end.since(self.since));
        times.add(State::RUNNABLE, now.since(end));
        times
    }
}

/// What the probes last saw of a thread outside any call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct LastSeen {
    /// The address of its last page fault, and the instruction that caused it.
    pub fault: Address,
    pub fault_ip: Address,
    pub uid: Uid,
    /// The sequence number of its last long sleep whose stack went ahead.
    pub long_sleep: u32,
}

/// A thread's times at one moment: its end, its `exec`, or the end of its first sleep. If those at
/// its end do not fit in the ring, they wait in a map.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ThreadTimes {
    pub kind: Kind,
    /// The thread is ending.
    pub is_last: u8,
    pub padding: [u8; 6],
    pub pid: Pid,
    pub tid: Tid,
    /// As in [`Accounting`].
    pub started: Nanos,
    pub until: Nanos,
    pub times: Times,
    /// Its last wake-up.
    pub wake: Wake,
}

/// A process that had a CPU while a thread of `waiter` was in the run queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Contention {
    pub waiter: Pid,
    /// Zero if it is outside the agent's pid namespace.
    pub contender: Pid,
    pub name: [u8; TASK_COMM_LEN],
}

/// One CPU's total for a [`Contention`], which the probes find with no look-up. On a collision the
/// time goes into a hash map.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct QuickContention {
    /// Its first word is [`QuickContention::FREE`] or [`QuickContention::CLAIMED`] until it is whole.
    pub key: [u64; size_of::<Contention>() / size_of::<u64>()],
    pub total: u64,
    /// Up to a cache line.
    pub padding: [u64; 4],
}

impl QuickContention {
    pub const COUNT: u32 = 256;
    pub const FREE: u64 = 0;
    pub const CLAIMED: u64 = u64::MAX;
}

/// A shorter wait for a CPU is mostly the wake-up itself, and is not put down to a contender.
pub const SHORTEST_CONTENTION: Nanos = Nanos(100_000);

/// The name of a kernel function, ended by a NUL.
pub type KernelSymbol = [u8; 64];

code! {
    /// Where a sampled thread was.
    Mode { USER, CALL, FAULT, KERNEL }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct StackCopy {
    pub kind: Kind,
    /// Of a CPU sample.
    pub mode: Mode,
    pub len: u16,
    pub pid: Pid,
    pub tid: Tid,
    /// The sequence number of a sleep's wait, the call number of a CPU sample, or the woken thread.
    pub number: u32,
    /// As in [`Wait`](crate::Wait).
    pub code_epoch: u32,
    /// Of a sleep, if the probes have found it.
    pub call_site: CallSiteId,
    pub time: Nanos,
    /// The file of a sampled call or page fault.
    pub object: Token,
    /// The futex word of a sleep on one.
    pub futex: Address,
    pub registers: Registers,
}
