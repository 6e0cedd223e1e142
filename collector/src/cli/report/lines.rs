//! The report's content, before it is laid out.

use std::cmp::Reverse;

use crate::{
    cli::classes::Section,
    model::{Finding, InstrumentTotals, Load, States, Totals},
    units::Picos,
};

pub struct Report {
    pub title: String,
    /// `None` if no thread's time was counted, as in an older snapshot.
    pub load: Option<Load>,
    /// `None` in an older snapshot.
    pub findings: Option<Vec<Finding>>,
    pub parts: Vec<Part>,
    pub notes: Vec<String>,
}

pub struct Part {
    pub section: Section,
    pub lines: Vec<Line>,
    /// How many more lines there are than fit.
    pub more: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Line {
    pub name: String,
    pub count: Option<u64>,
    pub total: Option<Picos>,
    pub max: Option<Picos>,
    pub slept: Option<u64>,
    pub asleep: Option<Picos>,
    /// Of the waits in progress, which the numbers above leave out.
    pub current: Totals,
    pub syncing: Option<Picos>,
    pub states: Option<States>,
    /// Shown below it.
    pub parts: Vec<Line>,
    /// p50, p95, p99 and p99.9.
    pub quantiles: [Option<Picos>; 4],
    pub bytes_read: Option<f64>,
    pub bytes_written: Option<f64>,
    /// A call site, or what a loss means.
    pub detail: Option<String>,
}

impl Line {
    pub fn new(name: impl Into<String>, totals: Totals, detail: Option<String>) -> Self {
        let Totals { count, time, max, slept, asleep } = totals;
        Self {
            name: name.into(),
            count: Some(count),
            total: Some(time),
            max: Some(max),
            slept,
            asleep,
            detail,
            ..Self::default()
        }
    }

    /// With the waits in progress. `None` if nothing was timed.
    pub fn time(&self) -> Option<Picos> {
        Some(self.total? + self.current.time).filter(|&it| it > Picos(0))
    }

    pub fn of_instrument(instrument: &InstrumentTotals) -> Self {
        Self {
            quantiles: instrument.quantiles(),
            ..Self::new(&instrument.event_name, instrument.totals, None)
        }
    }
}

impl Part {
    /// Keeps the `limit` lines with the most time.
    pub fn top(section: Section, lines: impl IntoIterator<Item = Line>, limit: usize) -> Self {
        let mut lines = Vec::from_iter(lines);
        lines.sort_by_key(|line| Reverse((line.time(), line.count)));
        lines.truncate(limit);
        Self { section, lines, more: 0 }
    }

    /// Keeps the first `limit` lines, and counts the rest.
    pub fn first(
        section: Section,
        lines: impl ExactSizeIterator<Item = Line>,
        limit: usize,
    ) -> Self {
        Self {
            section,
            more: lines.len().saturating_sub(limit),
            lines: lines.take(limit).collect(),
        }
    }
}
