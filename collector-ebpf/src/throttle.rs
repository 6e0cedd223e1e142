//! Tells time held back by a CPU quota from time in the run queue.
//!
//! Throttling has no tracepoint. But each cgroup's queue on each CPU (a `cfs_rq`) sums the time for
//! which it was throttled, under either version of cgroups.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use collector_common::{Accounting, Nanos, State, mix};

use crate::{
    kernel::{Typed, field, offset},
    maps::borrow,
    task::Task,
};

/// The last time that a queue was seen to have been throttled.
struct Period {
    queue: u64,
    /// The queue's total after it.
    total: Nanos,
    start: Nanos,
    end: Nanos,
}

const QUEUES: u32 = 128;

#[map]
static PERIODS: PerCpuArray<Period> = PerCpuArray::with_max_entries(QUEUES, 0);

#[inline(always)]
fn queue_of(task: Task) -> Option<Typed> {
    (offset!(queue_throttled_time) != 0).then(|| task.0.follow(field!(task_queue)))?
}

#[inline(always)]
fn is_throttled(queue: Typed) -> bool {
    queue.load::<u32>(field!(queue_throttle_count)) != 0
}

/// With the period that is going on, where the kernel says when that began.
#[inline(always)]
fn total(queue: Typed) -> Nanos {
    let ended: u64 = queue.load(field!(queue_throttled_time));
    if offset!(queue_throttled_since) == 0 {
        return Nanos(ended);
    }
    let since: u64 = queue.load(field!(queue_throttled_since));
    if since == 0 {
        return Nanos(ended);
    }
    let now = queue.follow(field!(queue_cpu)).map_or(0, |cpu| cpu.load(field!(cpu_clock)));
    Nanos(ended + Nanos(now).since(Nanos(since)).0)
}

#[inline(always)]
fn address_of_queue(task: Task) -> u64 {
    task.0.plain().word(offset!(task_queue))
}

/// For a thread that leaves its CPU while runnable. Returns the state that it seems to be in.
#[inline(always)]
pub fn preempted(accounting: &mut Accounting, task: Task) -> State {
    let Some(queue) = queue_of(task) else { return State::RUNNABLE };
    (accounting.queue, accounting.queue_throttled) = (address_of_queue(task), total(queue));
    if is_throttled(queue) { State::THROTTLED } else { State::RUNNABLE }
}

/// For a thread that gets a CPU: how much of its wait for one was throttled.
#[inline(always)]
pub fn time_held_back(accounting: &mut Accounting, task: Task, now: Nanos) -> Nanos {
    let preempted_on = core::mem::take(&mut accounting.queue);
    let total = queue_of(task).map_or(Nanos(0), total);
    if total == Nanos(0) {
        total
    } else {
        time_in_periods(accounting, task, preempted_on, total, now)
    }
}

/// Out of line, since most queues have never been throttled.
#[inline(never)]
fn time_in_periods(
    accounting: &Accounting,
    task: Task,
    preempted_on: u64,
    total: Nanos,
    now: Nanos,
) -> Nanos {
    let queue = address_of_queue(task);
    let Some(last) = borrow(PERIODS.get_ptr_mut(mix(0, queue) as u32 % QUEUES)) else {
        return Nanos(0);
    };
    if last.queue != queue {
        (last.queue, last.start, last.end) = (queue, now, Nanos(0));
    } else if total > last.total {
        // This is the first traced thread to run since, so the period has only just ended.
        (last.start, last.end) = (now.since(total.since(last.total)), now);
    }
    last.total = total;
    if preempted_on == queue {
        return total.since(accounting.queue_throttled);
    }
    // It was woken or has migrated, at which time its queue was not known.
    last.end.since(last.start.max(accounting.woken_at).max(accounting.since))
}
