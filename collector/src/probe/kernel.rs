//! All that the agent asks of the probes, so that tests can put a fake in their place.

use anyhow::Result;
use collector_common::{
    ChainHash, Class, Contention, Control, Direction, KernelAddress, ListedThread, Loss, Nanos,
    Pid, RuleIndex, RuntimeLayout, Slot, ThreadTimes, Tid, UnwindRule,
};

pub trait Kernel: Send {
    /// The clock of the probes' timestamps.
    fn now(&self) -> Nanos;

    /// Attaches a tracepoint's program, unless it is attached already.
    fn attach(&mut self, program: &'static str) -> Result<()>;

    fn detach(&mut self, program: &'static str);

    /// The kernel never runs one program twice at once on a CPU. So while a run is preempted, which
    /// Linux 7.0 allows, it skips that program there. This is the count (`recursion_misses`).
    fn skipped_runs(&self, program: &'static str) -> u64;

    /// Every thread in our pid namespace, from the task iterator. That also starts to count the
    /// time of each traced thread.
    fn list_threads(&self) -> Vec<ListedThread>;

    fn set_control(&mut self, control: &Control);

    fn set_traced(&self, pid: Pid, traced: bool);

    fn is_traced(&self, pid: Pid) -> bool;

    fn traced(&self) -> Vec<Pid>;

    /// Call in the order of a walk. Moves `last` on to this rule.
    fn cache_unwind_rule(&self, last: &mut RuleIndex, chain: ChainHash, rule: UnwindRule);

    fn clear_unwind_rules(&self);

    /// Tells the probes where a process keeps its runtime's state. False if there is no room.
    fn set_runtime(&mut self, pid: Pid, layout: Option<RuntimeLayout>) -> bool;

    /// A copy that may be torn, since a probe may be writing the slot.
    fn slot(&self, tid: Tid) -> Option<Slot>;

    /// For a thread whose exit the probes will not see under this id.
    fn remove_slot(&mut self, tid: Tid);

    /// Keeps a thread's waits out of the overflow totals.
    fn set_muted(&mut self, tid: Tid, muted: bool);

    /// The total since the probes were loaded.
    fn losses(&self, cause: Loss) -> u64;

    /// The waits that have not fitted in the ring since the last call. Only a minimum or maximum of
    /// this `epoch` counts.
    fn take_overflow(&mut self, epoch: u32) -> Vec<Overflow>;

    /// The times with which a thread ended.
    fn take_final_times(&mut self, tid: Tid) -> Option<ThreadTimes>;

    /// The threads whose final times have not been taken.
    fn ended_threads(&self) -> Vec<Tid>;

    /// The time spent in the run queue behind each other process since the last call.
    fn take_contention(&mut self) -> Vec<(Contention, Nanos)>;

    /// The name of a function in which the probes have seen a thread sleep.
    fn kernel_symbol(&self, address: KernelAddress) -> Option<String>;

    /// The name of an untraced process that has woken a target, unless another has taken its place.
    fn waker_name(&self, pid: Pid) -> Option<String>;

    /// Passes the probes' diagnostics to the log.
    fn flush_log(&mut self);

    fn map_memory(&self) -> MapMemory;
}

/// How a drain goes through the ring. A record that is still being written hides those behind it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// It pauses to leave the CPU to a target, and may stop early.
    InBursts,
    /// It stops at such a record.
    AtOnce,
    /// It waits for such a record.
    Patient,
}

/// The consumer's side of the ring buffer.
pub trait Ring {
    /// Hands over the records that were reserved when the call began, each aligned to a word.
    fn drain(&mut self, pace: Pace, consume: impl FnMut(&[u8]));

    /// In bytes.
    fn used(&self) -> u64;

    /// Whether it has filled past the mark at which the probes would wake the agent.
    fn is_filling(&self) -> bool;
}

/// The totals of waits that did not fit in the ring.
pub struct Overflow {
    pub class: Class,
    pub direction: Direction,
    pub count: u64,
    pub sum: Nanos,
    pub bytes: u64,
    pub count_blocked: u64,
    pub blocked: Nanos,
    /// The minimum and the maximum, if any wait was timed.
    pub extremes: Option<(Nanos, Nanos)>,
}

/// What the kernel charges for the maps.
#[derive(Default)]
pub struct MapMemory {
    pub maps: u64,
    pub bytes: u64,
}
