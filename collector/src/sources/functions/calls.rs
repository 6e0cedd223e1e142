//! A thread's open calls of the user's functions.
//!
//! A call is identified by its return address and the stack pointer at its entry. An exception, a
//! `longjmp` or a tail call to unprobed code passes no exit probe. So a call is also over once its
//! return address has been overwritten, or its thread's stack pointer is seen a little above it. Far
//! above it, the thread is taken to be on another fiber's stack.

use std::sync::Arc;

use collector_common::{Address, Pid, PointFlags, Span};

use crate::{
    instrument::{InstrumentId, Tier},
    store::{EventId, Observed, Outcome, Statement, Subject, Writer},
};

/// How far above a call the thread may be and still be on its stack.
const SAME_STACK: u64 = 32 << 10;
/// How far below a call an event may be and still nest in it.
const NESTING_REACH: u64 = 1 << 20;

/// An `--instrument`.
pub struct Function {
    pub instrument: InstrumentId,
    pub tier: Tier,
    /// Calls with no time that `probe_gaps` does not have yet, and the latest one's process.
    pub tail_calls: (u64, Pid),
    pub other_untimed: (u64, Pid),
}

impl Function {
    pub fn new(instrument: InstrumentId, tier: Tier) -> Self {
        Self { instrument, tier, tail_calls: Default::default(), other_untimed: Default::default() }
    }
}

pub struct Call {
    pub entry: Span,
    pub tier: Tier,
    pub observed: Observed,
    pub statement: Option<Arc<Statement>>,
}

impl Call {
    pub fn subject(&self) -> Subject<'_> {
        match &self.statement {
            Some(statement) => Subject::Statement(statement),
            None if self.entry.object.0 != 0 => Subject::Lock(self.entry.object),
            None => Subject::None,
        }
    }

    /// Counts the call with no time, since its end was not seen.
    fn abandon(self, writer: &mut Writer, functions: &mut [Function]) {
        if let Some(function) = functions.get_mut(usize::from(self.entry.number)) {
            let by_tail_call = self.entry.point.flags.contains(PointFlags::MAY_TAIL_CALL);
            let untimed =
                if by_tail_call { &mut function.tail_calls } else { &mut function.other_untimed };
            *untimed = (untimed.0 + 1, self.entry.pid);
        }
        writer.record(
            &Observed { times: None, outcome: Outcome::UNKNOWN, ..self.observed },
            self.subject(),
        );
    }
}

/// A thread's open calls, outermost first.
#[derive(Default)]
pub struct OpenCalls {
    pub calls: Vec<Call>,
    /// Where the thread was last seen.
    pub sp: Address,
}

impl OpenCalls {
    pub fn abandon(
        &mut self,
        writer: &mut Writer,
        functions: &mut [Function],
        over: impl Fn(&Span) -> bool,
    ) {
        while let Some(at) = self.calls.iter().rposition(|call| over(&call.entry)) {
            self.calls.remove(at).abandon(writer, functions);
        }
    }

    /// Whether an entry is only a later part of the innermost call of its function.
    pub fn is_continued_by(&self, span: &Span) -> bool {
        let mut entries = self.calls.iter().rev().map(|call| &call.entry);
        let Some(open) = entries.find(|it| it.number == span.number) else { return false };
        let has = |it: &Span, flag| it.point.flags.contains(flag);
        if (open.sp, open.returns_to) == (span.sp, span.returns_to) {
            let is_same_entry = open.point.entry == span.point.entry;
            has(span, if is_same_entry { PointFlags::LOOP_HEAD } else { PointFlags::JUMPED_TO })
        } else {
            let is_just_below = (1..=SAME_STACK).contains(&open.sp.0.wrapping_sub(span.sp.0));
            has(span, PointFlags::PART)
                && !has(open, PointFlags::PART)
                && is_just_below
                && self.sp == open.sp
        }
    }

    /// The thread is at `sp`. Returns the call that it is in.
    pub fn arrive(
        &mut self,
        writer: &mut Writer,
        functions: &mut [Function],
        sp: Address,
    ) -> Option<(Tier, EventId)> {
        self.sp = sp;
        self.abandon(writer, functions, |entry| {
            (1..=SAME_STACK).contains(&sp.0.wrapping_sub(entry.sp.0))
        });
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
