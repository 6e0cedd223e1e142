//! The totals of finished events.

use anyhow::Result;
use collector_common::Pid;
use serde::Deserialize;

use super::{
    row::{has_table, if_scheduled, or_default, select, yes},
    stacks::StackRef,
};
use crate::{instrument::Tier, sql::Database, store::ThreadId, units::Picos};

pub(super) const TOTALS: &str = "COUNT_STAR, SUM_TIMER_WAIT, MAX_TIMER_WAIT";
pub(super) const BLOCKED: &str = "COUNT_BLOCKED, SUM_TIMER_BLOCKED";
pub(super) const LONGEST_FIRST: &str = "ORDER BY SUM_TIMER_WAIT DESC, COUNT_STAR DESC";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub struct Totals {
    #[serde(rename = "count_star")]
    pub count: u64,
    #[serde(rename = "sum_timer_wait")]
    pub time: Picos,
    #[serde(rename = "max_timer_wait")]
    pub max: Picos,
    /// The waits that slept, and for how long, if that is known.
    #[serde(rename = "count_blocked")]
    pub slept: Option<u64>,
    #[serde(rename = "sum_timer_blocked")]
    pub asleep: Option<Picos>,
}

impl Totals {
    pub fn add(&mut self, other: &Self) {
        self.count = self.count.saturating_add(other.count);
        self.time += other.time;
        self.max = self.max.max(other.max);
        self.slept = [self.slept, other.slept].into_iter().flatten().reduce(u64::saturating_add);
        self.asleep = [self.asleep, other.asleep].into_iter().flatten().reduce(|a, b| a + b);
    }

    /// Leaves the maximum as it is.
    pub fn remove(&mut self, part: &Self) {
        (self.count, self.time) =
            (self.count.saturating_sub(part.count), self.time.since(part.time));
        self.slept = self.slept.map(|it| it.saturating_sub(part.slept.unwrap_or(0)));
        self.asleep = self.asleep.map(|it| it.since(part.asleep.unwrap_or_default()));
    }

    /// A wait from before the attach adds time and no count.
    pub fn is_used(&self) -> bool {
        self.count > 0 || self.time > Picos(0)
    }
}

#[derive(Deserialize)]
pub struct InstrumentTotals {
    pub event_name: String,
    #[serde(flatten)]
    pub totals: Totals,
    quantile_50: Option<Picos>,
    quantile_95: Option<Picos>,
    quantile_99: Option<Picos>,
    quantile_999: Option<Picos>,
    #[serde(deserialize_with = "yes")]
    pub enabled: bool,
    #[serde(deserialize_with = "yes")]
    pub timed: bool,
}

impl InstrumentTotals {
    /// With no quantiles.
    pub(super) fn new(event_name: String, totals: Totals) -> Self {
        let [quantile_50, quantile_95, quantile_99, quantile_999] = [None; _];
        Self {
            event_name,
            totals,
            quantile_50,
            quantile_95,
            quantile_99,
            quantile_999,
            enabled: true,
            timed: true,
        }
    }

    pub(super) fn replace(&mut self, totals: Totals) {
        *self = Self {
            enabled: self.enabled,
            timed: self.timed,
            ..Self::new(self.event_name.clone(), totals)
        };
    }

    pub fn all(database: &mut dyn Database, tier: Tier) -> Result<Vec<Self>> {
        let blocked =
            if tier == Tier::Wait { if_scheduled(database, BLOCKED)? } else { String::new() };
        let sql = format!(
            "SELECT EVENT_NAME, {TOTALS}{blocked}, QUANTILE_50, QUANTILE_95, QUANTILE_99, QUANTILE_999, ENABLED, TIMED \
             FROM events_{}s_summary_global_by_event_name LEFT JOIN setup_instruments ON NAME = EVENT_NAME COLLATE BINARY",
            tier.name()
        );
        select(database, &sql)
    }

    /// Those that have had an event.
    pub fn used(database: &mut dyn Database, tier: Tier) -> Result<Vec<Self>> {
        Ok(Self::all(database, tier)?.into_iter().filter(|it| it.totals.is_used()).collect())
    }

    /// p50, p95, p99 and p99.9.
    pub fn quantiles(&self) -> [Option<Picos>; 4] {
        [self.quantile_50, self.quantile_95, self.quantile_99, self.quantile_999]
    }
}

/// One bucket of an instrument's histogram.
#[derive(Deserialize)]
pub struct Bucket {
    pub event_name: String,
    /// The longest wait that it takes.
    pub longest: Picos,
    pub count_bucket: u64,
}

impl Bucket {
    /// Shortest first.
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        let sql = "SELECT EVENT_NAME, BUCKET_TIMER_HIGH - 1000 AS longest, COUNT_BUCKET \
            FROM events_waits_histogram_by_event_name ORDER BY BUCKET_NUMBER";
        select(database, sql)
    }
}

#[derive(Clone, Deserialize)]
pub struct SiteTotals {
    pub event_name: String,
    pub lock_name: Option<String>,
    pub source: Option<String>,
    #[serde(flatten)]
    pub totals: Totals,
}

impl SiteTotals {
    /// Longest first.
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        select(database, &format!("SELECT * FROM events_waits_summary_by_source {LONGEST_FIRST}"))
    }
}

#[derive(Deserialize)]
pub struct StackTotals {
    pub event_name: String,
    #[serde(flatten)]
    pub stack: StackRef,
    pub kernel_function: Option<String>,
    #[serde(flatten)]
    pub totals: Totals,
}

impl StackTotals {
    /// Longest first.
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        select(database, &format!("SELECT * FROM events_waits_summary_by_stack {LONGEST_FIRST}"))
    }
}

#[derive(Deserialize)]
pub struct ThreadTotals {
    pub thread_id: ThreadId,
    pub event_name: String,
    #[serde(flatten)]
    pub totals: Totals,
}

impl ThreadTotals {
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        select(
            database,
            &format!(
                "SELECT THREAD_ID, EVENT_NAME, {TOTALS} FROM events_waits_summary_by_thread_by_event_name"
            ),
        )
    }
}

/// The waits for one lock.
#[derive(Deserialize)]
pub struct LockTotals {
    pub event_name: String,
    pub lock_name: Option<String>,
    pub pid: Option<Pid>,
    pub object_instance_begin: u64,
    /// Of its longest wait.
    pub source: Option<String>,
    #[serde(flatten)]
    pub totals: Totals,
}

impl LockTotals {
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        let name = if has_table(database, "runtimes")? { ", LOCK_NAME" } else { "" };
        let sql = format!(
            "SELECT EVENT_NAME, PID, OBJECT_INSTANCE_BEGIN, SOURCE, {TOTALS}{name} \
             FROM events_waits_summary_by_instance WHERE EVENT_NAME LIKE 'wait/synch/%'"
        );
        select(database, &sql)
    }
}

/// The holds of one lock, which only uprobes see.
#[derive(Deserialize)]
pub struct HoldTotals {
    pub event_name: String,
    #[serde(flatten)]
    pub holds: Totals,
    /// Where the longest began.
    pub hold_source: Option<String>,
    pub calls: u64,
    #[serde(deserialize_with = "or_default")]
    pub count_contended: u64,
}

impl HoldTotals {
    pub fn longest(database: &mut dyn Database, limit: usize) -> Result<Vec<Self>> {
        let sql = format!(
            "SELECT EVENT_NAME, COUNT_HOLD AS count_star, SUM_TIMER_HOLD AS sum_timer_wait, MAX_TIMER_HOLD AS max_timer_wait, \
             HOLD_SOURCE, COUNT_STAR AS calls, COUNT_CONTENDED \
             FROM events_waits_summary_by_instance WHERE COUNT_HOLD > 0 ORDER BY SUM_TIMER_HOLD DESC LIMIT {limit}"
        );
        select(database, &sql)
    }
}

#[derive(Deserialize)]
pub struct DigestTotals {
    /// `None` for the statements that found no room.
    pub digest: Option<String>,
    pub digest_text: Option<String>,
    #[serde(flatten)]
    pub totals: Totals,
}

impl DigestTotals {
    pub fn slowest(database: &mut dyn Database, limit: usize) -> Result<Vec<Self>> {
        let sql = format!(
            "SELECT DIGEST, DIGEST_TEXT, {TOTALS} FROM events_statements_summary_by_digest {LONGEST_FIRST} LIMIT {limit}"
        );
        select(database, &sql)
    }
}
