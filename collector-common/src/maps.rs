//! Values of the maps other than the ring.

use bytemuck::{Pod, Zeroable};

use crate::{
    Accounting, Address, Class, ClassSet, Direction, Generation, GilState, LastSeen, Nanos, Op,
    Pid, Tid, Wait, WaitFlags, Wake, code,
};

/// The agent's pid namespace, as the kernel has it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Namespace {
    pub address: u64,
    pub level: u32,
    pub padding: u32,
}

/// The setup as far as the probes follow it, copied into a thread's slot when a wait begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct ProbeConfig {
    pub generation: Generation,
    pub enabled: ClassSet,
    pub timed: ClassSet,
    /// Classes timed with the tick instead of the fine clock.
    pub coarse: ClassSet,
    /// The families whose uprobes count calls.
    pub probed: ClassSet,
    /// `probed`, and the families just switched off, whose counted calls may still block.
    pub draining: ClassSet,
    /// The classes of which only the calls that slept are waits.
    pub sleeps_only: ClassSet,
    pub padding: u32,
    /// A wait at least this long brings its whole stack.
    pub stack_threshold: Nanos,
}

/// Written by the agent, read by the probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Control {
    pub config: ProbeConfig,
    /// A change makes the probes send every name again.
    pub name_epoch: u32,
    /// A change makes the probes forget the minimum and maximum of each [`OverflowTotals`].
    pub overflow_epoch: u32,
    /// The id of the cgroup, if that is the scope.
    pub cgroup: u64,
    /// When the scheduler probes were attached, or [`Control::NEVER`]. A thread's count from before
    /// that is void.
    pub accounting_since: Nanos,
    /// Never traced.
    pub agent: Pid,
    /// Started by `run`, and traced once it runs its own program.
    pub awaited: Pid,
    /// The generation in which the program on `sys_exit` was attached, or [`Control::DETACHED`].
    pub calls_since: Generation,
    pub scope: Scope,
    pub padding: [u8; 3],
}

impl Control {
    pub const DETACHED: Generation = Generation(u32::MAX);
    pub const NEVER: Nanos = Nanos(u64::MAX);

    #[inline(always)]
    pub fn traces_calls(&self) -> bool {
        self.calls_since != Self::DETACHED
    }

    /// Whether `sys_exit` is sure to end a wait that `sys_enter` began. If not, its call may have
    /// returned unseen.
    #[inline(always)]
    pub fn sees_exit_of(&self, wait: &Wait) -> bool {
        wait.generation >= self.calls_since
    }
}

code! {
    /// Which new processes are traced.
    Scope { CHILDREN, CGROUP, MACHINE }
}

code! {
    /// Which probe began the wait in a slot.
    Waiting {
        NO,
        /// `sys_enter`. It ends when the call returns.
        IN_CALL,
        /// `sched_switch`. It ends when the thread runs again.
        ASLEEP,
    }
}

/// A thread's wait in progress, and its time in each state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Slot {
    /// Apart from `wait`, since a wake-up can come just before its sleep is read. It shares a cache
    /// line with the rest of what a waker on another CPU writes.
    pub wake: Wake,
    /// Set once `wait` is whole.
    pub waiting: Waiting,
    /// The thread has sent its `REGISTER` record.
    pub registered: u8,
    /// The object's name did not fit in the ring, or is not yet final.
    pub unnamed: u8,
    pub gil: GilState,
    pub padding: [u8; 4],
    pub accounting: Accounting,
    pub wait: Wait,
    pub config: ProbeConfig,
    /// The futex word of the thread's last wait, until it makes a `FUTEX_WAKE`.
    pub chain_word: Address,
    pub call: ProbedCall,
    pub last_seen: LastSeen,
}

/// A [`Slot`] that is found by the low bits of its thread's id. On a collision a thread has its
/// slot in a hash map, which is slower.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct QuickSlot {
    /// [`QuickSlot::FREE`], [`QuickSlot::claimed_by`], or [`QuickSlot::owned_by`] a thread.
    pub owner: u64,
    pub slot: Slot,
    /// Up to whole cache lines.
    pub padding: [u8; CACHE_LINE - (size_of::<u64>() + size_of::<Slot>()) % CACHE_LINE],
}

impl QuickSlot {
    pub const COUNT: u32 = 1024;
    pub const FREE: u64 = 0;

    pub const fn index(tid: Tid) -> u32 {
        tid.0 % Self::COUNT
    }

    pub const fn owned_by(tid: Tid) -> u64 {
        tid.0 as u64 + 1
    }

    /// While the slot is being cleared for the thread.
    pub const fn claimed_by(tid: Tid) -> u64 {
        !Self::owned_by(tid)
    }
}

pub(crate) const CACHE_LINE: usize = 64;

/// The library function that a uprobe last saw the thread enter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct ProbedCall {
    /// The stack pointer at its entry; zero if there is no such call.
    pub sp: Address,
    pub returns_to: Address,
    pub object: Address,
    pub start: Nanos,
    pub sequence: u32,
    pub class: Class,
    pub op: Op,
    pub flags: WaitFlags,
    /// It is a condition wait that is yet to give up its mutex.
    pub unlock_due: u8,
}

/// Totals of the waits that did not fit in the ring, for one class and direction on one CPU.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct OverflowTotals {
    pub count: u64,
    pub sum: Nanos,
    pub bytes: u64,
    /// The waits that slept, and for how long.
    pub count_blocked: u64,
    pub blocked: Nanos,
    /// Zero is unset, so this holds the bits of the minimum inverted.
    pub inverted_min: u64,
    pub max: Nanos,
    pub epoch: u64,
}

impl OverflowTotals {
    pub const COUNT: u32 = (Class::ALL.len() * Direction::ALL.len()) as u32;

    pub const fn index(class: Class, direction: Direction) -> u32 {
        class.0 as u32 * Direction::ALL.len() as u32 + direction as u32
    }
}

code! {
    /// Why the probes lost something.
    Loss {
        /// A wait did not fit in the ring.
        RING_EVENT,
        /// A thread's start, end or name, or a mapping, did not fit in the ring.
        RING_LIFECYCLE,
        /// No slot for a thread, so its wait was not seen.
        SLOT,
        /// A 32-bit system call, whose number means something else.
        COMPAT_CALL,
        /// The arguments of a call could not be read.
        ARGUMENT,
        /// A long wait came without its whole stack, to save room in the ring.
        STACK,
        /// A lock's release did not fit in the ring.
        RELEASE,
        /// The entry or exit of a function that the user has named did not fit in the ring.
        SPAN,
        /// The times of a thread that ended did not fit in their map.
        FINAL_TIMES,
        /// A contender for a CPU did not fit in its map.
        CONTENDER,
        /// A CPU sample did not fit in the ring.
        SAMPLE,
        /// An io_uring request did not fit in its map or in the ring.
        REQUEST,
        /// A goroutine's parking or waking did not fit in the ring.
        GOROUTINE,
    }
}
