//! What `TRUNCATE` and `FLUSH STATUS` reset.

use super::Level;
use crate::instrument::{IoKind, Tier};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Truncate {
    Current(Tier),
    History(Tier),
    HistoryLong(Tier),
    /// Every summary of the tier.
    Global(Tier),
    Digests,
    PreparedStatements,
    /// A summary by actor. Its totals, and those below it, move up.
    ByActor(Tier, Level),
    /// accounts, users or hosts.
    Connections(Level),
    ByInstance,
    BySource,
    ByStack,
    Histograms,
    IoByInstance(IoKind),
    IoByEventName(IoKind),
    /// Every summary of the time in each state.
    Times,
    /// Only that of threads, or of processes.
    TimesByActor(Level),
    TimesByProgram,
    Contenders,
    Samples,
    Edges,
    Replies,
    Requests,
    TableIo,
    TableLocks,
    Memory,
    Status,
    SetupActors,
    SetupObjects,
}
