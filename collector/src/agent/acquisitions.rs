//! Joins the futex waits of one lock call into one event.
//!
//! A woken thread can lose the race for the lock and wait again. The probes mark such waits as a
//! chain, but when one ends they cannot know that another will follow. So the latest is held back
//! until its thread does something else, or until someone asks.

use collector_common::{Flags, Tid, Wait};

use super::{collector::Collector, waits::INTERRUPTED};
use crate::{
    instrument::SynchKind,
    process::{Lock, LockKind},
    store::{Observed, Outcome, Subject, ThreadId},
};

#[derive(Clone, Copy)]
pub struct Acquisition {
    observed: Observed,
    lock: Lock,
    chain: u32,
    /// The store has it already, so any more of it adds only time.
    recorded: bool,
}

impl Acquisition {
    fn is_continued_by(&self, wait: &Wait, lock: &Lock) -> bool {
        let identity = |lock: &Lock| (lock.kind, lock.address, lock.after_cond);
        let same = wait.flags.has(Flags::COUNTED) || identity(&self.lock) == identity(lock);
        self.chain == wait.chain && same
    }

    fn extend(&self, piece: Observed) -> Observed {
        if self.recorded {
            let Observed { instrument, op, site, parent, unblocked, .. } = self.observed;
            return Observed {
                continued: true,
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
    outcome == Outcome::OK && lock.may_retry || outcome == INTERRUPTED && restarts
}

impl Collector {
    /// The wait together with the earlier ones of its acquisition.
    pub fn join_earlier(&self, wait: &Wait, piece: Observed, lock: &Lock) -> Option<Observed> {
        let earlier = self.acquisitions.get(&wait.tid)?;
        earlier.is_continued_by(wait, lock).then(|| earlier.extend(piece))
    }

    pub fn take_lock_wait(&mut self, wait: &Wait, piece: Option<Observed>, lock: Lock) {
        let joined = piece.and_then(|piece| self.join_earlier(wait, piece, &lock));
        if joined.is_some() {
            self.acquisitions.remove(&wait.tid);
        } else {
            self.finish_acquisition(wait.tid);
        }
        // The ring may have refused the uprobe's record, which was then counted in the kernel.
        let continued = wait.flags.has(Flags::COUNTED);
        let Some(observed) = joined.or(piece.map(|piece| Observed { continued, ..piece })) else {
            return;
        };
        if may_continue(&lock, observed.outcome) {
            let acquisition = Acquisition { observed, lock, chain: wait.chain, recorded: false };
            self.acquisitions.insert(wait.tid, acquisition);
        } else {
            self.writer.record(&observed, Subject::Lock(lock.address));
        }
    }

    /// The thread has moved on.
    #[inline]
    pub fn finish_acquisition(&mut self, tid: Tid) {
        if self.acquisitions.contains_key(&tid) {
            self.record_acquisition(tid);
        }
    }

    #[inline(never)]
    fn record_acquisition(&mut self, tid: Tid) {
        if let Some(held) = self.acquisitions.remove(&tid).filter(|held| !held.recorded) {
            self.writer.record(&held.observed, Subject::Lock(held.lock.address));
        }
    }

    /// Records what is held back, unless its thread is waiting again.
    pub fn settle_acquisitions(&mut self) {
        for (&tid, held) in self.acquisitions.iter_mut().filter(|(_, held)| !held.recorded) {
            let waiting = self.probes.wait_in_progress(tid);
            let retrying = waiting.is_some_and(|it| it.class.is_synch() && it.chain == held.chain);
            if !retrying {
                held.recorded = true;
                self.writer.record(&held.observed, Subject::Lock(held.lock.address));
            }
        }
    }
}
