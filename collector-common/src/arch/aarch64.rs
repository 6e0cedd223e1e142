//! arm64, where a call leaves its return address in the link register.

pub const HAS_LINK_REGISTER: bool = true;

/// The bytes below the stack pointer that a copy of the stack takes in. Go saves its frame pointer there.
pub const BELOW_STACK_POINTER: u64 = 16;

/// The callee-saved registers other than the frame pointer: x19 to x28.
pub type SavedRegisters = [u64; 10];

/// Where glibc's `struct pthread` has the value of its first key.
pub const FIRST_KEY: u64 = 0x118;

/// How far below its frame pointer a frame of HotSpot's interpreter has its place in the bytecode.
pub const INTERPRETER_BYTECODE: u64 = 72;

/// The width of [`pack_slots`]' result. GCC saves the two registers at the far end of a frame.
pub const SLOT_BITS: u32 = 15;

/// Both count words below the CFA, and zero says that the register is not saved.
pub const fn pack_slots(return_address: u64, frame_pointer: u64) -> Option<u64> {
    let is_pair = frame_pointer == return_address + 1;
    if is_pair || frame_pointer == 0 { Some(return_address << 1 | is_pair as u64) } else { None }
}

#[inline(always)]
pub const fn unpack_slots(bits: u64) -> (u64, u64) {
    (bits >> 1, (bits & 1) * ((bits >> 1) + 1))
}
