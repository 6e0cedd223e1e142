//! The clocks, and which waits use which.

use std::hint::black_box;

use anyhow::Context as _;
use collector_common::Nanos;

use super::{
    Relation,
    Type::{Integer, Name},
    declare::Table,
};
use crate::{
    clock,
    instrument::{Change, Timer, TimerUser},
    store::Edit,
};

const SECOND: u64 = 1_000_000_000;

pub fn relations() -> Vec<Relation> {
    let setup =
        Table::of(|store| TimerUser::ALL.map(|it| (it, store.setup.load().timer(it))).into())
            .column("NAME", Name, |(user, _)| user.name())
            .about("`idle` times the wait/idle instruments, and `wait` all the others")
            .column("TIMER_NAME", Name, |(_, timer)| timer.name())
            .writable()
            .about("NANOSECOND or TICK")
            .editor(|&(user, _), assigned| {
                let Some(name) = assigned.map_or(Ok(None), |it| it.text("TIMER_NAME"))? else {
                    return Ok(None);
                };
                let timer = Timer::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(&name));
                let timer = timer.with_context(|| {
                    format!(
                        "a probe cannot use the timer '{name}'; TIMER_NAME takes NANOSECOND or TICK"
                    )
                })?;
                Ok(Some(Edit::Setup(Change::Timer(user, timer))))
            })
            .named("setup_timers", "Which clock times the waits");

    let performance = Table::of(|_| {
        vec![
            ("CYCLE", None),
            (Timer::Nanosecond.name(), Some(measure(clock::now, Nanos(1)))),
            ("MICROSECOND", None),
            ("MILLISECOND", None),
            (Timer::Tick.name(), Some(measure(clock::coarse_now, clock::tick()))),
        ]
    })
    .column("TIMER_NAME", Name, |(name, _)| *name)
    .column("TIMER_FREQUENCY", Integer, |(_, it)| it.map(|it| it.frequency))
    .about("Units a second; NULL for a timer that a probe cannot use")
    .column("TIMER_RESOLUTION", Integer, |(_, it)| it.and_then(|it| it.resolution))
    .about("The smallest step seen, in those units")
    .column("TIMER_OVERHEAD", Integer, |(_, it)| it.map(|it| it.overhead))
    .about("CPU cycles for one reading by the agent")
    .named("performance_timers", "The clocks, measured when read");
    vec![setup, performance]
}

#[derive(Clone, Copy)]
struct Measurement {
    frequency: u64,
    resolution: Option<u64>,
    overhead: u64,
}

fn measure(read: fn() -> Nanos, unit: Nanos) -> Measurement {
    const READINGS: u64 = 100;
    let unit = unit.0.max(1);
    let batch = || {
        let before = crate::arch::cycles();
        (0..READINGS).for_each(|_| _ = black_box(read()));
        crate::arch::cycles().wrapping_sub(before).div_ceil(READINGS)
    };
    let step = || {
        let (first, deadline) = (read(), Nanos(clock::now().0 + SECOND / 20));
        loop {
            match read().since(first).0 {
                0 if clock::now() < deadline => {}
                0 => return None,
                step => return Some((step + unit / 2) / unit),
            }
        }
    };
    Measurement {
        frequency: (SECOND + unit / 2) / unit,
        resolution: (0..3).filter_map(|_| step()).min(),
        overhead: (0..10).map(|_| batch()).min().unwrap_or(0),
    }
}
