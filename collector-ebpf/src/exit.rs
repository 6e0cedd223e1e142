//! `sys_exit`: finishes the wait in the thread's slot, and pushes it into the ring.

use aya_ebpf::{
    macros::{btf_tracepoint, tracepoint},
    programs::{BtfTracePointContext, TracePointContext},
};
use collector_common::{Call, ClassSet, Nanos, Op, Shape, Slot, WaitFlags, Waiting, creates};

use crate::{
    arch::{Regs, is_32_bit_call},
    bytes,
    decode::{fcntl_again, name_by_path},
    kernel::{PASS_ON, read_user},
    lifecycle, maps,
    object::Object,
    scheduler,
    scratch::Scratch,
    slot,
    targets::is_traced,
    task::Task,
    task_record, waits,
};

#[btf_tracepoint(function = "sys_exit")]
fn sys_exit(context: BtfTracePointContext) -> i32 {
    let task = Task::current();
    if is_traced(task.pid()) {
        // SAFETY: the tracepoint's first argument is the caller's registers.
        leave(task, unsafe { Regs::new::<u8>(context.arg(0)) }, context.arg(1));
    }
    0
}

/// The same on `raw_syscalls:sys_exit`, where the kernel keeps preemption off.
#[tracepoint]
fn perf_sys_exit(_: TracePointContext) -> u32 {
    let task = Task::current();
    if is_traced(task.pid()) {
        let regs = Regs::of_current(task);
        leave(task, regs, regs.result());
    }
    PASS_ON
}

#[inline(always)]
fn leave(task: Task, regs: Regs, result: i64) {
    let call = maps::call(regs.call_number());
    match call.shape {
        Shape::IGNORED => {}
        Shape::MMAP | Shape::SETUID if result < 0 || is_32_bit_call(task, 0) => {}
        Shape::MMAP => lifecycle::mapped(task, regs, result as u64),
        Shape::SETUID => task_record::changed_user(),
        _ => _ = finish(task, regs, call, result),
    }
}

#[inline(always)]
fn finish(task: Task, regs: Regs, call: Call, result: i64) -> Option<()> {
    let slot = slot::find(task.tid())?;
    scheduler::recover_missed_switch(slot);
    if slot.waiting != Waiting::IN_CALL {
        return None;
    }
    slot.wait.end = slot::stamp(slot);
    slot.waiting = Waiting::NO;
    let (now, then) = (regs.frame(), &slot.wait.registers);
    if now.ip != then.ip || now.sp != then.sp || !maps::control().sees_exit_of(&slot.wait) {
        // No probe ran on that wait's exit, nor on this call's entry.
        return None;
    }
    slot.wait.result = result;
    if !slot.wait.class.is_synch() {
        bytes::count(&mut slot.wait, regs, call);
    }

    let op = slot.wait.op;
    if call.shape.opens() {
        // On entry its page may not have been resident.
        if call.shape == Shape::OPEN_HOW && creates(read_user(regs.arg(call.second)).0) {
            slot.wait.op = Op::CREATE;
        }
        opened(slot)?;
    } else if call.shape == Shape::PATH {
        if result >= 0 {
            name_by_path(slot, regs, call.first, Scratch::SYS_EXIT);
        }
    } else if call.shape == Shape::FCNTL && (op == Op::LOCK || op == Op::TRY_LOCK) {
        slot.wait.op = fcntl_again(regs)?;
        slot.wait.flags.set(WaitFlags::RELEASE, slot.wait.op == Op::UNLOCK);
    } else if slot.wait.fd >= 0 && may_have_new_name(slot) {
        rename(slot);
    }
    if slot.wait.blocked == Nanos(0) && slot.config.sleeps_only.contains(slot.wait.class) {
        return None;
    }
    let plain = matches!(call.shape, Shape::DESCRIPTOR | Shape::PLAIN | Shape::OPEN);
    push(slot, plain);
    Some(())
}

#[inline(always)]
fn push(slot: &mut Slot, plain: bool) {
    let long = slot.wait.end.since(slot.wait.start) >= slot.config.stack_threshold;
    if !(long && slot.wait.flags.contains(WaitFlags::TIMED) && waits::push_long_wait(slot)) {
        waits::push_wait(slot, plain, Some(Scratch::SYS_EXIT));
    }
}

/// A socket gets its address in `connect` or its first `sendto`, and over a long wait the agent
/// may have dropped the name.
#[inline(always)]
fn may_have_new_name(slot: &Slot) -> bool {
    const LONG_NANOS: u64 = 10_000_000;
    let wait = &slot.wait;
    wait.op != Op::CLOSE
        && (wait.op == Op::CONNECT
            || slot.unnamed != 0
            || wait.end.since(wait.start).0 > LONG_NANOS)
}

/// If the descriptor has become another file's meanwhile, that one is named, which does no harm.
#[inline(always)]
fn rename(slot: &Slot) {
    let mut object = Object::behind(Task::current(), slot.wait.fd, Scratch::SYS_EXIT);
    object.identify_seldom(ClassSet::DESCRIPTORS, slot.wait.op == Op::CONNECT);
}

/// A failed open has no object, and counts as a regular file.
#[inline(always)]
fn opened(slot: &mut Slot) -> Option<()> {
    let fd = slot.wait.result.max(-1) as i32;
    let mut object = Object::behind(Task::current(), fd, Scratch::SYS_EXIT);
    // Afresh, since a directory above the file may have been renamed.
    object.identify_seldom(slot.config.enabled, true);
    let wait = &mut slot.wait;
    wait.class = object.class;
    wait.io_mut().object = object.token;
    wait.fd = object.fd;
    wait.flags.set(WaitFlags::BY_PATH, false);
    wait.flags.set(WaitFlags::TIMED, slot.config.timed.contains(object.class));
    slot.config.enabled.contains(object.class).then_some(())
}
