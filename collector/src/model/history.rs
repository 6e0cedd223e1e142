//! Time by the second, and what a history's window covers.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Deserialize;

use super::{
    row::{has_table, select, select_all, yes},
    runtimes::Purpose,
};
use crate::{sql::Database, store::ThreadState, units::Picos};

#[derive(Deserialize)]
pub struct Stretch {
    start_time: String,
    end_time: String,
    pub unix_time: f64,
    pub timer_elapsed: Picos,
    #[serde(deserialize_with = "yes")]
    pub recorded: bool,
}

/// Empty unless the tables are a history's.
#[derive(Default)]
pub struct Coverage(pub Vec<Stretch>);

/// `2026-12-23 03:15:00 to 03:20:00`
fn period(start: &str, end: &str) -> String {
    let date = start.split_inclusive(' ').next().unwrap_or_default();
    format!("{start} to {}", end.strip_prefix(date).unwrap_or(end))
}

impl Coverage {
    pub fn read(database: &mut dyn Database) -> Result<Self> {
        select_all(database, "history_coverage").map(Self)
    }

    pub fn period(&self) -> Option<String> {
        Some(period(&self.0.first()?.start_time, self.0.iter().map(|it| &it.end_time).max()?))
    }

    pub fn gaps_note(&self) -> Option<String> {
        let gaps: Vec<_> = self.0.iter().filter(|it| !it.recorded).collect();
        let longest = gaps.iter().max_by_key(|it| it.timer_elapsed)?;
        let others = if gaps.len() > 1 {
            format!(", the longest of {} gaps", gaps.len())
        } else {
            String::new()
        };
        Some(format!(
            "Nothing was recorded from {}{others}; the figures leave that out.",
            period(&longest.start_time, &longest.end_time)
        ))
    }
}

/// Some seconds of `activity_history`.
#[derive(Default)]
pub struct Interval {
    /// In seconds since 1970.
    pub start: f64,
    pub end: f64,
    /// The average number of threads in each state, and in each instrument where that is known.
    pub threads: Vec<(ThreadState, Option<String>, f64)>,
}

impl Interval {
    /// In order, and at most about `most` of them.
    pub fn all(database: &mut dyn Database, most: usize) -> Result<Vec<Self>> {
        #[derive(Deserialize)]
        struct Span {
            part: f64,
            first: f64,
            last: f64,
            elapsed: Picos,
        }
        #[derive(Deserialize)]
        struct Row {
            part: f64,
            state: String,
            event_name: Option<String>,
            time: Picos,
            #[serde(flatten)]
            purpose: Purpose,
        }
        if !has_table(database, "activity_history")? {
            return Ok(Vec::new());
        }
        let length =
            database.execute("SELECT max(UNIX_TIME) - min(UNIX_TIME) FROM activity_history")?.rows;
        let length = length
            .first()
            .and_then(|it| it.first()?.as_number())
            .filter(|it| it.is_finite())
            .unwrap_or(0.0);
        let part = format!(
            "floor((UNIX_TIME + TIMER_ELAPSED / 2e12) / {:.0}) AS part",
            (length / most as f64).floor() + 1.0
        );
        let spans: Vec<Span> = select(
            database,
            &format!(
                "SELECT {part}, min(UNIX_TIME) AS first, max(UNIX_TIME + TIMER_ELAPSED / 1e12) AS last, sum(TIMER_ELAPSED) AS elapsed \
             FROM (SELECT DISTINCT UNIX_TIME, TIMER_ELAPSED FROM activity_history) s GROUP BY 1"
            ),
        )?;
        // A running agent may have another second by now, and may have dropped its first.
        let (first, last) = spans
            .iter()
            .fold((f64::MAX, 0.0f64), |(first, last), it| (first.min(it.first), last.max(it.last)));
        let rows: Vec<Row> = select(
            database,
            &format!(
                "SELECT {part}, STATE, EVENT_NAME, RUNTIME_EVENT_NAME, PURPOSE, sum(SUM_TIMER) AS time FROM activity_history \
             WHERE UNIX_TIME + TIMER_ELAPSED / 2e12 BETWEEN {first:e} AND {last:e} GROUP BY 1, 2, 3, 4, 5"
            ),
        )?;
        let interval = |it: Span| {
            (
                it.part as i64,
                (Self { start: it.first, end: it.last, threads: Vec::new() }, it.elapsed),
            )
        };
        let mut all: BTreeMap<_, _> = spans.into_iter().map(interval).collect();
        for row in rows {
            let state = ThreadState::ALL.into_iter().find(|it| it.name() == row.state);
            if let Some(((interval, elapsed), state)) = all.get_mut(&(row.part as i64)).zip(state) {
                let name = row.event_name.map(|it| row.purpose.name(&it).unwrap_or(it));
                interval.threads.push((state, name, row.time.share_of(*elapsed)));
            }
        }
        Ok(all.into_values().map(|it| it.0).filter(|it| !it.threads.is_empty()).collect())
    }
}
