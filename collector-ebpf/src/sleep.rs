//! Gives every sleep a wait.
//!
//! A sleep in a call that `sys_enter` began adds to that wait. Any other is a wait of its own, which
//! is read from the thread's saved registers as it leaves the CPU, and ends when it runs again.

use aya_ebpf::{
    bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST},
    helpers::generated,
    macros::map,
    maps::HashMap,
};
use collector_common::{
    Address, CallNumber, CallSiteId, Class, DEEP_STACK, GilState, KernelAddress, KernelSymbol,
    Kind, Nanos, SleepFlags, Slot, State, UNKNOWN_RESULT, WHOLE_STACK, Wait, WaitFlags, Waiting,
    mix,
};

use crate::{
    arch::{Regs, store_fence},
    decode::Decoded,
    gil,
    kernel::{barrier, put},
    maps::{Global, borrow, control},
    ring,
    runtime::{self, Purpose},
    sleep_cause, slot, stack,
    task::Task,
    task_record::{changed_user, register_thread},
    unwind, waits,
};

#[inline(always)]
fn ends_at_exit(slot: &Slot) -> bool {
    slot.waiting == Waiting::IN_CALL && control().sees_exit_of(&slot.wait)
}

/// The state of a sleeping worker of io_uring, which makes no calls. `None` for any other thread.
#[inline(always)]
pub fn state_of_worker(task: Task, regs: Regs) -> Option<State> {
    const TASK_INTERRUPTIBLE: u32 = 1;
    let state =
        || if task.state() & TASK_INTERRUPTIBLE != 0 { State::IDLE } else { State::BLOCKED };
    (regs.ip() == Address(0)).then(state)
}

/// Returns the state that the current thread sleeps in.
#[inline(always)]
pub fn begin(slot: &mut Slot, task: Task, now: Nanos) -> State {
    let regs = Regs::of_current(task);
    if gil::begin_skipped(slot, task, regs, now) {
        return State::BLOCKED;
    } else if let Some(state) = state_of_worker(task, regs) {
        return state;
    }
    let (frame, then) = (regs.frame(), &slot.wait.registers);
    if !(ends_at_exit(slot) && frame.ip == then.ip && frame.sp == then.sp) {
        begin_wait(now.0, sleep_cause::describe(slot, task, regs) == Decoded::Enabled);
        barrier();
    } else if slot.wait.blocked == Nanos(0) {
        classify(slot, task);
        // If `sys_exit` is detached meanwhile, the wait ends where the thread cannot register.
        if slot.registered == 0 {
            register_thread(slot);
        }
        if slot.wait.call_site == CallSiteId(0) {
            send_new_site(now.0);
            barrier();
        }
    }
    if slot.wait.sleep.contains(SleepFlags::IDLE) { State::IDLE } else { State::BLOCKED }
}

#[inline(always)]
fn classify(slot: &mut Slot, task: Task) {
    let wait = &mut slot.wait;
    wait.call = CallNumber(Regs::of_current(task).call_number() as u16);
    // Only Python's threads gain by the cache.
    unwind::find_sleep_site(wait, slot.gil != GilState::UNUSED);
    let is_idle = wait.class.is_idle() && !wait.call_site.is_blocked()
        || wait.class == Class::FUTEX && wait.call_site.is_idle();
    wait.sleep.set(SleepFlags::IDLE, is_idle);
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn begin_wait(now: u64, is_enabled: bool) -> u32 {
    let task = Task::current();
    let Some(slot) = slot::find(task.tid()) else { return 0 };
    if slot.last_seen.uid != task.uid() && !control().traces_calls() {
        slot.last_seen.uid = task.uid();
        changed_user();
    }
    classify(slot, task);
    gil::learn(slot);
    let wait = &mut slot.wait;
    // Only the agent can tell whether a futex wait at a new call site is idle.
    if is_enabled || wait.class.is_synch() && wait.call_site == CallSiteId(0) {
        wait.start = Nanos(if wait.flags.contains(WaitFlags::TIMED) { now } else { 0 });
        if slot.registered != 0 || register_thread(slot) {
            send_stack(slot, Nanos(now));
        }
        store_fence(&mut slot.wait.start.0);
        slot.waiting = Waiting::ASLEEP;
    }
    0
}

/// A runtime's frames can be named only while its process lives, and its end may be what ends this wait.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_new_site(now: u64) -> u32 {
    let Some(slot) = slot::find(Task::current().tid()) else { return 0 };
    if slot.registered != 0 && runtime::layout(slot.wait.pid).is_some() {
        send_stack(slot, Nanos(now));
    }
    0
}

/// After this many short sleeps in a row, a call site's next is taken to be short too.
const SHORT_RUN: u8 = 16;
/// A pool's threads are idle for long now and then. One such sleep buys only this many copies.
const IDLE_TRIES: u8 = 2;
const SITES: u32 = 4096;

static SHORT_SLEEPS: Global<[u8; SITES as usize]> = Global::zeroed();

#[inline(always)]
fn short_sleeps(wait: &Wait) -> &'static mut u8 {
    let key = mix(wait.call_site.0.into(), wait.registers.ip.0);
    &mut SHORT_SLEEPS.get()[(key as u32 % SITES) as usize]
}

/// The stack cannot be read when the sleep ends, so it goes ahead if it is likely to be needed.
#[inline(always)]
fn send_stack(slot: &mut Slot, now: Nanos) {
    let wait = &mut slot.wait;
    let may_be_long = wait.flags.contains(WaitFlags::TIMED)
        && slot.config.stack_threshold != Nanos(u64::MAX)
        && *short_sleeps(wait) < SHORT_RUN;
    let is_new_site = wait.call_site == CallSiteId(0);
    if !(may_be_long || is_new_site) {
        return;
    }
    let (used, size) = ring::fill();
    let limit = if may_be_long && used + (WHOLE_STACK as u64) < size / 2 {
        WHOLE_STACK
    } else if !is_new_site {
        return;
    } else if used + (DEEP_STACK as u64) < size / 8 {
        DEEP_STACK
    } else {
        stack::PIECE
    };
    let is_on_lock = wait.class.is_synch();
    let purpose = Purpose { kind: Kind::SLEEP_STACK, is_new: is_new_site, is_on_lock };
    let sent = stack::push(purpose, limit, |header| {
        header.futex = if is_on_lock { wait.lock().word } else { Address(0) };
        header.call_site = wait.call_site;
        (header.pid, header.tid, header.number) = (wait.pid, wait.tid, wait.sequence);
        (header.code_epoch, header.time, header.registers) = (wait.code_epoch, now, wait.registers);
    });
    wait.sleep.set(SleepFlags::STACK_SENT, sent);
}

/// A thread gets a CPU again, after it was `asleep` in the wait in its slot. `task` is `None` if it
/// has run since, so that its kernel stack no longer shows where it slept.
#[inline(always)]
pub fn end(slot: &mut Slot, task: Option<Task>, asleep: Nanos, now: Nanos) {
    if gil::end(slot, asleep, now, task.is_some()) {
        return;
    }
    let (wait, threshold) = (&mut slot.wait, slot.config.stack_threshold);
    wait.blocked.0 += asleep.0.max(1);
    wait.wake = slot.wake;
    let is_timed = wait.flags.contains(WaitFlags::TIMED);
    let is_first = wait.kernel_function == KernelAddress(0);
    if let Some(task) = task
        && is_timed
        && if is_first { wait.blocked } else { asleep } >= threshold
    {
        wait.kernel_function = kernel_function(task);
    }
    if ends_at_exit(slot) {
        return;
    }
    let wait = &mut slot.wait;
    slot.waiting = Waiting::NO;
    wait.end = if is_timed { now } else { Nanos(0) };
    wait.result = UNKNOWN_RESULT;
    wait.sleep.set(SleepFlags::FROM_SCHEDULER, true);
    if !wait.class.is_synch() {
        wait.flags.set(WaitFlags::SIZED, false);
        put(&mut wait.io_mut().bytes, [0]);
    }
    let is_long = is_timed && now.since(wait.start) >= threshold;
    wait.flags.set(WaitFlags::WHOLE_STACK, is_long);
    if is_long && wait.sleep.contains(SleepFlags::STACK_SENT) {
        slot.last_seen.long_sleep = wait.sequence;
    }
    // Other CPUs read the count, so it is written only when it changes.
    let is_outlier =
        wait.sleep.contains(SleepFlags::IDLE) && !wait.sleep.contains(SleepFlags::STACK_SENT);
    match short_sleeps(wait) {
        count if is_long && is_outlier => *count = (*count).min(SHORT_RUN - IDLE_TRIES),
        count if is_long && *count != 0 => *count = 0,
        count if !is_long && *count < SHORT_RUN => *count += 1,
        _ => {}
    }
    barrier();
    waits::push_sleep(slot.wait.tid.0, task.is_some());
}

#[map]
static KERNEL_SYMBOLS: HashMap<KernelAddress, KernelSymbol> =
    HashMap::with_max_entries(4096, BPF_F_NO_PREALLOC);

/// The innermost function outside the scheduler, as in `/proc/PID/wchan`. Its name goes into a map,
/// since `/proc/kallsyms` is slow to read and often hides its addresses.
#[inline(never)]
#[expect(clippy::needless_borrows_for_generic_args, reason = "a copy would take up the stack")]
fn kernel_function(task: Task) -> KernelAddress {
    static FORMAT: [u8; 4] = *b"%ps\0";
    static UNNAMED: KernelSymbol = [0; _];
    const WORD: u32 = size_of::<KernelAddress>() as u32;
    let mut address = KernelAddress(0);
    // SAFETY: the helper is given a task, and a buffer of that size.
    unsafe { generated::bpf_get_task_stack(task.0.as_ptr(), (&raw mut address).cast(), WORD, 0) };
    if address != KernelAddress(0)
        && KERNEL_SYMBOLS.get_ptr(address).is_none()
        && KERNEL_SYMBOLS.insert(address, &UNNAMED, BPF_NOEXIST.into()).is_ok()
        && let Some(name) = borrow(KERNEL_SYMBOLS.get_ptr_mut(address))
    {
        let (to, len) = (name.as_mut_ptr().cast(), name.len() as u32);
        // SAFETY: the length is the buffer's, and the format takes one word.
        unsafe { generated::bpf_snprintf(to, len, FORMAT.as_ptr().cast(), &mut address.0, WORD) };
    }
    address
}
