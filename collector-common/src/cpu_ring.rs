//! A ring for each CPU, which takes the most common sleeps past the lock of the main ring.
//!
//! Only `sched_switch` on that CPU writes to it, with interrupts off. One array holds the positions of
//! all rings, and another their entries, ring after ring.

use bytemuck::{Pod, Zeroable};

use crate::{CACHE_LINE, FutexSleep};

/// They count entries.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct CpuRingPositions {
    pub producer: u64,
    pub producer_padding: [u8; CACHE_LINE - size_of::<u64>()],
    pub consumer: u64,
    pub consumer_padding: [u8; CACHE_LINE - size_of::<u64>()],
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct CpuRingEntry {
    /// Where the record would have begun in the main ring, and so its place among those records.
    pub main_position: u64,
    pub sleep: FutexSleep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct CpuRingShape {
    pub cpus: u32,
    /// The entries of one ring: a power of two, or zero if there are no such rings.
    pub len: u32,
}

impl CpuRingShape {
    /// Together they are at most a quarter as large as the main ring.
    pub fn new(main_size: u32, cpus: u32) -> Self {
        /// A shorter one would wake the agent too often.
        const SHORTEST: u32 = 128;
        let room = main_size / 4 / size_of::<CpuRingEntry>() as u32 / cpus.max(1);
        Self { cpus, len: if room < SHORTEST { 0 } else { 1 << room.ilog2() } }
    }

    /// Of all rings. A map cannot be empty.
    pub fn entries(self) -> u32 {
        (self.cpus * self.len).max(1)
    }

    #[inline(always)]
    pub fn index(len: u32, cpu: u32, position: u64) -> u32 {
        cpu.wrapping_mul(len) | position as u32 & len.wrapping_sub(1)
    }
}
