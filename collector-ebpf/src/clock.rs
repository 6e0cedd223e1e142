//! The clocks. Those for waits are on the scale of `CLOCK_MONOTONIC`.

use aya_ebpf::{helpers::generated, macros::map, maps::Array};
use collector_common::Nanos;

use crate::{kernel::constant, maps::borrow};

/// What to add to the jiffies' time to reach the monotonic clock, to within a tick.
#[map]
static TICK_BASE: Array<u64> = Array::with_max_entries(1, 0);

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
    let Some(base) = borrow(TICK_BASE.get_ptr_mut(0)) else {
        return fine();
    };
    if *base == 0 {
        *base = fine().0.wrapping_sub(time);
    }
    Nanos(time.wrapping_add(*base))
}
