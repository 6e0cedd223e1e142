//! Wait lengths in buckets that are at most 1/32 wide, so a quantile is at most 3.2% high.

use std::sync::{
    OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use collector_common::Nanos;

use crate::memory::Meter;

const STEP_BITS: u32 = 5;
const STEPS: usize = 1 << STEP_BITS;
const BUCKETS: usize = (64 - STEP_BITS as usize + 1) * STEPS;

#[derive(Debug, Default)]
pub struct Histogram(OnceLock<Box<[AtomicU64]>>);

#[derive(Clone, Copy, Debug)]
pub struct Bucket {
    pub number: usize,
    pub count: u64,
}

impl Bucket {
    pub fn low(&self) -> Nanos {
        edge(self.number)
    }

    /// The first length above the bucket.
    pub fn high(&self) -> Nanos {
        edge(self.number + 1)
    }
}

fn edge(number: usize) -> Nanos {
    let (octave, step) = (number / STEPS, (number % STEPS) as u128);
    let edge = if octave == 0 { step } else { (STEPS as u128 + step) << (octave - 1) };
    Nanos(edge.try_into().unwrap_or(u64::MAX))
}

#[inline]
fn bucket_of(length: Nanos) -> usize {
    let shift = (length.0 | STEPS as u64).ilog2() - STEP_BITS;
    shift as usize * STEPS + (length.0 >> shift) as usize
}

impl Histogram {
    #[inline(always)]
    pub(super) fn record(&self, length: Nanos, meter: &Meter) {
        let counts = self.0.get_or_init(|| {
            meter.allocate(BUCKETS * size_of::<AtomicU64>());
            (0..BUCKETS).map(|_| AtomicU64::new(0)).collect()
        });
        // There is one writer, so no locked instruction is needed.
        let count = &counts[bucket_of(length)];
        count.store(count.load(Relaxed) + 1, Relaxed);
    }

    pub(super) fn clear(&self) {
        self.0.get().into_iter().flatten().for_each(|count| count.store(0, Relaxed));
    }

    /// Those that are not empty.
    pub fn buckets(&self) -> Vec<Bucket> {
        let counts = self.0.get().into_iter().flatten().map(|count| count.load(Relaxed));
        let buckets = counts.enumerate().map(|(number, count)| Bucket { number, count });
        buckets.filter(|bucket| bucket.count > 0).collect()
    }

    /// For each share, in thousandths, the longest length in the first bucket that reaches it.
    pub fn quantiles<const N: usize>(&self, shares: [u64; N]) -> [Option<Nanos>; N] {
        let buckets = self.buckets();
        let total: u64 = buckets.iter().map(|bucket| bucket.count).sum();
        shares.map(|share| {
            let (rank, mut seen) = (total.saturating_mul(share).div_ceil(1000), 0);
            let reached = buckets.iter().find(|bucket| {
                seen += bucket.count;
                seen >= rank
            });
            reached.map(|bucket| Nanos(bucket.high().0 - 1))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..Default::default() })]

        #[test]
        fn quantiles_are_within_a_thirty_second(lengths in vec((0..u64::MAX, 0..64u32), 1..3000)) {
            let mut lengths: Vec<_> = lengths.into_iter().map(|(bits, shift)| bits >> shift).collect();
            let histogram = Histogram::default();
            for &length in &lengths {
                histogram.record(Nanos(length), &Meter::default());
            }
            lengths.sort_unstable();
            let shares = [500, 950, 990, 999];
            for (share, found) in shares.into_iter().zip(histogram.quantiles(shares)) {
                let exact = lengths[(lengths.len() * share as usize).div_ceil(1000) - 1];
                let found = found.unwrap().0;
                prop_assert!(found >= exact && found - exact <= exact / 32, "{found} for {exact}");
            }
        }
    }
}
