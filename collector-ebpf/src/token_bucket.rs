//! Tells when something happens so often that it should be sampled.

use collector_common::Nanos;

/// Holds the time at which it will be full again. Refusals take tokens too, up to 100 ms of them. So it
/// refuses all while the rate is too high, and does not favour what follows a pause.
#[repr(transparent)]
pub struct TokenBucket<const PER_SECOND: u64, const BURST: u64>(Nanos);

impl<const PER_SECOND: u64, const BURST: u64> TokenBucket<PER_SECOND, BURST> {
    const INTERVAL: u64 = 1_000_000_000 / PER_SECOND;
    const EMPTY: u64 = BURST * Self::INTERVAL;
    const LINGER: u64 = 100_000_000;

    #[inline(always)]
    pub fn is_empty(&self, now: Nanos) -> bool {
        self.0.since(now).0 >= Self::EMPTY
    }

    #[inline(always)]
    pub fn take(&mut self, now: Nanos) -> bool {
        let debt = self.0.since(now).0;
        self.0 = Nanos(now.0 + (debt + Self::INTERVAL).min(Self::EMPTY + Self::LINGER));
        debt < Self::EMPTY
    }
}
