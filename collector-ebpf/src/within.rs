//! A system call that is made within a function that a uprobe saw.

use collector_common::{Class, ProbedCall, Registers, Slot, WaitFlags};

use crate::arch::{COND_SIZE, MUTEX_SIZE, RWLOCK_SIZE, SEM_SIZE, is_in_call};

#[inline(always)]
fn is_within(call: &ProbedCall, frame: &Registers) -> bool {
    is_in_call(frame, call.sp, call.returns_to)
}

/// Whether an unlock is the one inside a condition wait, whose own probe has told of it.
#[inline(always)]
pub fn is_cond_wait_unlock(call: &mut ProbedCall, frame: &Registers) -> bool {
    core::mem::take(&mut call.unlock_due) != 0 && is_within(call, frame)
}

/// Makes a futex wait a part of the counted call that it is made for.
#[inline(never)]
pub fn join_counted_call(slot: &mut Slot) {
    let call = slot.call;
    let size = match call.class {
        Class::MUTEX => MUTEX_SIZE,
        Class::RWLOCK => RWLOCK_SIZE,
        // musl's condition wait sleeps on a word in the waiter's own stack.
        Class::COND if call.flags.contains(WaitFlags::NOT_GLIBC) => u64::MAX,
        Class::COND => COND_SIZE,
        _ => SEM_SIZE,
    };
    if slot.config.draining.contains(call.class)
        && slot.wait.lock().word.0.wrapping_sub(call.object.0) < size
        && is_within(&call, &slot.wait.registers)
    {
        let wait = &mut slot.wait;
        (wait.class, wait.op, wait.flags) = (call.class, call.op, call.flags);
        (wait.chain, wait.lock_mut().lock) = (call.sequence, call.object);
    }
}

/// Dates a wait from the entry of the library function that made its system call.
#[inline(never)]
pub fn start_at_library(slot: &mut Slot) {
    const LIBRARY_FRAMES: u64 = 1024;
    let call = slot.call;
    // The function's own system call may have been no wait, and this one be another's.
    let next = call.sequence.wrapping_add(1) == slot.wait.sequence
        && call.sp.0.wrapping_sub(slot.wait.registers.sp.0) < LIBRARY_FRAMES;
    if next
        && slot.config.probed.contains(slot.wait.class.family())
        && is_within(&call, &slot.wait.registers)
    {
        slot.wait.flags.set(WaitFlags::FROM_LIBRARY, true);
        if slot.wait.flags.contains(WaitFlags::TIMED) {
            slot.wait.start = call.start;
        }
    }
}
