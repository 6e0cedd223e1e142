//! What the agent itself costs.

use std::sync::atomic::AtomicU64;

/// Written by the thread that drains the ring.
#[derive(Debug, Default)]
pub struct Cost {
    /// Records taken from the ring.
    pub events: AtomicU64,
    /// Over the last second or so.
    pub events_per_second: AtomicU64,
    /// The most bytes that the ring held in that time, and ever.
    pub ring_used: AtomicU64,
    pub ring_peak: AtomicU64,
    /// Nanoseconds of CPU time, of that thread and of the whole process.
    pub drain_cpu: AtomicU64,
    pub process_cpu: AtomicU64,
}
