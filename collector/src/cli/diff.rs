//! `waitscope diff`

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, ensure};

use super::{
    losses::warn_of_loss,
    options::Selection,
    output::{self, Stream},
    past::{self, Past},
    render::{self, Format, Grid, keep_end},
    states,
};
use crate::{
    history::{self, Range},
    instrument::{IoKind, Tier},
    model::{Coverage, InstrumentTotals, IoTotals, Load, SiteTotals, Status, Totals},
    sql::{Answer, Database, snapshot},
    store::ThreadState,
    tables::Value,
    units::{Picos, short_rate, short_time},
};

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    Instrument,
    /// Call site
    Source,
    File,
    /// On a CPU, in the run queue, throttled, blocked or idle
    State,
}

#[derive(clap::Args)]
pub struct Args {
    /// The snapshot from before; with --history, a window such as 03:00..03:10
    #[arg(required_unless_present = "since", requires = "b", conflicts_with_all = ["since", "until"])]
    a: Option<PathBuf>,
    /// The same from after. Without the two, --since and --until are compared with as long a time before them
    b: Option<PathBuf>,
    #[command(flatten)]
    past: Past,
    #[arg(long, value_enum, default_value_t = By::Instrument)]
    by: By,
    #[command(flatten)]
    selection: Selection,
    /// At most this many rows
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// csv and json carry raw numbers: picoseconds a second
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

struct Period {
    agent: Option<String>,
    /// Of a history.
    when: Option<String>,
    length: Picos,
    load: Option<Load>,
    /// Of all instruments.
    waits: u64,
    totals: BTreeMap<String, Totals>,
}

/// For each second traced.
#[derive(Clone, Copy, PartialEq)]
struct Rates {
    count: f64,
    picos: f64,
}

impl Period {
    fn read(database: &mut dyn Database, name: &str, args: &Args) -> Result<Self> {
        let instruments = InstrumentTotals::used(database, Tier::Wait)?;
        let waits = instruments.iter().fold(0u64, |sum, it| sum.saturating_add(it.totals.count));
        // An instrument, a row's name, and its totals.
        let rows: Vec<_> = match args.by {
            By::Instrument => instruments
                .into_iter()
                .map(|it| (it.event_name.clone(), it.event_name, it.totals))
                .collect(),
            By::Source => {
                let name = |it: &SiteTotals| {
                    format!("{} at {}", it.event_name, it.source.as_deref().unwrap_or("?"))
                };
                SiteTotals::all(database)?
                    .iter()
                    .map(|it| (it.event_name.clone(), name(it), it.totals))
                    .collect()
            }
            By::File => IoTotals::all(database, IoKind::File)?
                .into_iter()
                .map(|it| (it.event_name, it.name, it.totals))
                .collect(),
            By::State => Vec::new(),
        };
        let mut totals = BTreeMap::<_, Totals>::new();
        for (instrument, name, own) in rows {
            if own.is_used() && args.selection.takes(&instrument) {
                totals.entry(name).or_default().add(&own);
            }
        }
        let load = Load::read(database)?;
        if matches!(args.by, By::State) {
            let load = load.with_context(|| format!("{name} has no times by state"))?;
            let own = |state| Totals { time: load.states.of(state), ..Totals::default() };
            totals.extend(ThreadState::ALL.map(|state| (state.name().to_owned(), own(state))));
        }
        warn_of_loss(database, &format!("in {name}, "))?;
        let length = Status::read(database)?.uptime;
        ensure!(length > Picos(0), "{name} covers no time");
        let when = Coverage::read(database)?.period();
        Ok(Self { when, agent: Status::agent_id(database)?, length, load, waits, totals })
    }

    /// Leaves only what came after an earlier snapshot of the same agent. False if it is none.
    fn start_at(&mut self, earlier: &Self) -> bool {
        if self.agent.is_none() || self.agent != earlier.agent || self.length <= earlier.length {
            return false;
        }
        self.length = self.length.since(earlier.length);
        self.load = self.load.map(|it| it.since(&earlier.load.unwrap_or_default()));
        if self.waits < earlier.waits {
            output::warn(&[
                "the summaries were truncated between the snapshots, so the later rates may be low"
                    .to_owned(),
            ]);
            return true;
        }
        for (name, total) in &mut self.totals {
            // A row that has shrunk was recycled, and has begun again.
            if let Some(before) = earlier.totals.get(name).filter(|it| it.count <= total.count) {
                (total.count, total.time) =
                    (total.count - before.count, total.time.since(before.time));
            }
        }
        true
    }

    fn rates(&self, name: &str) -> Rates {
        let (total, seconds) =
            (self.totals.get(name).copied().unwrap_or_default(), self.length.seconds());
        Rates { count: total.count as f64 / seconds, picos: total.time.as_f64() / seconds }
    }
}

fn windows(directory: &Path, args: &Args) -> Result<[Range; 2]> {
    let written = |text: &Path| {
        let text = text.to_string_lossy();
        let ends = text
            .split_once("..")
            .with_context(|| format!("expected a window such as 03:00..03:10, not '{text}'"))?;
        let [since, until] = <[_; 2]>::from(ends).map(|it| Some(it).filter(|it| !it.is_empty()));
        past::range(since, until)
    };
    if let Some((a, b)) = args.a.as_ref().zip(args.b.as_ref()) {
        return Ok([written(a)?, written(b)?]);
    }
    let later = args.past.range()?;
    let ends = later.since.zip(later.until.or(history::extent(directory)?.map(|it| it.1)));
    let since =
        ends.and_then(|(since, until)| since.checked_sub(until.duration_since(since).ok()?));
    Ok([Range { since, until: later.since }, later])
}

fn periods(args: &Args) -> Result<(Period, Period)> {
    let Some(directory) = &args.past.history else {
        let read = |path: &Option<PathBuf>| {
            let path = path.as_deref().context("give two snapshots")?;
            Period::read(&mut snapshot::open(path)?, &path.display().to_string(), args)
        };
        return Ok((read(&args.a)?, read(&args.b)?));
    };
    let ([a, b], read) = (windows(directory, args)?, |range, name| {
        Period::read(&mut past::open(directory, range)?, name, args)
    });
    Ok((read(a, "A")?, read(b, "B")?))
}

pub fn main(args: &Args) -> Result<()> {
    let (mut a, mut b) = periods(args)?;
    let since = [a.start_at(&b), b.start_at(&a)];
    let names: BTreeSet<_> = a.totals.keys().chain(b.totals.keys()).collect();
    let mut changes: Vec<_> = names
        .into_iter()
        .map(|name| (name, a.rates(name), b.rates(name)))
        .filter(|(_, a, b)| a != b)
        .collect();
    let size =
        |(_, a, b): &(_, Rates, Rates)| ((b.picos - a.picos).abs(), (b.count - a.count).abs());
    changes.sort_by(|x, y| size(y).partial_cmp(&size(x)).unwrap_or(Ordering::Equal));
    let row = |(name, a, b): (&String, Rates, Rates)| {
        let numbers = [b.picos - a.picos, a.picos, b.picos, a.count, b.count];
        [name.as_str().into()].into_iter().chain(numbers.map(Value::from)).collect()
    };
    let found = changes.into_iter().take(args.limit.unwrap_or(usize::MAX)).map(row).collect();
    if args.format != Format::Table {
        let columns = [
            "NAME",
            "WAIT_CHANGE",
            "WAIT_PER_SECOND_A",
            "WAIT_PER_SECOND_B",
            "COUNT_PER_SECOND_A",
            "COUNT_PER_SECOND_B",
        ];
        return render::print(&Answer::new(&columns, found), args.format);
    }

    let answer = Answer::new(
        &["For each second traced", "change", "time in A", "time in B", "waits in A", "waits in B"],
        found,
    );
    let room = Stream::Out.width().map_or(usize::MAX, |width| width.saturating_sub(58).max(22));
    let grid = Grid::new(&answer, |at, value| match (at, value.to_number()) {
        (0, _) => keep_end(&crate::text::printable(&value.to_string()), room),
        (1, change) => format!("{}{}", if change > 0.0 { "+" } else { "" }, short_time(change)),
        (2 | 3, time) => short_time(time),
        (_, count) => short_rate(count),
    });
    let period = |name, it: &Period, since: bool, other| {
        format!(
            "{name} is {}{}{}.",
            it.when.clone().unwrap_or(it.length.to_string()),
            if since { format!(" of the same agent, from {other} on") } else { String::new() },
            it.load.map(|load| format!(": {}", states::line(&load))).unwrap_or_default()
        )
    };
    let table = if answer.rows.is_empty() { "Nothing changed.\n".to_owned() } else { grid.plain() };
    output::print(&format!(
        "{table}\n{}\n{}\n",
        period("A", &a, since[0], "B"),
        period("B", &b, since[1], "A")
    ))
}
