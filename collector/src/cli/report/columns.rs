//! The columns of each of the report's tables.

use super::lines::Line;
use crate::{
    cli::classes::Section,
    store::ThreadState,
    units::{Picos, grouped, short_bytes},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Slept,
    Total,
    Max,
    Asleep,
    Share,
    Quantile(usize),
    Syncing,
    Read,
    Written,
    State(ThreadState),
    /// Keeps the later columns in line with those of the other tables.
    Blank,
}

impl Column {
    pub fn heading(self) -> &'static str {
        match self {
            Self::Slept => "slept",
            Self::Total => "total",
            Self::Max => "max",
            Self::Asleep => "asleep",
            Self::Share => "share",
            Self::Quantile(at) => ["p50", "p95", "p99", "p99.9"][at],
            Self::Syncing => "in syncs",
            Self::Read => "read",
            Self::Written => "written",
            Self::State(state) => {
                ["on CPU", "queued", "throttl.", "blocked", "idle"][state as usize]
            }
            Self::Blank => "",
        }
    }

    /// Whether only the scheduler probes can fill it.
    pub fn needs_scheduler(self) -> bool {
        matches!(self, Self::Slept | Self::Asleep | Self::Syncing | Self::Blank)
    }

    pub fn cell(self, line: &Line, all_time: Picos) -> Option<String> {
        let time = |time: Option<Picos>| line.time().and(time).map(|it| it.to_string());
        let bytes = |bytes: Option<f64>| bytes.filter(|&it| it > 0.0).map(short_bytes);
        match self {
            Self::Slept => line.slept.map(grouped),
            Self::Total => time(line.time()),
            Self::Max => time(line.max.map(|it| it.max(line.current.max)).filter(|it| it.0 > 0)),
            Self::Asleep => time(
                line.asleep
                    .map(|it| it + line.current.asleep.unwrap_or_default())
                    .or(line.current.asleep),
            ),
            Self::Quantile(at) => time(line.quantiles[at]),
            Self::Share => line.time().map(|it| format!("{:.1}%", 100.0 * it.share_of(all_time))),
            Self::Syncing => time(line.syncing.filter(|it| it.0 > 0)),
            Self::Read => bytes(line.bytes_read),
            Self::Written => bytes(line.bytes_written),
            Self::State(state) => line.states.map(|it| it.of(state).to_string()),
            Self::Blank => Some(String::new()),
        }
    }
}

/// A table's headings, and its numbers after the count. Those that do not fit go from the end.
pub struct Plan {
    pub title: &'static str,
    pub count: &'static str,
    pub columns: Vec<Column>,
    pub last: &'static str,
}

pub fn plan(section: Section, wide: bool) -> Plan {
    use Column::{Asleep, Blank, Max, Quantile, Read, Share, Slept, Syncing, Total, Written};
    let with =
        |first, more: &[Column]| [&[first, Total, Max][..], if wide { more } else { &[] }].concat();
    let (io, quantiles) = (&[Read, Written], &[Quantile(0), Quantile(2)]);
    let (title, count, columns, last) = match section {
        Section::Classes => {
            let columns =
                [Slept, Total, Max, Asleep, Share].into_iter().chain((0..4).map(Quantile));
            ("Where the time went", "waits", columns.collect(), "")
        }
        Section::Programs => {
            ("By program", "procs", ThreadState::ALL.map(Column::State).into(), "")
        }
        Section::Cpu => ("On a CPU (sampled)", "samples", vec![Blank, Total], "mostly at"),
        Section::Contenders => ("Who had the CPU instead", "", vec![Blank, Total], ""),
        Section::Locks => ("Most contended locks", "waits", with(Slept, quantiles), "call site"),
        Section::Holds => ("Longest held locks", "holds", with(Blank, &[]), "taken at"),
        Section::Functions => ("Instrumented functions", "calls", with(Blank, quantiles), ""),
        Section::Statements => ("Slowest statements", "calls", with(Blank, &[]), "shape"),
        Section::Futexes => {
            ("Futexes: locks or idling", "waits", with(Slept, quantiles), "call site")
        }
        Section::Files => {
            ("Slowest files", "waits", with(Slept, &[Syncing, Read, Written]), "slowest call")
        }
        Section::Sockets => ("Slowest sockets", "waits", with(Slept, io), "slowest call"),
        Section::Pipes => ("Slowest pipes", "waits", with(Slept, io), "slowest call"),
        Section::Others => ("Other sleeps", "waits", with(Slept, &[]), "on"),
        Section::Requests => {
            ("io_uring, beside threads", "requests", with(Blank, &[Syncing, Read, Written]), "")
        }
        Section::SetApart => {
            ("Idle and condition waits", "waits", with(Slept, &[Asleep, Share]), "")
        }
        Section::Blocked => ("Still blocked", "", vec![Blank, Total], "on"),
        Section::Findings | Section::States | Section::Deadlock | Section::Gaps | Section::Lost => {
            ("", "", Vec::new(), "")
        }
    };
    Plan { title, count, columns, last }
}
