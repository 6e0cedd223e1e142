//! The records of the system-call and lock sources: one wait of one thread.

use bytemuck::{Pod, Zeroable};

use crate::{
    Address, CallNumber, CallSiteId, Class, FutexCommand, Generation, KernelAddress, Kind, Nanos,
    Op, Pid, Registers, Tid, Token, Wake, flags,
};

/// Bytes of stack that are enough to unwind out of libc from any lock or direct I/O call.
pub const SHALLOW_STACK: usize = 512;
/// Enough for `printf`, Go's `net.Dial` and a debug build of Rust's channels too.
pub const DEEP_STACK: usize = 8192;
/// For a stack trace.
pub const WHOLE_STACK: usize = 16_384;

flags! {
    WaitFlags {
        /// `start` and `end` are set.
        const TIMED = 1;
        /// A uprobe has already counted the lock call that this futex wait is part of.
        const COUNTED = 1 << 1;
        /// [`IoDetail::bytes`] is known.
        const SIZED = 1 << 2;
        /// [`IoDetail::address`] is that of a path.
        const BY_PATH = 1 << 3;
        /// A release event: a lock was unlocked or destroyed. It is not counted as a wait.
        const RELEASE = 1 << 4;
        /// The stack copy is long enough for a stack trace.
        const WHOLE_STACK = 1 << 5;
        /// It began at a uprobe on a library function that makes this one system call.
        const FROM_LIBRARY = 1 << 6;
        /// The lock is not glibc's, so its layout is not known.
        const NOT_GLIBC = 1 << 7;
    }
}

flags! {
    SleepFlags {
        /// The scheduler probe ended the wait, which therefore brings no stack of its own.
        const FROM_SCHEDULER = 1;
        /// A `SLEEP_STACK` record came before it.
        const STACK_SENT = 1 << 1;
        /// Its sleeps count as idle time.
        const IDLE = 1 << 2;
    }
}

/// The result of a call whose return was not seen.
pub const UNKNOWN_RESULT: i64 = i32::MIN as i64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Wait {
    pub kind: Kind,
    pub class: Class,
    pub op: Op,
    pub flags: WaitFlags,
    pub generation: Generation,
    pub pid: Pid,
    pub tid: Tid,
    /// Counts the thread's waits.
    pub sequence: u32,
    /// The `sequence` of the first of several waits on one lock with no `FUTEX_WAKE` between them.
    pub chain: u32,
    pub start: Nanos,
    pub end: Nanos,
    pub result: i64,
    /// A union: [`Wait::lock`] if [`Class::is_synch`], and [`Wait::io`] otherwise.
    pub detail: [u64; DETAIL_WORDS],
    pub registers: Registers,
    /// Counts the thread's records that did not fit in the ring.
    pub dropped: u32,
    /// -1 if the wait is on no descriptor.
    pub fd: i32,
    /// How much of the stack copy is valid.
    pub stack_len: u16,
    pub futex: FutexCommand,
    /// The class of the locked file, or of the far end of a transfer.
    pub other_class: Class,
    /// If there is one, there is no stack copy.
    pub call_site: CallSiteId,
    /// Counts changes to the process's mappings, for its [`ChainHash`](crate::ChainHash).
    pub code_epoch: u32,
    /// The call that slept.
    pub call: CallNumber,
    pub sleep: SleepFlags,
    pub padding: u8,
    /// The time spent asleep. It is zero only if the thread never slept.
    pub blocked: Nanos,
    /// Where a long wait slept.
    pub kernel_function: KernelAddress,
    /// The last of its wake-ups.
    pub wake: Wake,
}

const DETAIL_WORDS: usize = size_of::<LockDetail>() / size_of::<u64>();

/// The first words of a lock, which hold its owner and its recursion count.
pub type LockMemory = [u32; 6];

/// What a futex wait or a probed lock call is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct LockDetail {
    /// The futex word of a futex wait.
    pub word: Address,
    /// The lock of a probed call, and of the futex waits that are `COUNTED` within it.
    pub lock: Address,
    /// The mutex that a probed condition wait gives up.
    pub cond_mutex: Address,
    /// The value that a futex wait expects in its word.
    pub expected: u64,
    /// Read at the futex word when a wait begins, or at the mutex when its unlock begins.
    pub memory: LockMemory,
}

/// What any other system call is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct IoDetail {
    pub object: Token,
    /// The other descriptor of a transfer, such as `sendfile`.
    pub far_end: Token,
    /// A pointer argument: a path if `BY_PATH`, or else mapped memory. Or the id of an IPC object.
    pub address: Address,
    /// Asked for while the wait lasts, then moved.
    pub bytes: u64,
    pub padding: [u64; 3],
}

impl Wait {
    #[inline(always)]
    pub fn lock(&self) -> &LockDetail {
        bytemuck::must_cast_ref(&self.detail)
    }

    #[inline(always)]
    pub fn lock_mut(&mut self) -> &mut LockDetail {
        bytemuck::must_cast_mut(&mut self.detail)
    }

    #[inline(always)]
    pub fn io(&self) -> &IoDetail {
        bytemuck::must_cast_ref(&self.detail)
    }

    #[inline(always)]
    pub fn io_mut(&mut self) -> &mut IoDetail {
        bytemuck::must_cast_mut(&mut self.detail)
    }
}

/// The most common wait, in one cache line of the ring: not on a lock, and at a known call site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct CompactWait {
    pub kind: Kind,
    pub class: Class,
    pub op: Op,
    pub flags: WaitFlags,
    pub generation: Generation,
    pub pid: Pid,
    pub tid: Tid,
    pub start: Nanos,
    pub end: Nanos,
    pub object: Token,
    pub bytes: u32,
    pub blocked: u32,
    pub result: i32,
    pub call_site: CallSiteId,
}

impl CompactWait {
    /// Whether the wait's numbers fit, and it has nothing that this record lacks.
    #[inline(always)]
    pub fn can_hold(wait: &Wait) -> bool {
        wait.call_site != CallSiteId(0)
            && (wait.io().bytes | wait.blocked.0) >> u32::BITS | wait.kernel_function.0 == 0
    }

    #[inline(always)]
    pub fn of(wait: &Wait, kind: Kind) -> Self {
        let Wait { class, op, flags, generation, pid, tid, start, end, call_site, .. } = *wait;
        Self {
            kind,
            class,
            op,
            flags,
            generation,
            pid,
            tid,
            start,
            end,
            object: wait.io().object,
            bytes: wait.io().bytes as u32,
            blocked: wait.blocked.0 as u32,
            result: wait.result as i32,
            call_site,
        }
    }

    #[inline]
    pub fn expand(&self) -> Wait {
        let Self { class, op, flags, generation, pid, tid, start, end, call_site, .. } = *self;
        let detail =
            IoDetail { object: self.object, bytes: self.bytes.into(), ..IoDetail::default() };
        Wait {
            class,
            op,
            flags,
            generation,
            pid,
            tid,
            start,
            end,
            detail: bytemuck::must_cast(detail),
            result: self.result.into(),
            fd: -1,
            blocked: Nanos(self.blocked.into()),
            call_site,
            ..Wait::default()
        }
    }
}

/// A [`CompactWait`] that slept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct CompactSleep {
    pub wait: CompactWait,
    pub wake: Wake,
    pub call: CallNumber,
    pub padding: [u8; 6],
}
