//! Tells a woken thread's time in the run queue from the wake-up itself.
//!
//! `sched_waking` fires before the thread is queued. On another CPU that takes an interrupt, and
//! some microseconds in a virtual machine, during which the thread waits for no other.

use collector_common::{Accounting, Nanos, State};

use crate::{
    kernel::{field, offset},
    task::Task,
};

#[inline(always)]
pub fn falls_asleep(accounting: &mut Accounting, task: Task) {
    if offset!(task_run_delay) != 0 {
        accounting.run_delay = Nanos(task.0.load(field!(task_run_delay)));
    }
}

/// Longer than any wait. No `Option`: the verifier refuses the undefined payload of a `None`.
pub const UNKNOWN: Nanos = Nanos(i64::MAX as u64);

/// Whether the kernel has what [`time_queued`] needs.
#[inline(always)]
pub fn is_timed() -> bool {
    offset!(task_run_delay) != 0 && offset!(task_queue) != 0 && offset!(queue_cpu) != 0
}

/// For how long the kernel has had the thread in its queues since it slept, or [`UNKNOWN`].
#[inline(always)]
pub fn time_queued(accounting: &Accounting, task: Task) -> Nanos {
    if !is_timed() {
        return UNKNOWN;
    }
    let since = Nanos(task.0.load(field!(task_last_queued)));
    let cpu = task.0.follow(field!(task_queue)).and_then(|it| it.follow(field!(queue_cpu)));
    let Some(cpu) = cpu.filter(|_| since != Nanos(0)) else { return UNKNOWN };
    // A migration adds the time in the last queue to `run_delay`.
    let earlier = time_queued_before_running(accounting, task);
    Nanos(earlier.0.wrapping_add(Nanos(cpu.load(field!(cpu_clock))).since(since).0))
}

/// As [`time_queued`], for a thread that has got its CPU meanwhile.
#[inline(always)]
pub fn time_queued_before_running(accounting: &Accounting, task: Task) -> Nanos {
    if offset!(task_run_delay) == 0 {
        return UNKNOWN;
    }
    Nanos(task.0.load(field!(task_run_delay))).since(accounting.run_delay)
}

/// The CPU time that the kernel has charged to the thread, and that we have not. When a wake-up ends
/// a CPU's idling, the kernel charges from the enqueue and not from the switch.
#[inline(always)]
pub fn uncounted_runtime(accounting: &Accounting, task: Task) -> Nanos {
    let charged = Nanos(task.0.load(field!(task_runtime))).since(accounting.first_runtime);
    charged.since(accounting.times.of(State::RUNNING))
}
