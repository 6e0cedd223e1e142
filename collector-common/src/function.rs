//! The records and attach cookies of the function source: `--instrument`.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Generation, Kind, Nanos, Pid, Tid, flags};

/// The longest text of a statement.
pub const MAX_TEXT: usize = 1024;

flags! {
    SpanFlags {
        /// Text follows.
        const TEXT = 1;
    }
}

/// A thread enters or leaves a function that the user has named.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Span {
    pub kind: Kind,
    pub flags: SpanFlags,
    pub text_len: u16,
    /// Which `--instrument`.
    pub number: u16,
    pub point: SpanPoint,
    pub pid: Pid,
    pub tid: Tid,
    pub generation: Generation,
    pub padding: u32,
    pub time: Nanos,
    /// The stack pointer at the entry, and the return address. Together they tell a call from all others.
    pub sp: Address,
    pub returns_to: Address,
    pub object: Address,
}

/// The attach cookie of a uprobe on such a function.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct SpanCookie {
    /// Which `--instrument`.
    pub number: u16,
    pub point: SpanPoint,
    /// Argument numbers.
    pub object: u8,
    pub text: u8,
    pub padding: [u8; 2],
}

/// Which of a function's probes this is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct SpanPoint {
    pub flags: PointFlags,
    /// Tells apart the entries of a function that has clones or overloads.
    pub entry: u8,
}

flags! {
    PointFlags {
        /// A call begins here.
        const ENTRY = 1;
        /// The function returns here.
        const EXIT = 1 << 1;
        /// The function jumps back to this entry, as the head of a loop.
        const LOOP_HEAD = 1 << 2;
        /// Another entry of the function jumps to this one.
        const JUMPED_TO = 1 << 3;
        /// The entry of a `.part` clone, which the rest of the function may call.
        const PART = 1 << 4;
        /// A call that begins here may leave by a jump to code that has no probes.
        const MAY_TAIL_CALL = 1 << 5;
    }
}
