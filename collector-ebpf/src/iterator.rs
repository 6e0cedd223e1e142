//! The task iterator. It lists every thread for the agent, and starts the count of each traced one.

use core::ffi::c_void;

use aya_ebpf::helpers::generated;
use collector_common::{CallNumber, ListedThread, Shape, State};

use crate::{
    accounting,
    arch::{Regs, resumed_call},
    clock,
    kernel::{Typed, fresh, offset},
    maps, sleep, slot,
    targets::is_traced,
    task::Task,
};

/// `struct bpf_iter__task`, whose `meta` begins with the file to write to.
#[repr(C)]
struct TaskIterator {
    meta: &'static *mut c_void,
    task: *mut c_void,
}

/// Lists what `/proc` does not show of each thread: its frame pointer, and the futex of its join.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task")]
fn list_threads(context: &TaskIterator) -> i32 {
    let task = fresh(&context.task);
    if task.is_null() {
        return 0;
    }
    // SAFETY: the kernel passed a task.
    let task = Task(unsafe { Typed::new(task.cast()) });
    if is_traced(task.pid()) {
        start_counting(task);
    }
    let regs = Regs::of(task);
    let is_restarted = maps::call(regs.call_number()).shape == Shape::RESTART;
    let call = if is_restarted { resumed_call(task, regs) } else { regs.call_number() };
    let thread = ListedThread {
        pid: task.pid(),
        tid: task.tid(),
        identity: task.identity(),
        user_ids: task.user_ids(),
        registers: regs.frame(),
        saved: regs.saved(),
        call: CallNumber(call as u16),
        is_stopped: task.is_stopped().into(),
        padding: [0; _],
    };
    let (data, len) = ((&raw const thread).cast(), size_of::<ListedThread>() as u32);
    // SAFETY: the kernel passed the file, and the length is the record's.
    unsafe { generated::bpf_seq_write(fresh(context.meta).cast(), data, len) };
    0
}

#[inline(always)]
fn start_counting(task: Task) {
    if task.is_exiting() {
        return;
    }
    let is_new = slot::find(task.tid()).is_none();
    let Some(slot) = slot::find_or_create(task.tid()) else { return };
    // `__state` comes first: a thread that has just left its CPU is still marked as on it.
    let state = if task.state() != 0 {
        sleep::state_of_worker(task, Regs::of(task)).unwrap_or(State::FIRST_SLEEP)
    } else if offset!(task_on_cpu) != 0 && task.0.plain().read::<u8>(offset!(task_on_cpu)) != 0 {
        State::RUNNING
    } else {
        State::RUNNABLE
    };
    accounting::start(slot, task, state, clock::fine());
    // Its exit may have passed the probe that frees slots meanwhile.
    if is_new && task.is_exiting() {
        slot::remove(task.tid());
    }
}
