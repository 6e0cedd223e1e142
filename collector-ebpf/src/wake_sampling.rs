//! Which wakers have their stacks walked, when only the scheduler is traced.
//!
//! Each CPU walks all of them up to a rate. Beyond it a wake-up is picked with a chance in proportion
//! to its sleep, so the samples show where the time went, and no long sleep is passed over.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use collector_common::{Nanos, mix};

use crate::maps::borrow;

/// A token bucket: 100 walks a second, in bursts of up to 1,000.
const INTERVAL: Nanos = Nanos(10_000_000);
const BURST: Nanos = Nanos(1000 * INTERVAL.0);

const LONG_SLEEP: Nanos = Nanos(10_000_000);

/// One walk for about this much of the shorter sleeps. The walk delays the wake-up, and so whatever
/// waits for a lock's next holder.
const PERIOD: Nanos = Nanos(50_000_000);
const MOST_SKIPPED: u64 = 63;

/// When the bucket will be full again.
#[map]
static REFILLED_AT: PerCpuArray<Nanos> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn take_token(now: Nanos) -> bool {
    let refilled_at = borrow(REFILLED_AT.get_ptr_mut(0)).filter(|it| it.since(now) < BURST);
    refilled_at.map(|it| *it = Nanos((*it).max(now).0 + INTERVAL.0)).is_some()
}

/// `None` if this wake-up is skipped. Otherwise, for how many skipped ones it stands.
#[inline(always)]
pub fn pick(now: Nanos, slept: Nanos, is_idle: bool) -> Option<u8> {
    if slept >= LONG_SLEEP || take_token(now) {
        return Some(0);
    } else if is_idle {
        // No finding names the place that handed out work.
        return None;
    }
    let skipped = (PERIOD.0 / (slept.0 | 1)).saturating_sub(1).min(MOST_SKIPPED);
    let random = mix(slept.0, now.0) >> u32::BITS;
    random.is_multiple_of(skipped + 1).then_some(skipped as u8)
}
