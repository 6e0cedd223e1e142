//! `waitscope flame`

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Result, ensure};
use inferno::flamegraph::{
    self, Options,
    color::{BasicPalette, Palette},
};

use super::{
    options::{Selection, Source},
    output::{self, Stream},
    progress::Progress,
    rows::{rows, warn_of_loss},
    save,
};
use crate::{sql::Database, text};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Svg,
    /// A line for each stack, with its microseconds, as other flame graph tools take
    Folded,
}

#[derive(clap::Args)]
pub struct Args {
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[arg(long, value_enum, default_value_t = Format::Svg)]
    format: Format,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    source: Source,
}

pub fn main(args: &Args) -> Result<()> {
    ensure!(
        args.output.is_some() || args.format == Format::Folded || !Stream::Out.is_terminal(),
        "an SVG is not for a terminal; give --output flame.svg, or --format folded"
    );
    let database = &mut *args.source.open()?;
    let stacks = Progress::during("reading symbols and lines", || fold(database, &args.selection))?;
    warn_of_loss(database, "")?;
    let mut bytes = stacks.concat().into_bytes();
    if args.format == Format::Svg {
        ensure!(
            !stacks.is_empty(),
            "there is no time to draw; --idle adds idle and condition waits"
        );
        let mut options = Options::default();
        (options.title, options.count_name) = ("Off-CPU time".to_owned(), "us".to_owned());
        (options.colors, options.deterministic) = (Palette::Basic(BasicPalette::Io), true);
        bytes.clear();
        flamegraph::from_lines(&mut options, stacks.iter().map(String::as_str), &mut bytes)?;
    }
    match &args.output {
        Some(path) => save::write_bytes(path, &bytes),
        None => output::print(&String::from_utf8(bytes)?),
    }
}

/// Nothing in a name may pass for the format's own: a separator, a comment, or a second count.
fn frame(name: &str) -> String {
    let name =
        text::escape_where(name, |c| text::is_obeyed(c) || matches!(c, '\u{fffe}' | '\u{ffff}'));
    let name = name.trim().replace(';', ":").replace("# ", "#_");
    match name.rsplit_once(' ') {
        Some((start, end)) if end.chars().all(|c| c.is_ascii_digit() || c == '.') => {
            format!("{start}_{end}")
        }
        _ => name,
    }
}

/// The time that has no stack is there too, so that the widths add up to the summaries.
fn fold(database: &mut dyn Database, selection: &Selection) -> Result<Vec<String>> {
    let found = rows(
        database,
        "SELECT EVENT_NAME, STACK, SUM_TIMER_WAIT FROM events_waits_summary_by_stack UNION ALL \
         SELECT EVENT_NAME, '[short waits, with no stack]', SUM_TIMER_WAIT - coalesce(stacked, 0) FROM events_waits_summary_global_by_event_name \
         LEFT JOIN (SELECT EVENT_NAME, sum(SUM_TIMER_WAIT) AS stacked FROM events_waits_summary_by_stack GROUP BY 1) USING (EVENT_NAME) UNION ALL \
         SELECT w.EVENT_NAME, coalesce(STACK, w.SOURCE, '[no stack]') || ' <- [still waiting]', \
           coalesce(w.TIMER_ELAPSED, (SELECT VARIABLE_VALUE FROM global_status WHERE VARIABLE_NAME = 'Uptime_picoseconds')) \
         FROM events_waits_current w JOIN setup_instruments ON NAME = w.EVENT_NAME LEFT JOIN lock_waits ON WAITING_THREAD_ID = THREAD_ID \
         WHERE END_EVENT_ID IS NULL AND TIMED = 'YES'",
    )?;
    let mut stacks = BTreeMap::<_, f64>::new();
    for row in found.iter().filter(|row| selection.takes(&row.name())) {
        let stack = row.text(1).unwrap_or_else(|| "[no stack]".to_owned());
        let frames: Vec<_> = stack.rsplit(" <- ").chain([row.name().as_str()]).map(frame).collect();
        *stacks.entry(frames.join(";")).or_default() += row.number(2).unwrap_or(0.0) / 1e6;
    }
    Ok(stacks
        .into_iter()
        .filter(|(_, micros)| *micros >= 0.5)
        .map(|(stack, micros)| format!("{stack} {}\n", micros.round()))
        .collect())
}
