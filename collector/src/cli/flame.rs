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

const SHORT: &str = "[short waits, with no stack]";

/// One instrument's microseconds, by stack or by call site.
type Times = BTreeMap<String, f64>;

#[derive(Default)]
struct Instrument {
    ended: f64,
    stacks: Times,
    sites: Times,
    waiting: Times,
}

impl Instrument {
    /// What each call site has besides its stacks, or nothing if they cannot all be told apart.
    fn short_by_site(&self) -> Option<Times> {
        let mut sites = self.sites.clone();
        for (stack, micros) in &self.stacks {
            let site = stack.split(" <- ").find_map(|frame| {
                let line = frame.strip_suffix(')').and_then(|it| it.rsplit_once(" ("));
                [line.map_or(frame, |(_, line)| line), frame]
                    .into_iter()
                    .find(|site| sites.contains_key(*site))
            })?;
            *sites.get_mut(site)? -= micros;
        }
        sites.values().all(|micros| *micros > -0.5).then_some(sites)
    }

    /// The time that has no stack is there too, so that the widths add up to the summaries.
    fn into_stacks(self) -> impl Iterator<Item = (String, f64)> {
        let short = self.short_by_site().unwrap_or_default();
        let rest = self.ended - self.stacks.values().chain(short.values()).sum::<f64>();
        let under = |root: &'static str, times: Times| {
            times.into_iter().map(move |(stack, micros)| (format!("{stack} <- {root}"), micros))
        };
        (self.stacks.into_iter())
            .chain(under(SHORT, short))
            .chain([(SHORT.to_owned(), rest)])
            .chain(under("[still waiting]", self.waiting))
    }
}

fn fold(database: &mut dyn Database, selection: &Selection) -> Result<Vec<String>> {
    let found = rows(
        database,
        "SELECT EVENT_NAME, STACK, SUM_TIMER_WAIT, 'stack' FROM events_waits_summary_by_stack UNION ALL \
         SELECT EVENT_NAME, SOURCE, SUM_TIMER_WAIT, 'site' FROM events_waits_summary_by_source WHERE SOURCE IS NOT NULL UNION ALL \
         SELECT EVENT_NAME, NULL, SUM_TIMER_WAIT, 'ended' FROM events_waits_summary_global_by_event_name UNION ALL \
         SELECT w.EVENT_NAME, coalesce(STACK, w.SOURCE), \
           coalesce(w.TIMER_ELAPSED, (SELECT VARIABLE_VALUE FROM global_status WHERE VARIABLE_NAME = 'Uptime_picoseconds')), 'waiting' \
         FROM events_waits_current w JOIN setup_instruments ON NAME = w.EVENT_NAME LEFT JOIN lock_waits ON WAITING_THREAD_ID = THREAD_ID \
         WHERE END_EVENT_ID IS NULL AND TIMED = 'YES'",
    )?;
    let mut instruments = BTreeMap::<_, Instrument>::new();
    for row in found.iter().filter(|row| selection.takes(&row.name())) {
        let instrument = instruments.entry(row.name()).or_default();
        let place = row.text(1).unwrap_or_else(|| "[no stack]".to_owned());
        *match row.text(3).as_deref() {
            Some("stack") => instrument.stacks.entry(place).or_default(),
            Some("site") => instrument.sites.entry(place).or_default(),
            Some("waiting") => instrument.waiting.entry(place).or_default(),
            _ => &mut instrument.ended,
        } += row.number(2).unwrap_or(0.0) / 1e6;
    }
    let mut stacks = Times::new();
    for (name, instrument) in instruments {
        for (stack, micros) in instrument.into_stacks() {
            let frames: Vec<_> = stack.rsplit(" <- ").chain([name.as_str()]).map(frame).collect();
            *stacks.entry(frames.join(";")).or_default() += micros;
        }
    }
    Ok(stacks
        .into_iter()
        .filter(|(_, micros)| *micros >= 0.5)
        .map(|(stack, micros)| format!("{stack} {}\n", micros.round()))
        .collect())
}
