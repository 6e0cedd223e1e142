//! Measures the agent's own work.

use std::sync::atomic::Ordering::Relaxed;

use collector_common::Nanos;

use crate::{clock, store::Cost};

const WINDOW: Nanos = Nanos(1_000_000_000);

#[derive(Default)]
pub struct CostMeter {
    pub events: u64,
    ring_used: u64,
    /// When the window began, and the count of events then.
    window: (Nanos, u64),
}

impl CostMeter {
    pub fn see_ring(&mut self, used: u64) {
        self.ring_used = self.ring_used.max(used);
    }

    pub fn publish(&mut self, cost: &Cost, now: Nanos) {
        cost.events.store(self.events, Relaxed);
        cost.ring_peak.fetch_max(self.ring_used, Relaxed);
        cost.drain_cpu.store(clock::thread_cpu().0, Relaxed);
        cost.process_cpu.store(clock::process_cpu().0, Relaxed);
        if self.window.0 == Nanos(0) {
            self.window.0 = now;
        }
        let (span, events) = (now.since(self.window.0), self.events - self.window.1);
        if span >= WINDOW {
            cost.events_per_second.store((events as f64 * 1e9 / span.0 as f64) as u64, Relaxed);
            cost.ring_used.store(std::mem::take(&mut self.ring_used), Relaxed);
            self.window = (now, self.events);
        }
    }
}
