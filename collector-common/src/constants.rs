//! What the agent writes into the probes' instructions before it loads them. A global would cost a
//! load from memory at each use.

use bytemuck::{Pod, Zeroable};

use crate::{CpuRingShape, KernelLayout};

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Constants {
    pub layout: KernelLayout,
    pub ring_size: u32,
    pub cpu_rings: CpuRingShape,
    pub page_size: u32,
    /// The width of a user address. Pointer authentication signs a return address in the bits above.
    pub address_bits: u32,
    /// The length of a jiffy.
    pub tick_nanos: u32,
    /// The inode of the agent's pid namespace, or zero if that is the initial one.
    pub pid_namespace: u32,
    /// The BTF ids of `struct file` and `struct pt_regs`, or zeros if the kernel cannot cast a pointer.
    pub file_type: u32,
    pub regs_type: u32,
}

/// A move of this number plus N stands for a move of word N of [`Constants`].
pub const CONSTANT_PLACEHOLDER: u32 = 0x0c05_7000;

/// A load at this offset plus N stands for a load at the offset in word N of [`Constants`].
pub const OFFSET_PLACEHOLDER: u16 = 0x7e00;

/// A 64-bit move of this number stands for a move of the address of [`Shared`](crate::Shared).
pub const SHARED_PLACEHOLDER: u32 = 0x85a2_ed00;

/// The helper number that stands for `bpf_rdonly_cast`.
pub const CAST_PLACEHOLDER: u32 = 0x0ca5_7ca5;
