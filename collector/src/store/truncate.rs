//! What `TRUNCATE` and `FLUSH STATUS` reset.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{Handle, IoStat, Level, LockStat, Stat, Writer, shared::Move};
use crate::instrument::{IoKind, Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Truncate {
    Current,
    History,
    HistoryLong,
    /// Every wait summary.
    Global,
    /// A summary by actor. Its totals, and those below it, move up.
    ByActor(Level),
    /// accounts, users or hosts.
    Connections(Level),
    ByInstance,
    BySource,
    ByStack,
    Histograms,
    IoByInstance(IoKind),
    IoByEventName(IoKind),
    TableIo,
    TableLocks,
    Memory,
    Status,
    SetupActors,
    SetupObjects,
}

impl Writer {
    pub(super) fn truncate(&mut self, what: Truncate) {
        let store = Arc::clone(&self.store);
        let _move = Move::begin(&store);
        match what {
            Truncate::Current => store.latest.clear_all(),
            Truncate::History => store.history.clear_all(),
            Truncate::HistoryLong => store.history_long.clear_all(),
            Truncate::Global => {
                for part in [
                    Truncate::ByInstance,
                    Truncate::BySource,
                    Truncate::ByStack,
                    Truncate::TableIo,
                    Truncate::TableLocks,
                ] {
                    self.truncate(part);
                }
                self.instruments.clear(|_| true);
                self.actors.zero_all();
            }
            Truncate::ByActor(level) => self.actors.truncate(level),
            Truncate::Connections(level) => self.actors.truncate_connections(level),
            Truncate::ByInstance => {
                for container in &store.synch {
                    container
                        .update_all(|it| (it.stat, it.slowest) = (Stat::default(), Handle::NONE));
                }
                IoKind::ALL
                    .into_iter()
                    .for_each(|kind| self.truncate(Truncate::IoByInstance(kind)));
            }
            Truncate::BySource => self.objects.sources.clear(),
            Truncate::ByStack => self.objects.stacks.clear(),
            Truncate::Histograms => {
                self.instruments.iter().for_each(|(label, _)| label.histogram.clear());
            }
            Truncate::IoByInstance(kind) => store.io[kind as usize]
                .update_all(|it| (it.stat, it.slowest) = (IoStat::default(), Handle::NONE)),
            Truncate::IoByEventName(kind) => {
                self.truncate(Truncate::IoByInstance(kind));
                self.instruments.clear(|own| own == Kind::Io(kind));
            }
            Truncate::TableIo => {
                store.tables.update_all(|table| table.unindexed = Default::default());
                store.index_stats.update_all(|index| index.stats = Default::default());
            }
            Truncate::TableLocks => store.lock_stats.update_all(|it| *it = LockStat::default()),
            Truncate::Memory => store.gauges().for_each(|(gauge, ..)| gauge.memory.rebase()),
            Truncate::Status => store.gauges().for_each(|(gauge, ..)| gauge.lost.store(0, Relaxed)),
            // These are part of the setup, which is replaced whole.
            Truncate::SetupActors | Truncate::SetupObjects => {}
        }
    }
}
