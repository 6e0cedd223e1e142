//! Typed views of the tables, which `report`, `top`, `diff`, `flame` and `export` draw from.
//!
//! They are read by SQL, so an agent and a snapshot give the same. A table that an older snapshot
//! lacks reads as empty.

mod events;
mod findings;
mod history;
mod io;
mod row;
mod runtimes;
mod stacks;
mod status;
mod summaries;
mod tasks;
mod times;
mod waiting;

pub use self::{
    events::Event,
    findings::{Finding, WaitEdge},
    history::{Coverage, Interval},
    io::{FileCalls, IoTotals, OtherObject},
    runtimes::{NOT_SAMPLED, RuntimeView},
    stacks::Stacks,
    status::{ProbeGap, SetupLimits, Status},
    summaries::{
        Bucket, DigestTotals, HoldTotals, InstrumentTotals, LockTotals, SiteTotals, StackTotals,
        ThreadTotals, Totals,
    },
    tasks::Tasks,
    times::{Contender, CpuSamples, Load, ProgramStates, States, ThreadStates},
    waiting::{CurrentWait, LockWait},
};
