//! The attach cookie of a uprobe on a function of the C library: `--uprobes`.

use bytemuck::{Pod, Zeroable};

use crate::{Class, Op, flags};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct LibraryCookie {
    /// The function's family.
    pub class: Class,
    pub op: Op,
    pub operands: LibraryOperands,
    pub flags: LibraryFlags,
    /// A call that returns to within this many [`REACH_UNIT`]s before or after the probe comes from
    /// another probed function.
    pub reach: [u16; 2],
}

/// Two numbers in one byte, since a cookie has only eight.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct LibraryOperands(u8);

impl LibraryOperands {
    /// See [`Self::object`].
    pub const ARGUMENTS: u8 = 6;

    pub const fn new(timeout: u8, object: u8) -> Self {
        Self(timeout << 4 | object)
    }

    /// A call in which this argument is null comes from another probed function.
    #[inline(always)]
    pub const fn timeout(self) -> u8 {
        self.0 >> 4
    }

    /// The register that holds the object: one of the arguments, or after those one of the
    /// [`SavedRegisters`](crate::SavedRegisters).
    #[inline(always)]
    pub const fn object(self) -> u8 {
        self.0 & 0xf
    }
}

flags! {
    LibraryFlags {
        /// The layout of its locks is not known.
        const NOT_GLIBC = 1;
        /// The probe sits at or after the store that frees the mutex.
        const AT_RELEASE = 1 << 1;
        /// A condition wait runs this code too, when it gives up its mutex.
        const SHARED_WITH_COND = 1 << 2;
    }
}

pub const REACH_UNIT: u64 = 64;
