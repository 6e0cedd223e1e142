//! Keeps the system-call tracepoints, which every process pays for, on only while they are needed.

use anyhow::Result;
use collector_common::{ClassSet, Nanos, Tid};

use super::collector::Collector;
use crate::{clock, store::Counter};

/// How long a wait that began before the last instrument was disabled has to end.
const GRACE: Nanos = Nanos(10_000_000_000);

impl Collector {
    pub fn follow_switches(&mut self) -> Result<()> {
        // Late libraries are seen by their `mmap`, and the user's functions may be in one.
        let wanted = self.switches.enabled != ClassSet::default() || !self.functions.is_empty();
        if wanted {
            self.draining_since = None;
            let was_blind = !self.probes.sees_exits();
            self.probes.watch_calls()?;
            if was_blind {
                self.reconcile();
            }
        } else if self.probes.sees_exits() {
            self.probes.ignore_entries();
            self.draining_since.get_or_insert(clock::now());
        }
        Ok(())
    }

    /// Takes the exit probes off too, once no wait needs them.
    pub fn finish_draining(&mut self, now: Nanos) {
        let Some(since) = self.draining_since else { return };
        let waiting = |collector: &Self| -> Vec<Tid> {
            let threads = collector.writer.live_threads().into_iter().map(|(_, tid)| tid);
            threads.filter(|&tid| collector.probes.wait_in_progress(tid).is_some()).collect()
        };
        if now.since(since) >= GRACE || waiting(self).is_empty() {
            self.draining_since = None;
            self.probes.ignore_exits();
            for tid in waiting(self) {
                self.probes.forget_thread(tid);
                self.lose(Counter::Abandoned);
            }
        }
    }
}
