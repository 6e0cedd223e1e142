//! The agent's own state: how long it has traced, and what it has lost or left out.

use anyhow::Result;
use serde::Deserialize;

use super::row::{has_table, select};
use crate::{sql::Database, tables::Value, units::Picos};

#[derive(Deserialize)]
struct Variable {
    variable_name: String,
    variable_value: Value,
}

pub struct Status {
    pub uptime: Picos,
    pub events_per_second: Option<f64>,
    /// The running children of the chosen pids, which are not traced.
    pub children_left_out: u64,
    /// The counters that are not zero.
    pub losses: Vec<Loss>,
}

pub struct Loss {
    /// `Performance_schema_CAUSE_lost`
    pub counter: String,
    pub count: u64,
}

impl Loss {
    pub fn cause(&self) -> &str {
        self.counter.trim_start_matches("Performance_schema_").trim_end_matches("_lost")
    }
}

impl Status {
    pub fn read(database: &mut dyn Database) -> Result<Self> {
        let all: Vec<Variable> =
            select(database, "SELECT VARIABLE_NAME, VARIABLE_VALUE FROM global_status ORDER BY 1")?;
        let number =
            |name| all.iter().find(|it| it.variable_name == name)?.variable_value.as_number();
        let (uptime, events_per_second) =
            (number("Uptime_picoseconds"), number("Waitscope_events_per_second"));
        let children_left_out = number("Waitscope_children_left_out").unwrap_or(0.0) as u64;
        let counters = all.into_iter().filter(|it| it.variable_name.ends_with("_lost"));
        let losses = counters.map(|it| Loss {
            counter: it.variable_name,
            count: it.variable_value.to_number() as u64,
        });
        Ok(Self {
            uptime: Picos(uptime.unwrap_or(0.0) as u128),
            events_per_second,
            children_left_out,
            losses: losses.filter(|it| it.count > 0).collect(),
        })
    }

    /// Tells the snapshots of one agent from those of another.
    pub fn agent_id(database: &mut dyn Database) -> Result<Option<String>> {
        let sql = "SELECT VARIABLE_NAME, VARIABLE_VALUE FROM global_variables WHERE VARIABLE_NAME = 'server_uuid'";
        Ok(select::<Variable>(database, sql)?.pop().map(|it| it.variable_value.to_string()))
    }
}

/// A function whose uprobes have not seen every call.
#[derive(Deserialize)]
pub struct ProbeGap {
    /// `None` for all of a family's functions.
    pub function_name: Option<String>,
    pub family: Option<String>,
    pub module: String,
    /// The calls that have no time.
    pub count_calls: Option<u64>,
    pub detail: String,
}

impl ProbeGap {
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        if !has_table(database, "probe_gaps")? {
            return Ok(Vec::new());
        }
        select(
            database,
            "SELECT FUNCTION_NAME, FAMILY, MODULE, COUNT_CALLS, DETAIL FROM probe_gaps",
        )
    }
}

/// How much the setup leaves out of the numbers.
#[derive(Default, Deserialize)]
pub struct SetupLimits {
    pub disabled_instruments: u64,
    pub untimed_instruments: u64,
    pub disabled_consumers: u64,
    pub muted_threads: u64,
    pub refused_families: u64,
    pub tick_timers: u64,
    pub light_families: u64,
}

impl SetupLimits {
    pub fn read(database: &mut dyn Database) -> Result<Self> {
        let sql = "SELECT \
            (SELECT count(*) FROM setup_instruments WHERE ENABLED = 'NO') AS disabled_instruments, \
            (SELECT count(*) FROM setup_instruments WHERE ENABLED = 'YES' AND TIMED = 'NO') AS untimed_instruments, \
            (SELECT count(*) FROM setup_consumers WHERE ENABLED = 'NO') AS disabled_consumers, \
            (SELECT count(*) FROM threads WHERE INSTRUMENTED = 'NO') AS muted_threads, \
            (SELECT count(*) FROM setup_probes WHERE REASON IS NOT NULL) AS refused_families, \
            (SELECT count(*) FROM setup_probes WHERE PROBE = 'SCHEDULER') AS light_families, \
            (SELECT count(*) FROM setup_timers WHERE TIMER_NAME = 'TICK') AS tick_timers";
        Ok(select(database, sql)?.pop().unwrap_or_default())
    }
}
