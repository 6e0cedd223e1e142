//! Where waits are kept. It knows nothing of eBPF or SQL.
//!
//! One thread owns the [`Writer`]. Any number read the [`Store`], and never stop it.
//!
//! A wait is stored once on the actor side (thread, then process, account, user and host) and once
//! on the object side (instance, then instrument). When a record is recycled, its totals fold into
//! the next one up, and readers add the live records to the folded ones.

mod activity;
mod actors;
mod container;
mod cost;
mod counters;
mod cpu;
mod edges;
mod events;
mod gaps;
mod graph;
mod histogram;
mod holds;
mod instruments;
mod label;
mod objects;
mod pages;
mod pool;
mod prepared;
mod read;
mod remote;
mod rings;
mod runtimes;
mod seqlock;
mod shared;
mod stat;
mod statements;
mod summary;
mod table_stats;
mod tick;
mod times;
mod truncate;
pub mod variables;
mod writer;

use std::sync::atomic;

pub use self::{
    activity::{ActivitySecond, WaitName},
    actors::{Account, Actor, ActorStat, Level, ThreadId},
    container::{Container, Gauge, Handle},
    cost::Cost,
    counters::Counter,
    cpu::{ContenderStat, SampleStat, SampledStack},
    edges::{
        Edge, EdgeLabel, EdgeStat, EndedThreads, Hint, Meanwhile, Object, Overlap, Party, Sleep,
        SleepId, WakerKind,
    },
    events::{
        Event, EventId, InProgress, KernelFunctionId, Observed, Outcome, OwnedSubject, Repeat,
        Subject,
    },
    gaps::{Gap, GapCount, ProbeUser},
    graph::{CpuQuota, GraphCopy, Unanswered},
    histogram::{Bucket, Histogram},
    holds::{HoldStat, Holders, LockId, ProbeStatus},
    instruments::{Instrument, InstrumentLabel},
    label::{Label, SocketAddress},
    objects::{CodeLocation, IoInstance, IoObject, RequestStat, SourceStat, SynchInstance},
    pool::Head,
    prepared::{
        ClientUser, ConnectionId, Executions, PreparedInstance, PreparedStat, PreparedStatements,
        StatementId,
    },
    remote::Remote,
    rings::Kept,
    runtimes::RuntimeInfo,
    shared::{MAX_FUNCTIONS, Store},
    stat::{IoStat, Stat, TimeSum},
    statements::{DigestStat, Statement},
    summary::Summary,
    table_stats::{Grant, IndexStat, LockStat, LockType, Table, TableHandle},
    tick::{ProcessChange, Tick, TickDetail, WaitChange},
    times::{GlobalTimes, ProgramStat, ThreadState, ThreadTimes, TimeStat},
    truncate::Truncate,
    writer::{AggregateId, EdgeKind, Edit, Sample, SourceKey, Tasks, Writer},
};
