//! `sys_enter`: begins a wait in the thread's slot, if the system call is one.

use aya_ebpf::{
    macros::{btf_tracepoint, tracepoint},
    programs::{BtfTracePointContext, TracePointContext},
};
use collector_common::{Loss, Pid};

use crate::{
    arch::{Regs, is_32_bit_call},
    decode::{self, Decoded},
    kernel::PASS_ON,
    maps::lose,
    scheduler,
    scratch::Scratch,
    slot,
    targets::is_traced,
    task::Task,
};

#[btf_tracepoint(function = "sys_enter")]
fn sys_enter(context: BtfTracePointContext) -> i32 {
    let task = Task::current();
    let pid = task.pid();
    if is_traced(pid) {
        // SAFETY: the tracepoint's first argument is the caller's registers.
        enter(task, pid, unsafe { Regs::new::<u8>(context.arg(0)) }, context.arg(1));
    }
    0
}

/// The same on `raw_syscalls:sys_enter`, where the kernel keeps preemption off.
#[tracepoint]
fn perf_sys_enter(_: TracePointContext) -> u32 {
    let task = Task::current();
    let pid = task.pid();
    if is_traced(pid) {
        let regs = Regs::of_current(task);
        enter(task, pid, regs, regs.call_number());
    }
    PASS_ON
}

#[inline(always)]
fn enter(task: Task, pid: Pid, regs: Regs, number: u64) -> Option<()> {
    if is_32_bit_call(task, number) {
        lose(Loss::COMPAT_CALL);
        return None;
    }
    let (call, tid) = (decode::row(task, regs, number), task.tid());
    if !call.shape.is_wait() {
        return None;
    }
    let slot = slot::find_or_create(tid)?;
    scheduler::recover_missed_switch(slot);
    slot::prepare(slot, pid, tid, regs, call.class, call.op);
    (decode::arguments(slot, task, regs, call, Scratch::SYS_ENTER)? == Decoded::Enabled)
        .then(|| slot::begin(slot))
}
