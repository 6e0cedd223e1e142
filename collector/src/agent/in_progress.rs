//! The waits that have not ended, read from the threads' slots when someone asks.

use std::sync::Arc;

use collector_common::{Address, Class, Flags, MAX_PATH, Tid, Token, Wait};

use super::collector::Collector;
use crate::{
    clock,
    process::proc,
    store::{InProgress, Observed, Outcome, Subject},
    text,
};

const STACK_BYTES: usize = 8192;

impl Collector {
    pub fn publish_waits_in_progress(&mut self) {
        if self.frozen {
            return;
        }
        let threads = self.writer.live_threads().into_iter();
        let mut rows: Vec<_> = threads.filter_map(|(_, tid)| self.wait_in_progress(tid)).collect();
        rows.sort_by_key(|row| row.event.thread);
        self.store.in_progress.store(Arc::new(rows));
    }

    fn wait_in_progress(&mut self, tid: Tid) -> Option<InProgress> {
        let mut wait =
            self.probes.wait_in_progress(tid).filter(|it| !it.flags.has(Flags::NOTICE))?;
        let stack = proc::read_memory(tid, wait.registers.sp, STACK_BYTES);
        let path = wait.flags.has(Flags::BY_PATH).then(|| typed_path(&wait));
        // What was read belongs to this wait only if the thread is still in it.
        self.probes.wait_in_progress(tid).filter(|again| again.sequence == wait.sequence)?;
        wait.end = clock::now();

        if wait.class.is_synch() {
            let (piece, lock) = self.observe_lock(&wait, &stack);
            let observed = self.join_earlier(&wait, piece?, &lock).or(piece)?;
            return self.writer.describe(&unfinished(observed), &Subject::Lock(lock.address));
        }
        let mut observed = unfinished(self.observe_call(&wait, &stack)?);
        let mut by_path = path.and_then(|path| self.object(wait.class, &path, None));
        if wait.flags.has(Flags::BY_PATH) && wait.class == Class::REGULAR {
            // An open runs while any class is on, since its own is not yet known.
            let flags = self.writer.flags(observed.instrument, wait.generation);
            observed.times = observed.times.filter(|_| flags.timed);
            flags.enabled.then_some(())?;
        }
        let object = by_path.as_mut().or_else(|| self.names.get(Token(wait.object)));
        self.writer.describe(&observed, &object.map_or(Subject::None, Subject::Io))
    }
}

fn unfinished(observed: Observed) -> Observed {
    Observed { outcome: Outcome::UNKNOWN, ..observed }
}

/// As the caller wrote it.
fn typed_path(wait: &Wait) -> String {
    text::from_c_string(&proc::read_memory(wait.tid, Address(wait.detail), MAX_PATH))
}
