//! Tells a woken thread's time in the run queue from the wake-up itself.
//!
//! `sched_waking` fires before the thread is queued. On another CPU that takes an interrupt, and
//! some microseconds in a virtual machine, during which the thread waits for no other.

use collector_common::{Accounting, Nanos, State};

use crate::{kernel::offset, task::Task};

#[inline(always)]
pub fn falls_asleep(accounting: &mut Accounting, task: Task) {
    if offset!(task_run_delay) != 0 {
        accounting.run_delay = Nanos(task.0.load(offset!(task_run_delay)));
    }
}

/// For how long the kernel has had the thread in its queues since it slept, if it keeps that.
#[inline(always)]
pub fn time_queued(accounting: &Accounting, task: Task) -> Option<Nanos> {
    if offset!(task_run_delay) == 0 || offset!(task_queue) == 0 || offset!(queue_cpu) == 0 {
        return None;
    }
    let since = Some(Nanos(task.0.load(offset!(task_last_queued)))).filter(|it| it.0 != 0)?;
    let cpu = task.0.follow(offset!(task_queue))?.follow(offset!(queue_cpu))?;
    let now = Nanos(cpu.load(offset!(cpu_clock)));
    // A migration adds the time in the last queue to `run_delay`.
    let earlier = time_queued_before_running(accounting, task)?;
    Some(Nanos(earlier.0.wrapping_add(now.since(since).0)))
}

/// As [`time_queued`], for a thread that has got its CPU meanwhile.
#[inline(always)]
pub fn time_queued_before_running(accounting: &Accounting, task: Task) -> Option<Nanos> {
    (offset!(task_run_delay) != 0)
        .then(|| Nanos(task.0.load(offset!(task_run_delay))).since(accounting.run_delay))
}

/// The CPU time that the kernel has charged to the thread, and that we have not. When a wake-up ends
/// a CPU's idling, the kernel charges from the enqueue and not from the switch.
#[inline(always)]
pub fn uncounted_runtime(accounting: &Accounting, task: Task) -> Nanos {
    let charged = Nanos(task.0.load(offset!(task_runtime))).since(accounting.first_runtime);
    charged.since(accounting.times.of(State::RUNNING))
}
