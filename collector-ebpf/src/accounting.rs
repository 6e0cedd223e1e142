//! Starts, advances and ends the count of a thread's time in each state.

use aya_ebpf::{
    bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST},
    macros::map,
    maps::HashMap,
};
use collector_common::{
    Accounting, Kind, Loss, Nanos, Pid, Slot, State, ThreadTimes, Tid, Waiting,
};

use crate::{
    arch::store_fence,
    clock,
    kernel::{exchange, field, fresh, put},
    maps::{MAX_TASKS, control, lose},
    ring, run_queue, slot,
    task::Task,
};

#[map]
static FINAL_TIMES: HashMap<Tid, ThreadTimes> =
    HashMap::with_max_entries(MAX_TASKS, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn is_started(accounting: &Accounting) -> bool {
    accounting.started >= control().accounting_since
}

/// Does nothing if the count has started.
#[inline(never)]
pub fn start(slot: &mut Slot, task: Task, state: State, now: Nanos) {
    let accounting = &mut slot.accounting;
    let earlier = fresh(&accounting.started);
    // The task iterator and `sched_switch` may both be here.
    if is_started(accounting) || !exchange(&mut accounting.started.0, earlier.0, now.0) {
        return;
    }
    change(accounting, state, now, |accounting| put(&mut accounting.times, [0; 7]));
    accounting.voluntary_switches = task.0.load(field!(task_voluntary_switches));
    accounting.first_runtime = Nanos(task.0.load(field!(task_runtime)));
    accounting.last_runtime = accounting.first_runtime;
    accounting.queue = 0;
    run_queue::falls_asleep(accounting, task);
    slot.last_seen.uid = task.uid();
    if earlier != Nanos(0) {
        // No probe was there to see that wait end.
        slot.waiting = Waiting::NO;
    }
}

/// For a thread that has just been made.
#[inline(always)]
pub fn start_new(task: Task) {
    // An earlier thread with this id may have ended unseen.
    slot::remove(task.tid());
    if let Some(slot) = slot::find_or_create(task.tid()) {
        start(slot, task, State::RUNNABLE, clock::fine());
    }
}

/// Puts the thread in `state`. `add` accounts for the time up to now.
#[inline(always)]
pub fn change(
    accounting: &mut Accounting,
    state: State,
    now: Nanos,
    add: impl FnOnce(&mut Accounting),
) {
    let odd = accounting.version | 1;
    accounting.version = odd;
    store_fence(&mut accounting.since.0);
    add(accounting);
    (accounting.state, accounting.since) = (state, now);
    store_fence(&mut accounting.since.0);
    accounting.version = odd.wrapping_add(1);
}

/// For a thread that is on a CPU.
#[inline(always)]
fn fill(record: &mut ThreadTimes, slot: &Slot, pid: Pid, tid: Tid) {
    let accounting = &slot.accounting;
    record.wake = slot.wake;
    (record.kind, record.pid, record.tid) = (Kind::THREAD_TIMES, pid, tid);
    (record.started, record.until) = (accounting.started, clock::fine());
    put(
        &mut record.times,
        bytemuck::must_cast_ref::<_, [u64; 7]>(&accounting.times).each_ref().map(fresh),
    );
    record.times.add(State::RUNNING, record.until.since(accounting.since));
}

/// Sends a running thread's times. If they do not fit, the agent reads them from its slot later.
#[inline(never)]
pub fn report(slot: &Slot, pid: Pid, tid: Tid) {
    push(slot, pid, tid, false);
}

#[inline(always)]
fn push(slot: &Slot, pid: Pid, tid: Tid, is_last: bool) -> bool {
    ring::push_in_place(|record: &mut ThreadTimes| {
        fill(record, slot, pid, tid);
        record.is_last = is_last.into();
    })
}

/// Sends the current thread's times before its slot goes. The map is only for a full ring: while
/// the agent is preempted in a call on a map, the kernel skips the probes that go through perf.
#[inline(never)]
pub fn finish(pid: Pid, tid: Tid) {
    let Some(slot) = slot::find(tid) else { return };
    if is_started(&slot.accounting) && !push(slot, pid, tid, true) {
        let mut last = ThreadTimes::default();
        fill(&mut last, slot, pid, tid);
        if FINAL_TIMES.insert(tid, last, BPF_NOEXIST.into()).is_err() {
            lose(Loss::FINAL_TIMES);
        }
    }
}
