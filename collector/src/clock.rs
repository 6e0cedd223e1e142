//! The kernel's clocks, as the probes read them.

use std::time::Duration;

use collector_common::Nanos;
use nix::time::ClockId;

fn nanos(time: nix::Result<nix::sys::time::TimeSpec>) -> Nanos {
    Nanos(time.map_or(0, |time| Duration::from(time).as_nanos() as u64))
}

pub fn now() -> Nanos {
    nanos(ClockId::CLOCK_MONOTONIC.now())
}

/// Advances once a tick.
pub fn coarse_now() -> Nanos {
    nanos(ClockId::CLOCK_MONOTONIC_COARSE.now())
}

pub fn tick() -> Nanos {
    nanos(ClockId::CLOCK_MONOTONIC_COARSE.res())
}

pub fn thread_cpu() -> Nanos {
    nanos(ClockId::CLOCK_THREAD_CPUTIME_ID.now())
}

pub fn process_cpu() -> Nanos {
    nanos(ClockId::CLOCK_PROCESS_CPUTIME_ID.now())
}
