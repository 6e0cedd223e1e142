//! How much memory the targets' symbols, unwind tables and lines may take.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::memory::Meter;

pub struct MemoryBudget {
    pub(super) meter: Arc<Meter>,
    limit: u64,
    /// Read for a table that is not yet whole, and so not yet metered.
    pending: AtomicU64,
    on_loss: Box<dyn Fn() + Send + Sync>,
}

impl MemoryBudget {
    pub fn new(meter: Arc<Meter>, limit: u64, on_loss: impl Fn() + Send + Sync + 'static) -> Self {
        Self { meter, limit, pending: AtomicU64::new(0), on_loss: Box::new(on_loss) }
    }

    /// False, and a loss, if there is no room for that much more.
    pub(super) fn take(&self, bytes: u64) -> bool {
        let used = self.meter.bytes.current() + self.pending.load(Relaxed);
        let fits = used.saturating_add(bytes) <= self.limit;
        if fits {
            self.pending.fetch_add(bytes, Relaxed);
        } else {
            self.lose();
        }
        fits
    }

    /// Of all that was read, `bytes` are kept.
    pub(super) fn keep(&self, bytes: usize) {
        self.meter.allocate(bytes);
        self.pending.store(0, Relaxed);
    }

    /// Nothing of what was read is kept.
    pub(super) fn release(&self) {
        self.pending.store(0, Relaxed);
    }

    pub(super) fn lose(&self) {
        (self.on_loss)();
    }
}
