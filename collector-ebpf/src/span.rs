//! The uprobes on the entry and the exits of an `--instrument`. Each pushes a [`Span`].

use aya_ebpf::{helpers::generated, macros::uprobe, programs::ProbeContext};
use collector_common::{Address, Class, Kind, Loss, MAX_TEXT, NO_ARG, Span, SpanCookie, SpanFlags};

use crate::{
    arch::Regs,
    clock,
    maps::{self, lose},
    ring, slot,
    task::Task,
    task_record::register_thread,
    uprobe,
};

#[repr(C)]
struct Record<const TEXT: usize> {
    span: Span,
    text: [u8; TEXT],
}

#[uprobe]
fn named_function(context: ProbeContext) -> u32 {
    if let Some((regs, cookie)) = uprobe::enter_probe(&context) {
        let cookie: SpanCookie = bytemuck::must_cast(cookie);
        let slot = slot::find_or_create(Task::current().tid());
        let pushed = slot.is_some_and(|slot| slot.registered != 0 || register_thread(slot))
            && if cookie.text == NO_ARG {
                push::<0>(regs, cookie)
            } else {
                // With room for the NUL, and a whole number of words.
                push::<{ MAX_TEXT + size_of::<u64>() }>(regs, cookie)
            };
        if !pushed {
            lose(Loss::SPAN);
        }
    }
    0
}

#[inline(always)]
fn push<const TEXT: usize>(regs: Regs, cookie: SpanCookie) -> bool {
    let control = maps::control();
    ring::push_in_place(|record: &mut Record<TEXT>| {
        let (span, sp) = (&mut record.span, regs.frame().sp);
        (span.kind, span.number, span.text_len) = (Kind::SPAN, cookie.number, 0);
        (span.flags, span.point) = (SpanFlags::empty(), cookie.point);
        (span.pid, span.tid) = (Task::current().pid(), Task::current().tid());
        span.generation = control.config.generation;
        (span.sp, span.returns_to) = (sp, regs.return_address());
        span.object = Address(regs.function_arg(cookie.object));
        if TEXT > 0 {
            let (to, from) = (record.text.as_mut_ptr().cast(), regs.function_arg(cookie.text) as _);
            // SAFETY: the buffer is longer than that, and the helper checks the source.
            let len = unsafe { generated::bpf_probe_read_user_str(to, MAX_TEXT as u32 + 1, from) };
            if len > 0 {
                span.text_len = len as u16 - 1;
                span.flags.set(SpanFlags::TEXT, true);
            }
        }
        span.time = clock::now(control.config.coarse.contains(Class::FUTEX));
    })
}
