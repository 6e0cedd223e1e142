//! All that the agent knows of x86-64.

pub mod calls;
pub mod code;
pub mod ifunc;
pub mod unlock;
pub mod uprobe;

pub const NAME: &str = "x86_64";
pub const PAGE_SIZE: usize = 4096;

/// The instruction of a 64-bit system call. A 32-bit one returns to an `int 0x80`.
pub const SYSTEM_CALL: [u8; 2] = [0x0f, 0x05];

/// `int3`, which the kernel writes over the first byte of a probed instruction.
pub const BREAKPOINT: u8 = 0xcc;

/// DWARF's numbers for the registers that the probes capture.
pub const STACK_POINTER: gimli::Register = gimli::X86_64::RSP;
pub const FRAME_POINTER: gimli::Register = gimli::X86_64::RBP;

/// In the order of `SavedRegisters`.
pub const SAVED: [gimli::Register; 5] = {
    use gimli::X86_64 as Dwarf;
    [Dwarf::RBX, Dwarf::R12, Dwarf::R13, Dwarf::R14, Dwarf::R15]
};

/// Where glibc's `struct pthread` has the thread's id.
pub const PTHREAD_TID: u64 = 0x2d0;

/// The CPU's cycle counter.
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, which touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}
