//! What the probes read of a language runtime or a server, beyond a thread's stack.
//!
//! The runtime's frames extend the hash of a call chain, so a [`CallSiteId`](crate::CallSiteId)
//! stands for them too, and they go through the ring only with a copy of the stack.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Kind, Nanos, Pid, SavedRegisters, Tid, code, mix};

code! {
    RuntimeKind {
        NONE,
        /// Its frames are all on the stack, as in HotSpot.
        STACK,
        /// One word that says what the process is waiting for, as in PostgreSQL.
        WAIT_EVENT,
        /// A list of frames, from a state that each thread has under a pthread key, as in CPython.
        FRAME_LIST,
        /// Frame pointers that lead from one stack to another, as in Go. Only for CPU samples.
        FRAME_POINTERS,
    }
}

/// Where a process keeps that. The offsets are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct RuntimeLayout {
    /// The wait event lies `first` after where this points.
    pub root: Address,
    pub kind: RuntimeKind,
    /// The pointer at `first` leads to another, `second` after it, and that one to the frame.
    pub has_second: u8,
    /// In a thread's state: its `pthread_t`, which tells it from the values of other keys.
    pub thread: u16,
    pub first: u16,
    pub second: u16,
    /// In a frame: its code object, its instruction and the previous frame.
    pub frame: [u16; 3],
    /// In a code object: the words whose XOR tells it from an earlier one at its address.
    pub identity: [u16; 3],
    /// The high bits of the instruction's word that are not a part of it.
    pub spare_bits: u8,
    /// A frame mostly lies right above its caller's.
    pub has_frame_stack: u8,
    /// How far below the thread pointer a thread's `struct pthread` begins.
    pub descriptor_offset: u16,
}

/// The step from the value of one pthread key to the next.
pub const KEY_SIZE: u64 = 16;
/// A runtime makes its key as it starts, so it is one of the first.
pub const KEYS_SEARCHED: u64 = 16;

/// The most that decide a call site, and the most in a stack trace.
pub const SITE_FRAMES: usize = 16;
pub const TRACE_FRAMES: usize = 64;

/// All zeros is the end of a list. A wait event is an `instruction` with no code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct RuntimeFrame {
    pub code: Address,
    pub instruction: u64,
    pub identity: u64,
}

impl RuntimeFrame {
    /// Stands for it in a [`ChainHash`](crate::ChainHash).
    #[inline(always)]
    pub const fn link(self) -> Address {
        Address(mix(self.place().0, self.identity))
    }

    /// The same for a frame whose code is never freed, which needs no identity.
    #[inline(always)]
    pub const fn place(self) -> Address {
        Address(mix(self.code.0, self.instruction))
    }
}

/// What a frame pointer points to, with its address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FrameRecord {
    pub address: Address,
    pub frame_pointer: Address,
    pub return_address: Address,
}

/// Where a frame of HotSpot's interpreter has these, below its frame pointer.
pub mod interpreter {
    pub const CALLER_SP: u64 = 8;
    pub const METHOD: u64 = 24;
    pub const BYTECODE: u64 = crate::INTERPRETER_BYTECODE;
}

/// Comes just before a copy of the same thread's stack. Its [`RuntimeFrame`]s follow it, or its
/// [`FrameRecord`]s, which are of the same size.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ThreadContext {
    pub kind: Kind,
    /// Of the record with the copy.
    pub precedes: Kind,
    /// Of the process's [`RuntimeLayout`].
    pub runtime: RuntimeKind,
    pub count: u8,
    pub tid: Tid,
    pub sp: Address,
    pub thread_pointer: Address,
    pub saved: SavedRegisters,
}

code! {
    /// The attach cookie of a uprobe on Go's scheduler.
    GoPoint { PARK, READY }
}

/// A goroutine parks, or another makes it ready.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct GoroutineEvent {
    pub kind: Kind,
    pub point: GoPoint,
    pub padding: [u8; 6],
    pub pid: Pid,
    pub tid: Tid,
    pub time: Nanos,
    pub goroutine: Address,
    /// Of the goroutine that is running, innermost first and up to a zero.
    pub return_addresses: [Address; 12],
}
