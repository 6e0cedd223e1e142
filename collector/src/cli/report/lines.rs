//! From the rows of a query to the lines of a part.

use super::{Line, Part, Section};
use crate::cli::rows::Row;

impl Row {
    /// For a row that begins with a name and [`TOTALS`].
    pub(super) fn line(&self) -> Line {
        Line {
            name: self.name(),
            count: self.number(1),
            total: self.number(2),
            max: self.number(3),
            ..Line::default()
        }
    }

    /// For a row of [`used_instruments`].
    pub(super) fn line_with_quantiles(&self) -> Line {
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

/// Keeps the `limit` lines with the most time.
pub fn top(section: Section, mut lines: Vec<Line>, limit: usize) -> Part {
    let key = |line: &Line| (line.total.unwrap_or(0.0), line.count.unwrap_or(0.0));
    lines.sort_by(|a, b| key(b).0.total_cmp(&key(a).0).then(key(b).1.total_cmp(&key(a).1)));
    lines.truncate(limit);
    Part { section, lines, more: 0 }
}
