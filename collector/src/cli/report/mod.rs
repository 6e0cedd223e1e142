//! `waitscope report`: where the time went, on one screen.

mod gather;
mod layout;
mod lines;
mod waiting;

use anyhow::Result;

use super::{
    classes::Section,
    options::Reading,
    output::Stream,
    progress::Progress,
    render::{self, Format},
};
use crate::{
    sql::{Answer, Database},
    tables::Value,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    reading: Reading,
}

/// Times are picoseconds.
#[derive(Clone, Debug, Default)]
struct Line {
    name: String,
    count: Option<f64>,
    total: Option<f64>,
    max: Option<f64>,
    /// p50, p95, p99 and p99.9.
    quantiles: [Option<f64>; 4],
    /// Read and written.
    bytes: [Option<f64>; 2],
    /// A call site, or what a loss means.
    detail: Option<String>,
}

struct Part {
    section: Section,
    lines: Vec<Line>,
    /// How many more threads are blocked than fit.
    more: usize,
}

struct Report {
    title: String,
    parts: Vec<Part>,
    notes: Vec<String>,
}

pub fn main(args: &Args) -> Result<()> {
    let database = &mut *args.reading.source.open()?;
    match args.reading.format {
        Format::Table => print(database, Stream::Out),
        format => render::print(&flatten(gather::report(database)?), format),
    }
}

pub fn print(database: &mut dyn Database, stream: Stream) -> Result<()> {
    let report = Progress::during("reading symbols and lines", || gather::report(database))?;
    stream.write(&layout::text(&report, stream.width().unwrap_or(140), stream.takes_color()))
}

fn flatten(report: Report) -> Answer {
    #[rustfmt::skip]
    const COLUMNS: &[&str] = &[
        "SECTION", "NAME", "COUNT_STAR", "SUM_TIMER_WAIT", "MAX_TIMER_WAIT", "QUANTILE_50", "QUANTILE_95",
        "QUANTILE_99", "QUANTILE_999", "BYTES_READ", "BYTES_WRITTEN", "DETAIL",
    ];
    let row = |section: Section, line: Line| {
        let numbers =
            [line.count, line.total, line.max].into_iter().chain(line.quantiles).chain(line.bytes);
        let numbers = numbers.map(|number| Value::from(number.map(|number| number as u128)));
        [section.key().into(), line.name.into()]
            .into_iter()
            .chain(numbers)
            .chain([line.detail.into()])
            .collect()
    };
    let parts = report.parts.into_iter();
    let rows =
        parts.flat_map(|part| part.lines.into_iter().map(move |line| row(part.section, line)));
    Answer::new(COLUMNS, rows.collect())
}
