//! x86-64, where a call pushes its return address.

pub const HAS_LINK_REGISTER: bool = false;

/// The bytes below the stack pointer that a copy of the stack takes in.
pub const BELOW_STACK_POINTER: u64 = 0;

/// The callee-saved registers other than the frame pointer: rbx, and r12 to r15.
pub type SavedRegisters = [u64; 5];

/// Where glibc's `struct pthread` has the value of its first key.
pub const FIRST_KEY: u64 = 0x318;

/// How far below its frame pointer a frame of HotSpot's interpreter has its place in the bytecode.
pub const INTERPRETER_BYTECODE: u64 = 64;

/// The width of [`pack_slots`]' result.
pub const SLOT_BITS: u32 = 8;

/// Both count words below the CFA, and zero says that the register is not saved.
pub const fn pack_slots(return_address: u64, frame_pointer: u64) -> Option<u64> {
    if return_address == 1 { Some(frame_pointer) } else { None }
}

#[inline(always)]
pub const fn unpack_slots(bits: u64) -> (u64, u64) {
    (1, bits)
}
