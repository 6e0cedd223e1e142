//! Joins the futex waits of one lock call into one event.
//!
//! A woken thread can lose the race for the lock and wait again. The probes mark such waits as a
//! chain, but when one ends they cannot know that another will follow. So the latest is held back
//! until its thread does something else, or until a client reads the store.

use collector_common::{Nanos, Tid};
use hashbrown::HashMap;

use super::glibc::Lock;
use crate::{
    component::Context,
    event::LockEvent,
    instrument::SynchKind,
    process::LockKind,
    store::{AggregateId, Observed, Outcome, Subject, ThreadId, Writer},
};

#[derive(Clone, Copy)]
struct Acquisition {
    observed: Observed,
    lock: Lock,
    chain: u32,
    /// The store has it already, so any more of it adds only time.
    recorded: bool,
}

impl Acquisition {
    fn is_continued_by(&self, event: &LockEvent<'_>, lock: &Lock) -> bool {
        let identity = |lock: &Lock| (lock.kind, lock.address, lock.after_cond);
        let same = event.is_counted() || identity(&self.lock) == identity(lock);
        self.chain == event.chain && same
    }

    fn extend(&self, piece: Observed) -> Observed {
        // After a probed call, the first futex call is not a further one.
        let further = u32::from(self.observed.unblocked <= 0);
        let spins =
            self.observed.spins.zip(piece.spins).map(|(so_far, _)| so_far.saturating_add(further));
        if self.recorded {
            let Observed { instrument, op, site, parent, unblocked, .. } = self.observed;
            return Observed {
                continued: true,
                had_slept: self.observed.had_slept || self.observed.slept(),
                spins,
                unblocked: -unblocked.max(0),
                instrument,
                op,
                site,
                parent,
                ..piece
            };
        }
        let times = self.observed.times.zip(piece.times).map(|((start, _), (_, end))| (start, end));
        let Observed { stack, blocker, .. } = self.observed;
        Observed {
            times,
            blocked: self
                .observed
                .blocked
                .zip(piece.blocked)
                .map(|(one, two)| Nanos(one.0 + two.0)),
            spins,
            kernel_function: self.observed.kernel_function.or(piece.kernel_function),
            outcome: piece.outcome,
            unblocked: self.observed.unblocked.min(0),
            stack: if stack.is_none() { piece.stack } else { stack },
            blocker: if blocker == ThreadId(0) { piece.blocker } else { blocker },
            ..self.observed
        }
    }
}

fn may_continue(lock: &Lock, outcome: Outcome) -> bool {
    // A semaphore reports a signal to its caller, and of a plain futex nothing is known.
    let restarts = !matches!(lock.kind, LockKind::Object(SynchKind::Sem | SynchKind::Futex));
    outcome == Outcome::OK && lock.may_retry || outcome == Outcome::INTERRUPTED && restarts
}

/// The latest acquisition of each thread, while it may yet go on.
#[derive(Default)]
pub struct Acquisitions(HashMap<Tid, Acquisition>);

impl Acquisitions {
    /// The wait together with the earlier ones of its acquisition.
    pub fn joined(&self, event: &LockEvent<'_>, piece: Observed, lock: &Lock) -> Option<Observed> {
        let earlier = self.0.get(&event.wait.tid)?;
        earlier.is_continued_by(event, lock).then(|| earlier.extend(piece))
    }

    pub fn take(
        &mut self,
        writer: &mut Writer,
        event: &LockEvent<'_>,
        piece: Option<Observed>,
        lock: Lock,
    ) -> Option<AggregateId> {
        let joined = piece.and_then(|piece| self.joined(event, piece, &lock));
        if joined.is_some() {
            self.0.remove(&event.wait.tid);
        } else {
            self.finish(writer, event.wait.tid);
        }
        // If the uprobe's record did not fit in the ring, the overflow totals have counted it.
        let continued = event.is_counted();
        let observed = joined.or(piece.map(|piece| Observed { continued, ..piece }))?;
        if may_continue(&lock, observed.outcome) {
            let acquisition = Acquisition { observed, lock, chain: event.chain, recorded: false };
            self.0.insert(event.wait.tid, acquisition);
            None
        } else {
            writer.record(&observed, Subject::Lock(lock.address))
        }
    }

    #[inline]
    pub fn finish(&mut self, writer: &mut Writer, tid: Tid) {
        if self.0.contains_key(&tid) {
            self.record(writer, tid);
        }
    }

    #[inline(never)]
    fn record(&mut self, writer: &mut Writer, tid: Tid) {
        if let Some(held) = self.0.remove(&tid).filter(|held| !held.recorded) {
            writer.record(&held.observed, Subject::Lock(held.lock.address));
        }
    }

    /// Records what is held back, unless its thread is waiting again.
    pub fn settle(&mut self, cx: &mut Context) {
        for (&tid, held) in self.0.iter_mut().filter(|(_, held)| !held.recorded) {
            let waiting = cx.wait_in_slot(tid);
            let retrying = waiting.is_some_and(|it| it.class.is_synch() && it.chain == held.chain);
            if !retrying {
                held.recorded = true;
                cx.writer.record(&held.observed, Subject::Lock(held.lock.address));
            }
        }
    }
}
