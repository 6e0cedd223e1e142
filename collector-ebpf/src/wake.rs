//! Tells who or what wakes a traced thread.
//!
//! In an interrupt the current task is a bystander. An interrupt runs on a stack of its own, unless
//! it came from user mode, and then the task's registers hold no call number.

use aya_ebpf::{
    macros::{btf_tracepoint, map},
    maps::PerCpuArray,
    programs::BtfTracePointContext,
};
use collector_common::{
    Accounting, CallSiteId, DEEP_STACK, GilState, Kind, Nanos, Pid, SHORTEST_SOURCED_SLEEP,
    SleepFlags, Slot, Tid, Waiting, Wake, WakeFlags, WakeKind, WakerName,
};

use crate::{
    arch::{Regs, SYS_FUTEX, kernel_stack_size},
    gil,
    kernel::{Pointer, field, offset, opaque, put},
    maps::{borrow, control, shared},
    ring, run_queue,
    runtime::Purpose,
    scratch::Scratch,
    slot, stack,
    targets::is_traced,
    task::Task,
    unwind, wake_sampling,
};

/// Set while this CPU runs a timer's callback.
#[map]
static IN_TIMER: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn set_in_timer(is_in: bool) -> i32 {
    if let Some(flag) = borrow(IN_TIMER.get_ptr_mut(0)) {
        *flag = is_in.into();
    }
    0
}

#[btf_tracepoint(function = "hrtimer_expire_entry")]
fn hrtimer_expire_entry(_: BtfTracePointContext) -> i32 {
    set_in_timer(true)
}

#[btf_tracepoint(function = "hrtimer_expire_exit")]
fn hrtimer_expire_exit(_: BtfTracePointContext) -> i32 {
    set_in_timer(false)
}

#[inline(always)]
fn is_in_timer() -> bool {
    IN_TIMER.get(0).is_some_and(|flag| *flag != 0)
}

/// `local` is the address of something on the stack in use.
#[inline(always)]
fn is_on_own_stack(task: Task, local: u64) -> bool {
    let stack = task.kernel_stack().0;
    local >= stack && local < opaque(stack + kernel_stack_size())
}

#[inline(always)]
fn context_of(task: Task, regs: Regs, local: u64) -> WakeKind {
    if is_in_timer() {
        WakeKind::TIMER
    } else if !is_on_own_stack(task, local) || task.is_idle() {
        WakeKind::INTERRUPT
    } else if task.is_kernel_thread() {
        WakeKind::KERNEL_THREAD
    } else if task.is_exiting() || regs.is_from_call() {
        WakeKind::THREAD
    } else {
        WakeKind::INTERRUPT
    }
}

/// A futex call sends no signal while it lasts.
#[inline(always)]
fn is_in_futex_call(regs: Regs) -> bool {
    regs.call_number() == SYS_FUTEX && regs.is_unfinished()
}

/// The fast path, for a futex call by another thread of the same process. False for any other waker.
#[inline(always)]
fn record_sibling(wake: &mut Wake, woken: Task, local: u64) -> bool {
    let task = Task::current();
    let (pid, regs) = (task.pid(), Regs::of_current(task));
    let is_sibling = pid == woken.pid()
        && is_in_futex_call(regs)
        && !is_in_timer()
        && is_on_own_stack(task, local);
    if is_sibling {
        put(wake, [0; 2]);
        (wake.kind, wake.pid, wake.tid) = (WakeKind::THREAD, pid, task.tid());
    }
    is_sibling
}

/// Notes the thread that ends a skipped sleep for the GIL. False for any other wake-up.
///
/// It reads no clock. The kernel's own count tells the time in the run queue, once the thread runs.
#[inline(always)]
pub fn record_skipped(woken: Task, local: u64) -> bool {
    if !gil::has_skipped() || !run_queue::is_timed() {
        return false;
    }
    let Some(slot) = slot::find(woken.tid()).filter(|it| it.gil == GilState::SKIPPED) else {
        return false;
    };
    let is_noted = record_sibling(&mut slot.wake, woken, local);
    if is_noted {
        slot.accounting.woken_at = Accounting::UNTIMED_WAKE;
    }
    is_noted
}

/// Fills in the slot of the thread that is being woken `now`.
#[inline(always)]
pub fn record(slot: &mut Slot, woken: Task, now: Nanos, local: u64) {
    let task = Task::current();
    let wake = &mut slot.wake;
    // One wait for a lock can be several timed sleeps, and the last one's waker stands for them all.
    let follows_timeout = wake.kind == WakeKind::TIMER;
    put(wake, [0; 2]);
    let regs = Regs::of_current(task);
    wake.kind = context_of(task, regs, local);
    // The sets of signals are seldom in the cache.
    let is_by_futex = wake.kind == WakeKind::THREAD && is_in_futex_call(regs);
    wake.flags.set(WakeFlags::SIGNAL, !is_by_futex && woken.has_signal());
    wake.flags.set(WakeFlags::UNINTERRUPTIBLE, woken.is_uninterruptible());
    if matches!(wake.kind, WakeKind::THREAD | WakeKind::KERNEL_THREAD) {
        (wake.pid, wake.tid) = (task.pid(), task.tid());
        if !is_traced(wake.pid) {
            keep_name(task, wake.pid);
        } else if !task.is_exiting()
            && let Some(skipped) = pick(slot, follows_timeout, now)
        {
            slot.wake.skipped = skipped;
            find_call_site(&mut slot.wake, task, woken.tid(), now);
        }
    }
    // The call may return without ever leaving its CPU.
    if slot.waiting == Waiting::IN_CALL {
        slot.wait.wake = slot.wake;
    }
}

/// `None` if the waker's stack is not walked. Otherwise, for how many skipped wake-ups it stands.
#[inline(always)]
fn pick(slot: &Slot, follows_timeout: bool, now: Nanos) -> Option<u8> {
    if slot.gil.is_waiting() {
        return (slot.gil != GilState::SKIPPED).then_some(0);
    }
    if gil::would_skip(slot, now) {
        return None;
    }
    let (class, slept) = (slot.wait.class, now.since(slot.accounting.since));
    if !class.is_synch() && !class.is_file_lock() && slept < SHORTEST_SOURCED_SLEEP {
        None
    } else if follows_timeout || class.is_file_lock() || control().traces_calls() {
        Some(0)
    } else {
        wake_sampling::pick(now, slept, slot.wait.sleep.contains(SleepFlags::IDLE))
    }
}

#[inline(always)]
fn keep_name(task: Task, pid: Pid) {
    let exec_id = task.0.load::<u64>(field!(task_exec_id)) as u32;
    let kept = &mut shared().waker_names[WakerName::index(pid) as usize];
    if (kept.pid, kept.exec_id) != (pid, exec_id) {
        (kept.pid, kept.exec_id) = (pid, exec_id);
        let leader = Pointer(task.0.plain().word(offset!(task_leader)));
        leader.at(offset!(task_comm)).copy_to(&mut kept.name);
    }
}

#[inline(always)]
fn find_call_site(wake: &mut Wake, task: Task, woken: Tid, now: Nanos) {
    let (registers, code_epoch) = (Regs::of(task).frame(), unwind::code_epoch(wake.pid));
    wake.call_site = unwind::call_site(wake.pid, code_epoch, registers, Some(Scratch::WAKING));
    // An io_uring worker has no user stack.
    if wake.call_site != CallSiteId(0) || registers.ip.0 == 0 {
        return;
    }
    // These copies give way to all else.
    let (used, size) = ring::fill();
    let sent = used + (DEEP_STACK as u64) < size / 8
        && stack::push(
            Purpose { kind: Kind::WAKER_STACK, is_new: true, is_on_lock: false },
            DEEP_STACK,
            |header| {
                (header.pid, header.tid, header.number) = (wake.pid, wake.tid, woken.0);
                (header.code_epoch, header.time, header.registers) = (code_epoch, now, registers);
            },
        );
    wake.flags.set(WakeFlags::STACK_SENT, sent);
}
