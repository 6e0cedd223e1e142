//! `waitscope report`: where the time went, on one screen.

mod columns;
mod cpu;
mod gather;
mod layout;
mod lines;
mod locks;
mod trim;
mod waiting;

use anyhow::Result;

pub use self::gather::title;
use self::lines::{Line, Report};
use super::{
    classes::Section,
    options::Reading,
    output::Stream,
    progress::Progress,
    render::{self, Format},
};
use crate::{
    model::Finding,
    sql::{Answer, Database},
    tables::Value,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    reading: Reading,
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
    stream.write(&layout::text(
        &trim::for_people(report),
        stream.width().unwrap_or(140),
        stream.takes_color(),
    ))
}

fn flatten(report: Report) -> Answer {
    #[rustfmt::skip]
    const COLUMNS: &[&str] = &[
        "SECTION", "NAME", "COUNT_STAR", "SUM_TIMER_WAIT", "MAX_TIMER_WAIT", "QUANTILE_50", "QUANTILE_95",
        "QUANTILE_99", "QUANTILE_999", "BYTES_READ", "BYTES_WRITTEN", "DETAIL", "COUNT_BLOCKED",
        "SUM_TIMER_BLOCKED", "SUM_TIMER_SYNC", "TIMER_IN_PROGRESS",
    ];
    let row = |section: Section, line: Line| {
        let times = [line.total, line.max].into_iter().chain(line.quantiles).map(Value::from);
        let bytes =
            [line.bytes_read, line.bytes_written].map(|it| Value::from(it.map(|it| it as u128)));
        let numbers = [line.count.into()].into_iter().chain(times).chain(bytes);
        [section.key().into(), line.name.into()]
            .into_iter()
            .chain(numbers)
            .chain([line.detail.into(), line.slept.into(), line.asleep.into(), line.syncing.into()])
            .chain([line.current.is_used().then_some(line.current.time).into()])
            .collect()
    };
    let parts = report.parts.into_iter();
    let rows =
        parts.flat_map(|part| part.lines.into_iter().map(move |line| row(part.section, line)));
    let finding = |it: Finding| {
        let line = Line {
            name: it.cause,
            total: Some(it.sum_timer_wait),
            detail: Some(it.summary),
            ..Line::default()
        };
        row(Section::Findings, line)
    };
    Answer::new(COLUMNS, rows.chain(report.findings.into_iter().flatten().map(finding)).collect())
}
