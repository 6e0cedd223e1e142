//! x86-64.

mod decode;
mod safety;
#[cfg(test)]
mod tests;
mod unlock;

use gimli::{Register, X86_64 as Dwarf};

pub use self::{decode::Decoded, unlock::unlock_points};

pub static OBJECT: &[u8] = include_bytes!("../../../ebpf/probes-x86_64.o");
pub const OLDEST_KERNEL: (u32, u32) = (5, 15);

/// The instruction of a 64-bit system call. A 32-bit one returns to an `int 0x80`.
pub const SYSTEM_CALL: &[u8] = &[0x0f, 0x05];

/// `int3`, which the kernel writes over the first byte of a probed instruction.
pub const BREAKPOINT: &[u8] = &[0xcc];

pub const DWARF_VENDOR: gimli::Vendor = gimli::Vendor::Default;
pub const SIGNS_RETURN_ADDRESSES: bool = false;

/// DWARF's numbers for the registers that the probes capture.
pub const STACK_POINTER: Register = Dwarf::RSP;
pub const FRAME_POINTER: Register = Dwarf::RBP;

/// In the order of `SavedRegisters`.
pub const SAVED: [Register; 5] = [Dwarf::RBX, Dwarf::R12, Dwarf::R13, Dwarf::R14, Dwarf::R15];

/// The thread pointer is the address of glibc's `struct pthread`.
pub const IS_DESCRIPTOR_BELOW_THREAD_POINTER: bool = false;

/// Where that has the thread's id.
pub const PTHREAD_TID: u64 = 0x2d0;

/// The bytes that HotSpot's code has pushed beyond its frame for a call: none.
pub fn pushed_for_call(_after_call: impl FnOnce() -> Option<u32>) -> u32 {
    0
}
