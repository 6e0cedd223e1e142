//! The findings, and the edges that they rest on.

use anyhow::Result;
use collector_common::Pid;
use serde::Deserialize;

use super::row::{has_table, select, select_all};
use crate::{instrument::RuntimeWait, sql::Database, store::ThreadId, units::Picos};

#[derive(Clone, Deserialize)]
pub struct Finding {
    pub cause: String,
    pub sum_timer_wait: Picos,
    pub summary: String,
}

impl Finding {
    pub fn are_in(database: &mut dyn Database) -> Result<bool> {
        has_table(database, "findings")
    }

    /// Most important first. `None` for an older snapshot or agent, which has no findings.
    pub fn all(database: &mut dyn Database) -> Result<Option<Vec<Self>>> {
        Self::are_in(database)?.then(|| select_all(database, "findings")).transpose()
    }
}

#[derive(Deserialize)]
pub struct WaitEdge {
    pub event_name: String,
    pub object_name: Option<String>,
    pub source: Option<String>,
    pub system_call: Option<String>,
    pub waiting_name: Option<String>,
    pub waker_kind: Option<String>,
    pub waking_thread_id: Option<ThreadId>,
    pub waking_pid: Option<Pid>,
    pub waking_name: Option<String>,
    pub waking_source: Option<String>,
    pub sum_timer_wait: Picos,
    /// An older snapshot or agent has none.
    #[serde(default)]
    pub sum_timer_skipped: Picos,
    #[serde(flatten)]
    pub purpose: super::runtimes::Purpose,
}

impl WaitEdge {
    /// Longest first.
    fn matching(database: &mut dyn Database, condition: &str, limit: usize) -> Result<Vec<Self>> {
        if !has_table(database, "wait_edges")? {
            return Ok(Vec::new());
        }
        let sql = format!(
            "SELECT * FROM wait_edges WHERE {condition} ORDER BY SUM_TIMER_WAIT DESC LIMIT {limit}"
        );
        let renamed = |it: Self| Self {
            event_name: it.purpose.name(&it.event_name).unwrap_or(it.event_name),
            ..it
        };
        Ok(select(database, &sql)?.into_iter().map(renamed).collect())
    }

    pub fn of_thread(database: &mut dyn Database, thread: ThreadId) -> Result<Vec<Self>> {
        Self::matching(database, &format!("WAITING_THREAD_ID = {}", thread.0), 100)
    }

    /// Without those of polls, sleeps and waits for children.
    pub fn longest(database: &mut dyn Database) -> Result<Vec<Self>> {
        Self::matching(database, "EVENT_NAME NOT LIKE 'wait/idle/%'", 5000)
    }

    /// Where threads waited longest for the GIL, with each sample weighted for the sleeps it stands for.
    pub fn worst_gil_source(database: &mut dyn Database) -> Result<Option<String>> {
        #[derive(Deserialize)]
        struct Row {
            source: String,
        }
        if !has_table(database, "wait_edges")? {
            return Ok(None);
        }
        let sql = format!(
            "SELECT SOURCE FROM wait_edges WHERE RUNTIME_EVENT_NAME = '{}' AND SOURCE IS NOT NULL \
             GROUP BY SOURCE ORDER BY sum(SUM_TIMER_WAIT + SUM_TIMER_SKIPPED) DESC LIMIT 1",
            RuntimeWait::GIL
        );
        Ok(select::<Row>(database, &sql)?.pop().map(|it| it.source))
    }

    pub fn on_pipes(database: &mut dyn Database) -> Result<Vec<Self>> {
        Self::matching(
            database,
            "EVENT_NAME = 'wait/io/pipe/os/pipe' AND WAKING_NAME IS NOT NULL",
            100,
        )
    }
}
