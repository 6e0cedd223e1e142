//! The source of the user's own instruments: `--instrument`.
//!
//! Hooks: a uprobe on each entry and each return of the named functions. Output: their waits,
//! stages and statements, and NESTING_EVENT_ID for the events within them.

mod calls;
mod return_address;

use std::sync::Arc;

use collector_common::{ClassSet, Loss, Op, PointFlags, Span, Tid};
use hashbrown::HashMap;

use self::calls::{Call, Function, OpenCalls};
use crate::{
    component::{Context, Declaration, Role, TaskChange, TaskListener},
    event::{FunctionEvent, StackSample},
    instrument::{GapCause, Spec, Tier},
    process::Stack,
    store::{Counter, EventId, Gap, Handle, InProgress, Observed, Writer},
    text,
};

pub const DECLARATION: Declaration = Declaration {
    programs: &[("named_function", Role::OnDemand)],
    instruments: ClassSet::EMPTY,
    losses: &[(Loss::SPAN, Counter::Spans)],
};

/// For each thread.
const MAX_OPEN_CALLS: usize = 64;

pub struct Functions {
    specs: Arc<[Spec]>,
    /// In the order of `specs`.
    functions: Vec<Function>,
    calls: HashMap<Tid, OpenCalls>,
}

impl Functions {
    pub fn new(writer: &mut Writer, specs: Arc<[Spec]>) -> Self {
        let register = |spec: &Spec| {
            Some(Function::new(writer.register_function(&spec.name, spec.tier)?, spec.tier))
        };
        Self {
            functions: specs.iter().filter_map(register).collect(),
            specs,
            calls: HashMap::new(),
        }
    }

    #[inline]
    pub fn enclosing_call(
        &mut self,
        cx: &mut Context,
        tid: Tid,
        stack: &StackSample<'_>,
    ) -> Option<(Tier, EventId)> {
        let (open, sp) = (self.calls.get_mut(&tid)?, stack.registers.sp);
        let copy = Stack::copied(&stack.registers, stack.bytes);
        open.abandon(&mut cx.writer, &mut self.functions, |entry| {
            return_address::is_in_copy(entry, &stack.registers, copy) == Some(false)
        });
        open.arrive(&mut cx.writer, &mut self.functions, sp)
    }

    /// `caller` gives the call site, and is called only for a call that counts.
    pub fn take(
        &mut self,
        cx: &mut Context,
        event: &FunctionEvent<'_>,
        caller: impl FnOnce(&mut Context) -> Option<Handle>,
    ) {
        if event.span.point.flags.contains(PointFlags::ENTRY) {
            self.enter(cx, event, caller);
        }
        if event.span.point.flags.contains(PointFlags::EXIT) {
            self.leave(cx, event.span);
        }
    }

    fn enter(
        &mut self,
        cx: &mut Context,
        event: &FunctionEvent<'_>,
        caller: impl FnOnce(&mut Context) -> Option<Handle>,
    ) -> Option<()> {
        let span = event.span;
        let &Function { instrument, tier, .. } = self.functions.get(usize::from(span.number))?;
        let flags =
            Some(cx.writer.flags(instrument, span.generation)).filter(|flags| flags.enabled)?;
        let site = caller(cx).unwrap_or_default();
        let open = self.calls.entry(span.tid).or_default();
        if open.is_continued_by(span) {
            open.sp = span.sp;
            return None;
        }
        // A tail call shares the stack pointer and the return address of the call that made it.
        open.abandon(&mut cx.writer, &mut self.functions, |old| {
            old.sp == span.sp && (old.number == span.number || old.returns_to != span.returns_to)
        });
        let parent = open.arrive(&mut cx.writer, &mut self.functions, span.sp);
        if open.calls.len() >= MAX_OPEN_CALLS {
            cx.lose(Counter::Nesting);
            open.calls.remove(0);
        }
        let id = cx.writer.begin_event(span.tid, tier);
        let observed = Observed {
            times: flags.timed.then_some((span.time, span.time)),
            site,
            id: Some(id),
            parent,
            ..Observed::new(span.tid, instrument, Op::CALL)
        };
        let statement =
            event.text.map(|it| cx.writer.statement(span.tid, id, &text::from_bytes(it)));
        open.calls.push(Call { entry: *span, tier, observed, statement });
        Some(())
    }

    fn leave(&mut self, cx: &mut Context, span: &Span) -> Option<()> {
        let open = self.calls.get_mut(&span.tid)?;
        let identity = |it: &Span| (it.number, it.sp, it.returns_to);
        open.calls.iter().rfind(|call| identity(&call.entry) == identity(span))?;
        open.arrive(&mut cx.writer, &mut self.functions, span.sp);
        let call = open
            .calls
            .remove(open.calls.iter().rposition(|call| identity(&call.entry) == identity(span))?);
        let times = call.observed.times.map(|(start, _)| (start, span.time));
        cx.writer.record(&Observed { times, ..call.observed }, call.subject());
        Some(())
    }

    /// The entries of the open calls whose return addresses have been overwritten.
    pub fn overwritten_calls(&self, cx: &Context) -> Vec<Span> {
        let entries = self.calls.values().flat_map(|open| &open.calls).map(|call| call.entry);
        entries.filter(|entry| return_address::is_in_memory(cx, entry) == Some(false)).collect()
    }

    /// Counts those of the calls that are still open, with no time.
    pub fn abandon(&mut self, cx: &mut Context, left: &[Span]) {
        let identity = |it: &Span| (it.number, it.sp, it.time);
        for entry in left {
            if let Some(open) = self.calls.get_mut(&entry.tid) {
                open.abandon(&mut cx.writer, &mut self.functions, |it| {
                    identity(it) == identity(entry)
                });
            }
        }
    }

    pub fn publish_untimed_calls(&mut self, cx: &Context) {
        const TAIL_CALL: &str = "It can end in a tail call to another module or through a pointer, or in a return that cannot be probed, so no probe sees it end. These calls count, but have no time";
        const NO_RETURN: &str = "It was left by an exception, a longjmp, or the end of its thread or program. These calls count, but have no time";
        for (function, spec) in self.functions.iter_mut().zip(self.specs.iter()) {
            for (cause, detail, (count, pid)) in [
                (GapCause::TailCall, TAIL_CALL, std::mem::take(&mut function.tail_calls)),
                (GapCause::NoReturn, NO_RETURN, std::mem::take(&mut function.other_untimed)),
            ] {
                if count > 0 {
                    cx.store.gaps.add(
                        Gap::of_spec(spec, &spec.module, cause, detail),
                        Some(pid),
                        count,
                    );
                }
            }
        }
    }

    /// The calls whose return addresses are intact, and that their threads were last seen in.
    pub fn calls_in_progress(&self, cx: &mut Context) -> Vec<InProgress> {
        let (mut rows, now) = (Vec::new(), cx.kernel.now());
        for open in self.calls.values() {
            for call in open.calls.iter().filter(|call| call.entry.sp >= open.sp) {
                if return_address::is_in_memory(cx, &call.entry) != Some(true) {
                    continue;
                }
                let times = call.observed.times.map(|(start, _)| (start, now));
                rows.extend(
                    cx.writer.describe(&Observed { times, ..call.observed }, &call.subject()),
                );
            }
        }
        rows
    }
}

impl TaskListener for Functions {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange) {
        if let TaskChange::ThreadEnding { tid, .. } = change
            && let Some(mut open) = self.calls.remove(&tid)
        {
            open.abandon(&mut cx.writer, &mut self.functions, |_| true);
        }
    }
}
