//! Which per-CPU scratch memory a program may use.
//!
//! From Linux 7.0 a tracepoint's program can be preempted by another. The kernel never runs one
//! program twice at once on a CPU, so memory is safe if it belongs to one program.

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Scratch(pub u32);

impl Scratch {
    pub const SYS_ENTER: Self = Self(0);
    pub const SYS_EXIT: Self = Self(1);
    pub const EXEC: Self = Self(2);
    pub const SWITCH: Self = Self(3);
    pub const FAULT: Self = Self(4);
    pub const REQUEST: Self = Self(5);
    pub const WAKING: Self = Self(6);
    pub const COUNT: u32 = 7;
}
