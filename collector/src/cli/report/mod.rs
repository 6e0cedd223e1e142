//! `waitscope report`: where the time went, on one screen.

mod columns;
mod cpu;
mod gather;
mod layout;
mod lines;
mod locks;
mod trim;
mod waiting;

use std::path::PathBuf;

use anyhow::Result;

pub use self::gather::title;
use self::lines::{Line, Report};
use super::{
    classes::Section,
    html,
    options::Reading,
    output::Stream,
    progress::Progress,
    render::{self, Format},
    save,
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
    /// Write one page that needs no network, with a timeline, who waits for whom, and flame graphs
    #[arg(long, value_name = "FILE", conflicts_with = "format")]
    html: Option<PathBuf>,
}

pub fn main(args: &Args) -> Result<()> {
    let database = &mut *args.reading.source.open()?;
    if let Some(path) = &args.html {
        let page = Progress::during("reading symbols and lines", || {
            html::page(overview(database)?, database)
        })?;
        return save::write_bytes(path, page.as_bytes());
    }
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

fn overview(database: &mut dyn Database) -> Result<html::Overview> {
    let Report { title, load, findings, parts, mut notes } =
        trim::for_people(gather::report(database)?);
    let (traced, mut tables) = (load.map(|it| it.states.traced()), Vec::new());
    for part in parts.iter().filter(|it| !it.lines.is_empty()) {
        let columns::Plan { title, count, mut columns, last } = columns::plan(part.section, true);
        if title.is_empty() {
            let lead = match part.section {
                Section::Lost => "Lost: ",
                Section::Deadlock => "Deadlocked: ",
                _ => "Not seen whole: ",
            };
            let number = |line: &Line| line.count.map(|it| format!(" ({it})")).unwrap_or_default();
            notes.extend(part.lines.iter().map(|it| {
                format!(
                    "{lead}{}{}. {}.",
                    it.name,
                    number(it),
                    it.detail.as_deref().unwrap_or_default()
                )
            }));
            continue;
        }
        let all_time = traced.unwrap_or_else(|| part.lines.iter().filter_map(Line::time).sum());
        columns.retain(|it| {
            *it != columns::Column::Blank
                && part.lines.iter().any(|line| it.cell(line, all_time).is_some())
        });
        let row = |line: &Line| {
            let cells = columns.iter().map(|it| it.cell(line, all_time).unwrap_or_default());
            let count = line.count.map(crate::units::grouped).unwrap_or_default();
            [line.name.trim().to_owned(), count]
                .into_iter()
                .chain(cells)
                .chain([line.detail.clone().unwrap_or_default()])
                .collect()
        };
        let headings = ["", count]
            .into_iter()
            .chain(columns.iter().map(|it| it.heading()))
            .chain([last])
            .collect();
        tables.push(html::Table { title, headings, rows: part.lines.iter().map(row).collect() });
    }
    let findings = findings.map(|all| all.into_iter().map(|it| [it.cause, it.summary]).collect());
    Ok(html::Overview {
        title,
        states: load.as_ref().map(super::states::line),
        findings,
        tables,
        notes,
    })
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
