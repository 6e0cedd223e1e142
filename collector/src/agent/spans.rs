//! Pairs the entries and exits of the user's functions, and tells what nests in what.
//!
//! A call goes by where its return address lies. An exception or a `longjmp` leaves by no exit, so a
//! call is also over once that place has been overwritten, or its thread is seen a little above it.
//! Far above it, the thread is taken to be on another fiber's stack.

use std::sync::Arc;

use collector_common::{Address, Flags, Op, Span, Tid};

use super::collector::Collector;
use crate::{
    clock,
    instrument::Tier,
    process::proc,
    store::{Counter, EventId, InProgress, Observed, Outcome, Statement, Subject, Writer},
    text,
};

const MOST_OPEN: usize = 64;
/// How far above a call the thread may be and still be on its stack.
const SAME_STACK: u64 = 32 << 10;
/// How far below a call an event may be and still nest in it.
const NESTING_REACH: u64 = 1 << 20;

struct Call {
    entry: Span,
    tier: Tier,
    observed: Observed,
    statement: Option<Arc<Statement>>,
}

impl Call {
    fn subject(&self) -> Subject<'_> {
        match &self.statement {
            Some(statement) => Subject::Statement(statement),
            None if self.entry.object.0 != 0 => Subject::Lock(self.entry.object),
            None => Subject::None,
        }
    }

    /// It counts, but no one knows when it ended.
    fn abandon(self, writer: &mut Writer) {
        writer.record(
            &Observed { times: None, outcome: Outcome::UNKNOWN, ..self.observed },
            self.subject(),
        );
    }
}

/// A thread's open calls, outermost first.
#[derive(Default)]
pub struct OpenCalls {
    calls: Vec<Call>,
    /// Where the thread was last seen.
    sp: Address,
}

impl OpenCalls {
    fn abandon(&mut self, writer: &mut Writer, over: impl Fn(&Span) -> bool) {
        while let Some(at) = self.calls.iter().rposition(|call| over(&call.entry)) {
            self.calls.remove(at).abandon(writer);
        }
    }

    /// The thread is at `sp`. Returns the call that it is in.
    fn arrive(&mut self, writer: &mut Writer, sp: Address) -> Option<(Tier, EventId)> {
        self.sp = sp;
        self.abandon(writer, |entry| (1..=SAME_STACK).contains(&sp.0.wrapping_sub(entry.sp.0)));
        let around = self
            .calls
            .iter()
            .rev()
            .filter(|call| call.entry.sp.0.wrapping_sub(sp.0) < NESTING_REACH);
        around
            .filter_map(|call| Some((call.tier, call.observed.id?)))
            .find(|&(_, id)| id != EventId(0))
    }
}

impl Collector {
    #[inline]
    pub fn enclosing_call(
        &mut self,
        tid: Tid,
        sp: Address,
        stack: &[u8],
    ) -> Option<(Tier, EventId)> {
        let open = self.calls.get_mut(&tid)?;
        open.abandon(&mut self.writer, |entry| {
            let word =
                stack.get(entry.sp.0.wrapping_sub(sp.0) as usize..).and_then(<[u8]>::first_chunk);
            word.is_some_and(|word| u64::from_ne_bytes(*word) != entry.returns_to.0)
        });
        open.arrive(&mut self.writer, sp)
    }

    pub fn take_span(&mut self, span: &Span, text: &[u8]) {
        if !self.writer.has_thread(span.tid) {
            self.adopt(span.pid, span.tid);
        }
        self.finish_acquisition(span.tid);
        if span.flags.has(Flags::EXIT) {
            self.leave(span)
        } else {
            self.enter(span, text)
        };
    }

    fn enter(&mut self, span: &Span, text: &[u8]) -> Option<()> {
        let &(instrument, tier) = self.functions.get(span.number as usize)?;
        let flags =
            Some(self.writer.flags(instrument, span.generation)).filter(|flags| flags.enabled)?;
        let site =
            self.site(span.pid, Address(span.returns_to.0.wrapping_sub(1))).unwrap_or_default();
        let open = self.calls.entry(span.tid).or_default();
        // A tail call shares the place and the return address of the call that made it.
        open.abandon(&mut self.writer, |old| {
            old.sp == span.sp && (old.number == span.number || old.returns_to != span.returns_to)
        });
        let parent = open.arrive(&mut self.writer, span.sp);
        if open.calls.len() >= MOST_OPEN {
            self.store.counter(Counter::Nesting).lose();
            open.calls.remove(0);
        }
        let id = self.writer.begin_event(span.tid, tier);
        let observed = Observed {
            times: flags.timed.then_some((span.time, span.time)),
            site,
            id: Some(id),
            parent,
            ..Observed::new(span.tid, instrument, Op::CALL)
        };
        let statement = span
            .flags
            .has(Flags::TEXT)
            .then(|| self.writer.statement(span.tid, id, &text::from_bytes(text)));
        open.calls.push(Call { entry: *span, tier, observed, statement });
        Some(())
    }

    fn leave(&mut self, span: &Span) -> Option<()> {
        let open = self.calls.get_mut(&span.tid)?;
        let identity = |it: &Span| (it.number, it.sp, it.returns_to);
        open.calls.iter().rfind(|call| identity(&call.entry) == identity(span))?;
        open.arrive(&mut self.writer, span.sp);
        let call = open
            .calls
            .remove(open.calls.iter().rposition(|call| identity(&call.entry) == identity(span))?);
        let times = call.observed.times.map(|(start, _)| (start, span.time));
        self.writer.record(&Observed { times, ..call.observed }, call.subject());
        Some(())
    }

    pub fn abandon_calls(&mut self, tid: Tid) {
        if let Some(mut open) = self.calls.remove(&tid) {
            open.abandon(&mut self.writer, |_| true);
        }
    }

    /// Those whose return addresses still stand, and that their threads were last seen within.
    pub fn calls_in_progress(&mut self) -> Vec<InProgress> {
        let (mut rows, now) = (Vec::new(), clock::now());
        for (&tid, open) in &self.calls {
            let stands = |entry: &Span| {
                proc::read_memory(tid, entry.sp, 8) == entry.returns_to.0.to_ne_bytes()
            };
            for call in
                open.calls.iter().filter(|call| call.entry.sp >= open.sp && stands(&call.entry))
            {
                let times = call.observed.times.map(|(start, _)| (start, now));
                rows.extend(
                    self.writer.describe(&Observed { times, ..call.observed }, &call.subject()),
                );
            }
        }
        rows
    }
}
