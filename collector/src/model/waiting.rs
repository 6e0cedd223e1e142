//! The threads that are waiting now.

use std::collections::HashMap;

use anyhow::Result;
use collector_common::{Pid, Tid};
use serde::Deserialize;

use super::{
    row::{has_table, if_scheduled, or_default, select, yes},
    runtimes::Purpose,
    stacks::StackRef,
    summaries::Totals,
    times::ThreadStates,
};
use crate::{sql::Database, store::ThreadId, units::Picos};

#[derive(Deserialize)]
pub struct CurrentWait {
    pub event_name: String,
    pub thread_id: ThreadId,
    pub thread_os_id: Tid,
    pub pid: Pid,
    pub operation: String,
    pub object_name: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub object_instance_begin: u64,
    pub source: Option<String>,
    /// `None` if it is not timed, or began before the attach.
    pub timer_elapsed: Option<Picos>,
    /// The part of that time that it has slept.
    pub timer_blocked: Option<Picos>,
    pub blocking_thread_id: Option<ThreadId>,
    /// Whether its instrument is.
    #[serde(deserialize_with = "yes")]
    pub timed: bool,
    #[serde(flatten)]
    purpose: Purpose,
}

impl CurrentWait {
    /// Longest first, which is those with no start.
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        let mut newer = if_scheduled(database, "TIMER_BLOCKED")?;
        newer.extend(has_table(database, "runtimes")?.then_some(", RUNTIME_EVENT_NAME, PURPOSE"));
        let sql = format!(
            "SELECT EVENT_NAME, THREAD_ID, THREAD_OS_ID, PID, OPERATION, OBJECT_NAME, OBJECT_INSTANCE_BEGIN, SOURCE, \
            TIMER_ELAPSED, BLOCKING_THREAD_ID, TIMED{newer} FROM events_waits_current JOIN setup_instruments ON NAME = EVENT_NAME COLLATE BINARY \
            WHERE END_EVENT_ID IS NULL ORDER BY TIMER_ELAPSED IS NOT NULL, TIMER_ELAPSED DESC"
        );
        let renamed = |it: Self| Self {
            event_name: it.purpose.name(&it.event_name).unwrap_or(it.event_name),
            ..it
        };
        Ok(select(database, &sql)?.into_iter().map(renamed).collect())
    }

    /// Each with its totals so far, which have no count. They go back no further than the thread's
    /// traced time, or else `uptime`, which is also the length of a wait from before the attach.
    pub fn with_totals(database: &mut dyn Database, uptime: Picos) -> Result<Vec<(Self, Totals)>> {
        let waits = Self::all(database)?;
        let threads = ThreadStates::all(database)?.into_iter();
        let traced: HashMap<_, _> = threads.map(|it| (it.thread_id, it.states.traced())).collect();
        let with_totals = |wait: Self| {
            let limit = traced.get(&wait.thread_id).copied().filter(|&it| it > Picos(0));
            let limit = if wait.timed { limit.unwrap_or(uptime) } else { Picos(0) };
            let time = wait.timer_elapsed.unwrap_or(limit).min(limit);
            let asleep = wait.timer_blocked.unwrap_or(time).min(time);
            (wait, Totals { count: 0, time, max: time, slept: None, asleep: Some(asleep) })
        };
        Ok(waits.into_iter().map(with_totals).collect())
    }
}

/// A thread that is blocked on a lock or a join.
#[derive(Deserialize)]
pub struct LockWait {
    pub event_name: String,
    pub waiting_thread_id: ThreadId,
    pub waiting_thread_os_id: Tid,
    /// `None` also if the blocker is not traced.
    pub blocking_thread_id: Option<ThreadId>,
    pub blocking_thread_os_id: Option<Tid>,
    pub object_name: Option<String>,
    pub object_instance_begin: u64,
    pub source: Option<String>,
    pub timer_elapsed: Option<Picos>,
    #[serde(flatten)]
    pub stack: StackRef,
    /// Shared by the threads of one cycle.
    pub deadlock_id: Option<u64>,
    pub lock_name: Option<String>,
    #[serde(flatten)]
    purpose: Purpose,
}

impl LockWait {
    /// Those on a cycle come first, by cycle, and then each by its thread's id.
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        let sql = "SELECT w.*, d.DEADLOCK_ID FROM lock_waits w LEFT JOIN deadlocks d USING (WAITING_THREAD_ID) \
            ORDER BY d.DEADLOCK_ID IS NULL, d.DEADLOCK_ID, w.WAITING_THREAD_OS_ID";
        Self::select(database, sql)
    }

    pub fn deadlocked(database: &mut dyn Database) -> Result<Vec<Self>> {
        Self::select(database, "SELECT * FROM deadlocks ORDER BY DEADLOCK_ID, WAITING_THREAD_OS_ID")
    }

    fn select(database: &mut dyn Database, sql: &str) -> Result<Vec<Self>> {
        let renamed = |it: Self| Self {
            event_name: it.purpose.name(&it.event_name).unwrap_or(it.event_name),
            ..it
        };
        Ok(select(database, sql)?.into_iter().map(renamed).collect())
    }
}
