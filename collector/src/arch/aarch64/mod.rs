//! arm64.

mod decode;
#[cfg(test)]
mod tests;
mod unlock;

use gimli::{AArch64 as Dwarf, Register};

pub use self::{decode::Decoded, unlock::unlock_points};

pub static OBJECT: &[u8] = include_bytes!("../../../ebpf/probes-aarch64.o");

/// Before it the JIT compiler lacks atomic operations, or a softirq runs on the task's own stack.
pub const OLDEST_KERNEL: (u32, u32) = (6, 1);

/// `svc #0`. A 32-bit program has another encoding.
pub const SYSTEM_CALL: &[u8] = &0xd400_0001_u32.to_le_bytes();

/// `brk #5`, which the kernel writes over a probed instruction.
pub const BREAKPOINT: &[u8] = &0xd420_00a0_u32.to_le_bytes();

pub const DWARF_VENDOR: gimli::Vendor = gimli::Vendor::AArch64;
pub const SIGNS_RETURN_ADDRESSES: bool = true;

/// DWARF's numbers for the registers that the probes capture.
pub const STACK_POINTER: Register = Dwarf::SP;
pub const FRAME_POINTER: Register = Dwarf::X29;

/// In the order of `SavedRegisters`.
#[rustfmt::skip]
pub const SAVED: [Register; 10] = [
    Dwarf::X19, Dwarf::X20, Dwarf::X21, Dwarf::X22, Dwarf::X23,
    Dwarf::X24, Dwarf::X25, Dwarf::X26, Dwarf::X27, Dwarf::X28,
];

/// glibc's `struct pthread` ends at the thread pointer, and its size varies with the version.
pub const IS_DESCRIPTOR_BELOW_THREAD_POINTER: bool = true;

/// Where that has the thread's id.
pub const PTHREAD_TID: u64 = 0xd0;

/// The bytes that HotSpot's code has pushed beyond its frame for a call, told by the instruction
/// that pops them. It saves a pair of registers around many calls into the JVM.
pub fn pushed_for_call(after_call: impl FnOnce() -> Option<u32>) -> u32 {
    const ADD_16_TO_SP: u32 = 0x9100_43ff;
    /// `ldp x8, x12, [sp], #16`
    const POP_SCRATCH_AND_METHOD: u32 = 0xa8c1_33e8;
    if matches!(after_call(), Some(ADD_16_TO_SP | POP_SCRATCH_AND_METHOD)) { 16 } else { 0 }
}
