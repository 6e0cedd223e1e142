//! The clocks. Those for waits are on the scale of `CLOCK_MONOTONIC`.

use aya_ebpf::helpers::generated;
use collector_common::Nanos;

use crate::{kernel::constant, maps::Global};

/// What to add to the jiffies' time to reach the monotonic clock, to within a tick.
static TICK_BASE: Global<u64> = Global::zeroed();

#[inline(always)]
pub fn now(coarse: bool) -> Nanos {
    if coarse { tick() } else { fine() }
}

#[inline(always)]
pub fn fine() -> Nanos {
    // SAFETY: the helper has no preconditions.
    Nanos(unsafe { generated::bpf_ktime_get_ns() })
}

/// The scale of a task's birth, which counts the time in suspend too.
#[inline(always)]
pub fn since_boot() -> Nanos {
    // SAFETY: the helper has no preconditions.
    Nanos(unsafe { generated::bpf_ktime_get_boot_ns() })
}

/// Tracing programs may not call `bpf_ktime_get_coarse_ns`, but jiffies advance with it.
#[inline(never)]
fn tick() -> Nanos {
    // SAFETY: the helper has no preconditions.
    let time = unsafe { generated::bpf_jiffies64() }.wrapping_mul(constant!(tick_nanos).into());
    let base = TICK_BASE.get();
    if *base == 0 {
        *base = fine().0.wrapping_sub(time);
    }
    Nanos(time.wrapping_add(*base))
}
