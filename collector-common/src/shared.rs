//! The memory that both the probes and the agent address directly.
//!
//! It is the one value of an array, so a probe reaches it with no look-up. The agent maps it: while
//! the agent is preempted in a call on a map, the kernel skips the probes that go through perf.

use bytemuck::{Pod, Zeroable};

use crate::{CACHE_LINE, Control, Loss, QuickContention, QuickSlot, UNWIND_RULES, WakerName};

/// A bit for each pid that Linux can give.
pub const TARGET_WORDS: u32 = (1 << 22) / u64::BITS;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Shared {
    pub control: Control,
    /// So that the slots begin on cache lines.
    pub padding: [u8; CACHE_LINE - size_of::<Control>() % CACHE_LINE],
    pub targets: [u64; TARGET_WORDS as usize],
    pub quick_slots: [QuickSlot; QuickSlot::COUNT as usize],
    pub contention: [QuickContention; QuickContention::COUNT as usize],
    /// Each is an [`UnwindRule`](crate::UnwindRule).
    pub unwind_cache: [u64; UNWIND_RULES as usize],
    pub waker_names: [WakerName; WakerName::COUNT as usize],
    pub losses: [u64; Loss::ALL.len()],
}
