//! Who ends a wait on a lock, and where threads were already waiting when the agent came.

use core::ffi::c_void;

use aya_ebpf::{helpers::generated, macros::btf_tracepoint, programs::BtfTracePointContext};
use collector_common::Sleeper;

use crate::{
    arch::Regs,
    kernel::{Typed, fresh, typed_arg},
    slot,
    targets::is_traced,
    task::Task,
};

/// Runs in the thread that does the waking. That is meaningless for a timeout or a signal, which
/// the agent tells by the wait's result.
#[btf_tracepoint(function = "sched_waking")]
fn sched_waking(context: BtfTracePointContext) -> i32 {
    let woken = Task(typed_arg(&context, 0));
    if is_traced(woken.pid())
        && let Some(slot) = slot::find(woken.tid())
        && slot.waiting != 0
    {
        slot.wait.waker = Task::current().tid();
    }
    0
}

/// `struct bpf_iter__task`, whose `meta` begins with the file to write to.
#[repr(C)]
struct TaskIterator {
    meta: &'static *mut c_void,
    task: *mut c_void,
}

/// `/proc` shows a sleeping thread's stack and instruction pointers, but not its frame pointer.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task")]
fn sleepers(context: &TaskIterator) -> i32 {
    let task = fresh(&context.task);
    if task.is_null() {
        return 0;
    }
    // SAFETY: the kernel passed a task.
    let task = Task(unsafe { Typed::new(task.cast()) });
    let pid = task.pid();
    if is_traced(pid) {
        let (identity, registers) = (task.identity(), Regs::of(task).frame());
        let sleeper = Sleeper { pid, tid: task.tid(), identity, registers };
        let (data, len) = ((&raw const sleeper).cast(), size_of::<Sleeper>() as u32);
        // SAFETY: the kernel passed the file, and the length is the record's.
        unsafe { generated::bpf_seq_write(fresh(context.meta).cast(), data, len) };
    }
    0
}
