//! Reads what the current thread is falling asleep in from its saved registers.

use collector_common::{
    Address, Class, ClassSet, FutexCommand, Loss, Op, Operand, Shape, Slot, WaitFlags,
};

use crate::{
    arch::{Regs, SYS_FUTEX, is_32_bit_call},
    decode::{self, Decoded},
    kernel::{opaque, put},
    maps::{self, control, lose},
    object::Object,
    scratch::Scratch,
    slot,
    task::Task,
    vma,
};

/// An exported function returns a number: a [`Decoded`], or this.
const NO_CLASS: u64 = 2;

/// Fills in the wait in the thread's slot.
#[inline(always)]
pub fn describe(slot: &mut Slot, task: Task, regs: Regs) -> Decoded {
    if describe_from_registers(slot, task, regs) {
        return decode::apply_flags(slot);
    }
    let found = match opaque(describe_call()) {
        NO_CLASS => opaque(describe_other()),
        found => found,
    };
    if found == Decoded::Enabled as u64 { Decoded::Enabled } else { Decoded::Disabled }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn describe_call() -> u64 {
    of_call(Task::current()).map_or(NO_CLASS, |it| it as u64)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn describe_other() -> u64 {
    let task = Task::current();
    slot::find(task.tid()).map_or(Decoded::Disabled, |slot| of_other(slot, task)) as u64
}

/// Whether the thread sleeps in the call that its registers show.
#[inline(always)]
pub fn sleeps_in_call(task: Task, regs: Regs, number: u64) -> bool {
    regs.is_unfinished() && !is_32_bit_call(task, number) && !task.is_stopped()
}

/// The fast path: a poll, a sleep or a condition needs no memory read. False for any other call.
#[inline(always)]
fn describe_from_registers(slot: &mut Slot, task: Task, regs: Regs) -> bool {
    let (number, command) = (regs.call_number(), FutexCommand::from_op(regs.arg(1)));
    let call = maps::call(number);
    let is_futex = number == SYS_FUTEX
        && command != FutexCommand::NONE
        && command.is_ownerless(regs.arg(2))
        && !slot.call.flags.contains(WaitFlags::COUNTED);
    if !((is_futex || call.shape == Shape::PLAIN) && sleeps_in_call(task, regs, number)) {
        return false;
    }
    slot::prepare(slot, task.pid(), task.tid(), regs, call.class, call.op);
    put(&mut slot.chain_word, [0]);
    if is_futex {
        slot.wait.chain = slot.wait.sequence;
        decode::futex_arguments(&mut slot.wait, command, regs.arg(0), regs.arg(2), regs.arg(3));
        decode::clear_lock_memory(&mut slot.wait);
    }
    true
}

/// `None` unless a row of the table of calls covers the sleep.
#[inline(always)]
fn of_call(task: Task) -> Option<Decoded> {
    let regs = Regs::of_current(task);
    let number = regs.call_number();
    if !(regs.is_from_call() && sleeps_in_call(task, regs, number)) {
        return None;
    }
    let (slot, call) = (slot::find(task.tid())?, decode::row(task, regs, number));
    // A descriptor that is being closed has left the table, and may be another file's by now.
    if !call.shape.is_wait() || call.op == Op::CLOSE {
        return None;
    }
    slot::prepare(slot, task.pid(), task.tid(), regs, call.class, call.op);
    // No `FUTEX_WAKE` is seen, so the waits of one acquisition cannot be told from the next's.
    put(&mut slot.chain_word, [0]);
    let mut decoded = decode::arguments(slot, task, regs, call, Scratch::SWITCH)?;
    if decoded == Decoded::Enabled && (call.shape == Shape::PATH || call.shape.opens()) {
        decoded = decode::apply_flags(slot);
        if decoded == Decoded::Enabled {
            decode::name_by_path(slot, regs, call.first, Scratch::SWITCH);
        }
    }
    (!slot.wait.flags.contains(WaitFlags::RELEASE)).then_some(decoded)
}

#[inline(always)]
fn of_other(slot: &mut Slot, task: Task) -> Decoded {
    let regs = Regs::of(task);
    let (number, is_call, is_stopped) =
        (regs.call_number(), regs.is_from_call(), task.is_stopped());
    let is_fault = !is_call && regs.ip() == slot.last_seen.fault_ip;
    let (class, op) = match (is_stopped, is_fault) {
        (true, _) => (Class::STOPPED, Op::STOP),
        (_, true) => (Class::FAULT, Op::FAULT),
        _ => (Class::OTHER_CALL, Op::CALL),
    };
    slot::prepare(slot, task.pid(), task.tid(), regs, class, op);
    slot.wait.registers = regs.interrupted_frame();
    let decoded = decode::apply_flags(slot);
    if decoded == Decoded::Disabled || is_stopped {
        return decoded;
    }
    if is_call && is_32_bit_call(task, number) {
        // Its number means something else. `sys_enter` has counted it, if that is attached.
        if !control().traces_calls() {
            lose(Loss::COMPAT_CALL);
        }
        return Decoded::Disabled;
    }
    // Once the call is over, its arguments may name something else.
    let operand =
        if is_call && regs.is_unfinished() { maps::call(number).operand } else { Operand::NONE };
    let path = u8::from(operand == Operand::PATH_AT);
    if matches!(operand, Operand::PATH | Operand::PATH_AT) && regs.arg(path) != 0 {
        slot.wait.io_mut().address = Address(regs.arg(path));
        decode::name_by_path(slot, regs, path, Scratch::SWITCH);
    } else if is_fault || operand != Operand::NONE {
        let mut object = if is_fault {
            Object::new(vma::file_of(vma::find(slot.last_seen.fault.0)), -1, Scratch::SWITCH)
        } else {
            Object::behind(task, regs.arg(0) as i32, Scratch::SWITCH)
        };
        object.identify_seldom(ClassSet::DESCRIPTORS, false);
        slot.wait.io_mut().object = object.token;
    }
    decoded
}
