//! From the rows of a query to the lines of a part.

use anyhow::Result;

use super::{Line, Part, Section};
use crate::{sql::Database, tables::Value};

pub struct Row(pub Vec<Value>);

impl Row {
    pub fn text(&self, at: usize) -> Option<String> {
        self.0.get(at).filter(|value| **value != Value::Null).map(Value::to_string)
    }

    pub fn name(&self) -> String {
        self.text(0).unwrap_or_default()
    }

    pub fn number(&self, at: usize) -> Option<f64> {
        self.0.get(at)?.as_number()
    }

    /// For a row that begins with a name and [`TOTALS`].
    pub fn line(&self) -> Line {
        Line {
            name: self.name(),
            count: self.number(1),
            total: self.number(2),
            max: self.number(3),
            ..Line::default()
        }
    }

    /// For a row of [`used_instruments`].
    pub fn line_with_quantiles(&self) -> Line {
        Line { quantiles: [4, 5, 6, 7].map(|at| self.number(at)), ..self.line() }
    }
}

pub fn used_instruments(tier: &str) -> String {
    format!(
        "SELECT EVENT_NAME, {TOTALS}, QUANTILE_50, QUANTILE_95, QUANTILE_99, QUANTILE_999 \
         FROM events_{tier}_summary_global_by_event_name WHERE COUNT_STAR > 0"
    )
}

pub const TOTALS: &str = "COUNT_STAR, SUM_TIMER_WAIT, MAX_TIMER_WAIT";

pub fn rows(database: &mut dyn Database, sql: &str) -> Result<Vec<Row>> {
    Ok(database.execute(sql)?.rows.into_iter().map(Row).collect())
}

/// Keeps the `limit` lines with the most time.
pub fn top(section: Section, mut lines: Vec<Line>, limit: usize) -> Part {
    let key = |line: &Line| (line.total.unwrap_or(0.0), line.count.unwrap_or(0.0));
    lines.sort_by(|a, b| key(b).0.total_cmp(&key(a).0).then(key(b).1.total_cmp(&key(a).1)));
    lines.truncate(limit);
    Part { section, lines, more: 0 }
}
