//! What a uprobe is told of the place where it sits.

use bytemuck::{Pod, Zeroable};

use crate::{Class, Op};

/// For a function of the C library.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct LibraryCookie {
    /// The function's family.
    pub class: Class,
    pub op: Op,
    /// A call in which this argument is null comes from another probed function.
    pub timeout: u8,
    /// Not glibc, so the layout of its locks is not known.
    pub foreign: u8,
    /// So does a call that returns to within this many [`REACH_UNIT`]s before or after the probe.
    pub reach: [u16; 2],
}

pub const REACH_UNIT: u64 = 64;

/// For a function that the user has named.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct SpanCookie {
    /// Which `--instrument`.
    pub number: u32,
    pub exit: u8,
    /// Argument numbers.
    pub object: u8,
    pub text: u8,
    pub padding: u8,
}
