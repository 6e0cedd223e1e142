//! Pushes finished waits into the ring. Those that do not fit go into the per-CPU overflow totals.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use collector_common::{
    CallSiteId, Class, ClassSet, CompactSleep, CompactWait, DEEP_STACK, FutexSleep, Kind, Loss,
    Nanos, OverflowTotals, SHALLOW_STACK, SleepFlags, Slot, Tid, WHOLE_STACK, Wait, WaitFlags,
};

use crate::{
    cpu_ring,
    kernel::{add, barrier, opaque},
    maps::{MUTED, OVERFLOW_TOTALS, RING, borrow, control, lose},
    ring::{fill, push_in_place, wakeup},
    runtime::{self, Purpose},
    scratch::Scratch,
    slot, stack,
    task_record::register_thread,
    unwind,
};

/// A wait this long is rare enough to afford the deep copy.
const SLOW_NANOS: u64 = 200_000;

#[repr(C)]
struct Record<const STACK: usize> {
    wait: Wait,
    stack: [u8; STACK],
}

/// Pushes the finished wait in `slot`, or adds it to the per-CPU totals. A `plain` one needs no
/// more than a [`CompactWait`].
#[inline(always)]
pub fn push_wait(slot: &mut Slot, plain: bool, scratch: Option<Scratch>) {
    let registered = slot.registered != 0 || register_thread(slot);
    let wait = &mut slot.wait;
    unwind::find_call_site(wait, scratch);
    barrier();
    let pushed = registered
        && if plain && CompactWait::can_hold(wait) { push_compact(wait) } else { push_whole(wait) };
    if !pushed {
        count_dropped(slot.wait.tid.0);
    }
}

/// Pushes a wait that ends as its thread comes back onto a CPU, when its memory cannot be read.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn push_sleep(tid: u32, is_in_switch: bool) -> u32 {
    const PLAIN: ClassSet = ClassSet::DESCRIPTORS.or(ClassSet::of(&[Class::POLL, Class::SLEEP]));
    let Some(slot) = slot::find(Tid(tid)) else { return 0 };
    let wait = &slot.wait;
    let plain = PLAIN.contains(wait.class)
        && !wait.flags.intersects(WaitFlags::BY_PATH | WaitFlags::WHOLE_STACK)
        && !wait.sleep.contains(SleepFlags::STACK_SENT);
    let pushed = slot.registered != 0
        && if plain && CompactWait::can_hold(wait) {
            push_compact(wait)
        } else if slot.config.draining == ClassSet::EMPTY && FutexSleep::can_hold(wait) {
            // While uprobes count calls, the agent needs whole waits to follow the holders.
            cpu_ring::push(is_in_switch, |it| it.fill(wait, &wait.wake, wait.end, wait.blocked))
        } else {
            push_in_place(|record| *record = *wait)
        };
    if !pushed {
        count_dropped(slot.wait.tid.0);
    }
    0
}

#[inline(always)]
fn push_compact(wait: &Wait) -> bool {
    if wait.blocked == Nanos(0) {
        return push_in_place(|record| *record = CompactWait::of(wait, Kind::COMPACT_WAIT));
    }
    push_in_place(|record: &mut CompactSleep| {
        record.wait = CompactWait::of(wait, Kind::COMPACT_SLEEP);
        (record.wake, record.call) = (wait.wake, wait.call);
    })
}

/// A release needs no call site, so it goes with no stack.
#[inline(always)]
pub fn push_release(slot: &mut Slot) {
    if !((slot.registered != 0 || register_thread(slot))
        && push_in_place(|record| *record = slot.wait))
    {
        count_dropped(slot.wait.tid.0);
    }
}

#[inline(always)]
fn send_context(wait: &Wait) -> bool {
    let (is_new, is_on_lock) = (wait.call_site == CallSiteId(0), wait.class.is_synch());
    runtime::send_context(Purpose { kind: Kind::WAIT, is_new, is_on_lock }, wait.registers.sp)
}

#[inline(never)]
fn push_whole(wait: &Wait) -> bool {
    if wait.call_site != CallSiteId(0) {
        return push_in_place(|record| *record = *wait);
    }
    if !send_context(wait) {
        return false;
    }
    let (used, size) = fill();
    let slow = wait.end.since(wait.start).0 >= SLOW_NANOS;
    if used + (DEEP_STACK as u64) < size / if slow { 2 } else { 8 } {
        push_with_stack::<DEEP_STACK>(wait)
    } else {
        push_with_stack::<SHALLOW_STACK>(wait)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn count_dropped(tid: u32) -> u32 {
    let Some(slot) = slot::find(Tid(tid)) else { return 0 };
    let wait = &slot.wait;
    if !wait.flags.contains(WaitFlags::RELEASE) {
        add_to_overflow_totals(slot);
    } else if wait.class.is_synch() {
        lose(Loss::RELEASE);
    }
    slot.wait.dropped = slot.wait.dropped.wrapping_add(1);
    0
}

/// Only the program on `sys_exit` uses it. See [`crate::scratch`].
#[map]
static STACK_SCRATCH: PerCpuArray<Record<WHOLE_STACK>> = PerCpuArray::with_max_entries(1, 0);

/// Pushes a long wait with as much of its stack as exists. False if the wait is still to be pushed.
#[inline(never)]
pub fn push_long_wait(slot: &mut Slot) -> bool {
    let registered = slot.registered != 0 || register_thread(slot);
    unwind::find_call_site(&mut slot.wait, Some(Scratch::SYS_EXIT));
    let (wait, (used, size)) = (&slot.wait, fill());
    // The look-up comes last, or its test may be merged with the others, which the verifier cannot follow.
    if registered
        && used + (WHOLE_STACK as u64) < size / 2
        && send_context(wait)
        && let Some(record) = borrow(STACK_SCRATCH.get_ptr_mut(0))
    {
        record.wait = *wait;
        record.wait.flags.set(WaitFlags::WHOLE_STACK, true);
        let len =
            stack::copy_in_pieces(&mut record.stack, wait.registers.stack_base().0, WHOLE_STACK);
        record.wait.stack_len = len as u16;
        let len = opaque(size_of::<Wait>() as u64 + len);
        if len <= size_of::<Record<WHOLE_STACK>>() as u64 {
            // SAFETY: `len` lies within the record, which has no padding.
            let bytes =
                unsafe { core::slice::from_raw_parts((&raw const *record).cast(), len as usize) };
            if RING.output::<[u8]>(bytes, wakeup(used, size, bytes.len())).is_ok() {
                return true;
            }
        }
    }
    lose(Loss::STACK);
    false
}

#[inline(always)]
fn push_with_stack<const STACK: usize>(wait: &Wait) -> bool {
    push_in_place(|record: &mut Record<STACK>| {
        record.wait = *wait;
        record.wait.stack_len = stack::copy(&mut record.stack, wait.registers.stack_base().0);
    })
}

#[inline(always)]
fn add_to_overflow_totals(slot: &Slot) {
    let wait = &slot.wait;
    if MUTED.get_ptr(wait.tid).is_some() {
        return;
    }
    lose(Loss::RING_EVENT);
    let (class, counted) = (wait.class, wait.flags.contains(WaitFlags::COUNTED));
    if !slot.config.enabled.contains(class) {
        return;
    }
    let index = OverflowTotals::index(class, wait.op.direction());
    let Some(totals) = borrow(OVERFLOW_TOTALS.get_ptr_mut(index)) else { return };
    let control = control();
    if totals.epoch != u64::from(control.overflow_epoch) {
        totals.epoch = control.overflow_epoch.into();
        totals.inverted_min = 0;
        totals.max.0 = 0;
    }
    if slot.config.timed.contains(class) {
        let length = wait.end.since(wait.start);
        totals.inverted_min = totals.inverted_min.max(!length.0);
        totals.max.0 = totals.max.0.max(length.0);
        add(&mut totals.sum.0, length.0);
        add(&mut totals.blocked.0, wait.blocked.min(length).0);
    }
    add(&mut totals.count_blocked, u64::from(wait.blocked != Nanos(0)));
    add(&mut totals.bytes, if class.is_synch() { 0 } else { wait.io().bytes });
    add(&mut totals.count, u64::from(!counted));
}
