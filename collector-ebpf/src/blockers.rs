//! Who ends a wait on a lock, and where threads were already waiting when the agent came.

use core::ffi::c_void;

use aya_ebpf::{helpers::generated, macros::btf_tracepoint, programs::BtfTracePointContext};
use collector_common::Sleeper;

use crate::{
    arch::Regs,
    kernel::{Pointer, current, fresh, offset, pointer_arg},
    maps, slot,
};

/// Runs in the thread that does the waking. That is meaningless for a timeout or a signal, which
/// the agent tells by the wait's result.
#[btf_tracepoint(function = "sched_waking")]
fn sched_waking(context: BtfTracePointContext) -> i32 {
    if let Some(slot) = slot::find(pointer_arg(&context, 0).read(offset!(task_tid)))
        && slot.waiting != 0
    {
        slot.wait.waker = current().1;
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
    let plain = Pointer((&raw const context.task) as u64).follow(0);
    if maps::is_traced(plain.read(offset!(task_pid))) {
        // SAFETY: the kernel passed the task and the file, and the length is the record's.
        unsafe {
            let registers = Regs::new(generated::bpf_task_pt_regs(task.cast()) as _).frame();
            let sleeper = Sleeper { tid: plain.read(offset!(task_tid)), padding: 0, registers };
            let (data, len) = ((&raw const sleeper).cast(), size_of::<Sleeper>() as u32);
            generated::bpf_seq_write(fresh(context.meta).cast(), data, len);
        }
    }
    0
}
