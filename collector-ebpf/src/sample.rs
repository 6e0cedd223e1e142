//! The program on each CPU's sampling clock, which copies the stack of a traced thread.

use aya_ebpf::{EbpfContext as _, macros::perf_event, programs::PerfEventContext};
use collector_common::{
    Address, CallNumber, ClassSet, Kind, Loss, Mode, Nanos, Shape, WHOLE_STACK,
};

use crate::{
    arch::{Regs, is_32_bit_call},
    clock,
    descriptor::{file_of, token_of},
    kernel::{Pointer, opaque},
    maps::{Global, call, control, lose},
    ring,
    runtime::{self, Purpose},
    slot, stack,
    targets::is_traced,
    task::Task,
    vma,
};

/// When a sample last woke the agent.
static LAST_DUE: Global<Nanos> = Global::zeroed();

/// Whether the agent should read the samples now. It can name a runtime's frames only while their
/// process lives, but waking it costs more than a sample. So they wait for a small part of its age.
#[inline(always)]
fn is_due(task: Task) -> bool {
    const PARTS: u64 = 64;
    let now = clock::since_boot();
    let delay = Nanos(now.since(task.process_birth()).0 / PARTS);
    let last = Some(LAST_DUE.get()).filter(|it| now.since(**it) >= delay);
    last.map(|it| *it = now).is_some()
}

#[perf_event]
fn cpu_sample(context: PerfEventContext) -> u32 {
    let task = Task::current();
    let pid = task.pid();
    // With every instrument disabled, no probe follows the mappings that a stack is read by.
    if !is_traced(pid) || control().config.enabled == ClassSet::EMPTY {
        return 0;
    }
    // A thread with no slot is on its way out.
    let Some(slot) = slot::find(task.tid()) else { return 0 };
    let regs = Regs::of(task);
    // SAFETY: the context begins with the registers at the interrupt.
    let mode = if unsafe { Regs::new(context.as_ptr()) }.is_in_user_mode() {
        Mode::USER
    } else if regs.ip() == Address(0) {
        Mode::KERNEL
    } else if regs.is_from_call() {
        Mode::CALL
    } else if regs.ip() == slot.last_seen.fault_ip {
        Mode::FAULT
    } else {
        Mode::KERNEL
    };
    let file = match mode {
        Mode::FAULT => vma::file_of(vma::find(slot.last_seen.fault.0)),
        Mode::CALL if call(regs.call_number()).shape == Shape::DESCRIPTOR => {
            file_of(task, regs.arg(0) as i32)
        }
        _ => Pointer(0),
    };
    let object = token_of(file);
    // Samples give way to waits.
    let (used, size) = ring::fill();
    let limit = if used + (WHOLE_STACK as u64) < size / 4 { WHOLE_STACK } else { 0 };
    let pushed = opaque(runtime::push_frame_records()) != 0
        && stack::push(
            Purpose { kind: Kind::CPU_SAMPLE, is_new: is_due(task), is_on_lock: false },
            limit,
            |header| {
                (header.mode, header.pid, header.tid) = (mode, pid, task.tid());
                let number = regs.call_number();
                header.number = if is_32_bit_call(task, number) {
                    CallNumber::UNKNOWN.0.into()
                } else {
                    number as u32
                };
                (header.object, header.registers) = (object, regs.interrupted_frame());
            },
        );
    if !pushed {
        lose(Loss::SAMPLE);
    }
    0
}
