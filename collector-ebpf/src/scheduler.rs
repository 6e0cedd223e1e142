//! `sched_switch` and `sched_waking`: move each traced thread from state to state.

use aya_ebpf::{EbpfContext as _, macros::btf_tracepoint, programs::BtfTracePointContext};
use collector_common::{Accounting, Nanos, SHORTEST_CONTENTION, Slot, State, Waiting};

use crate::{
    accounting, clock, contenders,
    kernel::{barrier, field, opaque, put, typed_arg},
    run_queue, sleep, slot,
    targets::is_traced,
    task::Task,
    throttle, wake,
};

#[btf_tracepoint(function = "sched_switch")]
fn sched_switch(context: BtfTracePointContext) -> i32 {
    let (prev, next) = (Task(typed_arg(&context, 1)), Task(typed_arg(&context, 2)));
    let (leaves, arrives) = (is_traced(prev.pid()), is_traced(next.pid()));
    let log = contenders::active_log();
    if !(leaves || arrives || log.is_some()) {
        return 0;
    }
    let now = clock::fine();
    if let Some(log) = log {
        log.add_switch(prev, next, now);
    }
    if leaves {
        switch_out(prev, now, context.arg::<u64>(0) as u8 != 0);
    }
    if arrives {
        switch_in(next, now);
    }
    0
}

/// The thread that leaves is still the current one, so its memory can be read.
#[inline(always)]
fn switch_out(task: Task, now: Nanos, is_preempted: bool) {
    let Some(slot) = slot::find(task.tid()) else { return };
    recover_missed_switch(slot);
    // The kernel's own count, since `__state` can be set for a sleep that preemption forestalls.
    let switches: u64 = task.0.load(field!(task_voluntary_switches));
    let mut sleeps = switches != slot.accounting.voluntary_switches;
    if !accounting::is_started(&slot.accounting) {
        accounting::start(slot, task, State::RUNNING, now);
        sleeps = !is_preempted && task.state() != 0;
    }
    slot.accounting.voluntary_switches = switches;
    slot.accounting.last_runtime = Nanos(task.0.load(field!(task_runtime)));
    let state = if sleeps {
        run_queue::falls_asleep(&mut slot.accounting, task);
        sleep::begin(slot, task, now)
    } else {
        contenders::keep_logging(now);
        throttle::preempted(&mut slot.accounting, task)
    };
    accounting::change(&mut slot.accounting, state, now, |it| {
        it.times.add(State::RUNNING, now.since(it.since));
        it.times.sleeps += u64::from(state.is_asleep());
    });
}

#[inline(always)]
fn switch_in(task: Task, now: Nanos) {
    let Some(slot) = slot::find(task.tid()) else { return };
    if !accounting::is_started(&slot.accounting) {
        return accounting::start(slot, task, State::RUNNING, now);
    }
    let state = slot.accounting.state;
    let in_queue = if state.is_asleep() {
        run_queue::time_queued(&slot.accounting, task)
    } else {
        run_queue::UNKNOWN
    };
    let away = start_running(slot, task, now, in_queue);
    if away.queued >= SHORTEST_CONTENTION {
        contenders::take_wait(task.pid(), now, away.queued);
    }
    if state == State::FIRST_SLEEP {
        accounting::report(slot, task.pid(), task.tid());
    } else if slot.waiting != Waiting::NO && state.is_asleep() {
        sleep::end(slot, Some(task), away.asleep, now);
    }
}

/// For the current thread. Some kernels leave out a switch-in now and then, and count no miss.
/// The whole sleep before it would then pass for time on a CPU.
#[inline(always)]
pub fn recover_missed_switch(slot: &Slot) {
    if slot.accounting.state != State::RUNNING {
        switch_in_late();
        barrier();
    }
}

/// Dates the switch by the CPU time that the kernel has charged since.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn switch_in_late() -> u32 {
    let task = Task::current();
    let Some(slot) = slot::find(task.tid()).filter(|it| accounting::is_started(&it.accounting))
    else {
        return 0;
    };
    let state = slot.accounting.state;
    let ran = Nanos(task.0.load(field!(task_runtime))).since(slot.accounting.last_runtime);
    let arrived = clock::fine().since(ran).max(slot.accounting.since);
    // A later wake-up is for the sleep that the thread is about to begin.
    if slot.accounting.woken_at > arrived {
        slot.accounting.woken_at = Nanos(0);
    }
    let in_queue = if state.is_asleep() {
        run_queue::time_queued_before_running(&slot.accounting, task)
    } else {
        run_queue::UNKNOWN
    };
    let away = start_running(slot, task, arrived, in_queue);
    if slot.waiting != Waiting::NO && state.is_asleep() && state != State::FIRST_SLEEP {
        sleep::end(slot, None, away.asleep, arrived);
    }
    0
}

struct OffCpu {
    asleep: Nanos,
    queued: Nanos,
}

/// Divides the time off a CPU among the states. `in_queue` is the kernel's count since a wake-up.
#[inline(always)]
fn start_running(slot: &mut Slot, task: Task, now: Nanos, in_queue: Nanos) -> OffCpu {
    let (state, since) = (slot.accounting.state, slot.accounting.since);
    if state.is_asleep() && slot.accounting.woken_at == Nanos(0) {
        // The wake-up was left out, and the last sleep's waker must not be blamed for this one.
        put(&mut slot.wake, [0; 2]);
        slot.accounting.woken_at =
            if in_queue == run_queue::UNKNOWN { now } else { now.since(in_queue) };
    } else if slot.accounting.woken_at == Accounting::UNTIMED_WAKE && in_queue == run_queue::UNKNOWN
    {
        slot.accounting.woken_at = now;
    }
    let ready = if state.is_asleep() { slot.accounting.woken_at.at_least(since) } else { since };
    let waited = now.since(ready);
    let throttled = throttle::time_held_back(&mut slot.accounting, task, now).at_most(waited);
    let queued = waited.since(throttled).at_most(in_queue);
    // Only time within the wake-up can be the difference.
    let waking = waited.since(throttled).since(queued);
    let running = run_queue::uncounted_runtime(&slot.accounting, task).at_most(waking);
    let asleep = now.since(since).since(throttled).since(queued).since(running);
    accounting::change(&mut slot.accounting, State::RUNNING, now, |it| {
        it.times.add(State(opaque(state.0.into()) as u8), asleep);
        it.times.add(State::THROTTLED, throttled);
        it.times.add(State::RUNNABLE, queued);
        it.times.add(State::RUNNING, running);
        it.woken_at = Nanos(0);
    });
    OffCpu { asleep, queued }
}

/// Runs in the thread that does the waking, or in an interrupt.
#[btf_tracepoint(function = "sched_waking")]
fn sched_waking(context: BtfTracePointContext) -> i32 {
    let woken = Task(typed_arg(&context, 0));
    if !is_traced(woken.pid()) {
        return 0;
    }
    if wake::record_skipped(woken, context.as_ptr() as u64) {
        return 0;
    }
    // First, since a read of the clock waits for all earlier loads.
    let now = clock::fine();
    if let Some(slot) = slot::find(woken.tid()) {
        slot.accounting.woken_at = now;
        wake::record(slot, woken, now, context.as_ptr() as u64);
    }
    0
}
