//! `waitscope diff`

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result};

use super::{
    options::Selection,
    output::{self, Stream},
    render::{self, Format, Grid, keep_end},
    rows::{rows, uptime, warn_of_loss},
};
use crate::{
    sql::{Answer, snapshot},
    tables::Value,
    units::{short_rate, short_time},
};

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    Instrument,
    /// Call site
    Source,
    File,
}

#[derive(clap::Args)]
pub struct Args {
    /// The snapshot from before
    a: PathBuf,
    /// The snapshot from after
    b: PathBuf,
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

/// Times are picoseconds.
struct Period {
    agent: Option<String>,
    length: f64,
    /// Of all instruments.
    waits: f64,
    /// A count and a time for each name.
    totals: BTreeMap<String, [f64; 2]>,
}

impl Period {
    fn read(path: &Path, args: &Args) -> Result<Self> {
        let database = &mut snapshot::open(path)?;
        let (name, table) = match args.by {
            By::Instrument => ("EVENT_NAME", "events_waits_summary_global_by_event_name"),
            By::Source => {
                ("EVENT_NAME || ' at ' || coalesce(SOURCE, '?')", "events_waits_summary_by_source")
            }
            By::File => ("FILE_NAME", "file_summary_by_instance"),
        };
        let mut totals = BTreeMap::<_, [f64; 2]>::new();
        for row in rows(
            database,
            &format!(
                "SELECT EVENT_NAME, {name}, COUNT_STAR, SUM_TIMER_WAIT FROM {table} WHERE COUNT_STAR > 0"
            ),
        )? {
            if args.selection.takes(&row.name()) {
                let total = totals.entry(row.text(1).unwrap_or_default()).or_default();
                *total = [0, 1].map(|at| total[at] + row.number(at + 2).unwrap_or(0.0));
            }
        }
        warn_of_loss(database, &format!("in {}, ", path.display()))?;
        let whole = rows(
            database,
            "SELECT (SELECT VARIABLE_VALUE FROM global_variables WHERE VARIABLE_NAME = 'server_uuid'), sum(COUNT_STAR) FROM events_waits_summary_global_by_event_name",
        )?;
        let length = Some(uptime(database)?)
            .filter(|&it| it > 0.0)
            .with_context(|| format!("{} covers no time", path.display()))?;
        let (agent, waits) = whole.first().map_or((None, None), |row| (row.text(0), row.number(1)));
        Ok(Self { agent, length, waits: waits.unwrap_or(0.0), totals })
    }

    /// Leaves only what came after an earlier snapshot of the same agent. False if it is none.
    fn start_at(&mut self, earlier: &Self) -> bool {
        if self.agent.is_none() || self.agent != earlier.agent || self.length <= earlier.length {
            return false;
        }
        self.length -= earlier.length;
        if self.waits < earlier.waits {
            output::warn(&[
                "the summaries were truncated between the snapshots, so the later rates may be low"
                    .to_owned(),
            ]);
            return true;
        }
        for (name, total) in &mut self.totals {
            // A row that has shrunk was recycled, and has begun again.
            if let Some(before) = earlier.totals.get(name).filter(|before| before[0] <= total[0]) {
                *total = [0, 1].map(|at| (total[at] - before[at]).max(0.0));
            }
        }
        true
    }

    fn rates(&self, name: &str) -> [f64; 2] {
        self.totals.get(name).copied().unwrap_or_default().map(|total| total * 1e12 / self.length)
    }
}

pub fn main(args: &Args) -> Result<()> {
    let (mut a, mut b) = (Period::read(&args.a, args)?, Period::read(&args.b, args)?);
    let since = [a.start_at(&b), b.start_at(&a)];
    let names: BTreeSet<_> = a.totals.keys().chain(b.totals.keys()).collect();
    let mut changes: Vec<_> = names
        .into_iter()
        .map(|name| (name, a.rates(name), b.rates(name)))
        .filter(|(_, a, b)| a != b)
        .collect();
    let size = |(_, a, b): &(_, [f64; 2], [f64; 2]), at: usize| (b[at] - a[at]).abs();
    changes
        .sort_by(|x, y| size(y, 1).total_cmp(&size(x, 1)).then(size(y, 0).total_cmp(&size(x, 0))));
    let row = |(name, a, b): (&String, [f64; 2], [f64; 2])| {
        [name.as_str().into()]
            .into_iter()
            .chain([b[1] - a[1], a[1], b[1], a[0], b[0]].map(Value::from))
            .collect()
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
            "{name} is {}{}.",
            short_time(it.length),
            if since { format!(" of the same agent, from {other} on") } else { String::new() }
        )
    };
    let table = if answer.rows.is_empty() { "Nothing changed.\n".to_owned() } else { grid.plain() };
    output::print(&format!(
        "{table}\n{} {}\n",
        period("A", &a, since[0], "B"),
        period("B", &b, since[1], "A")
    ))
}
