//! `waitscope flame`

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
};

use anyhow::{Context as _, Result, ensure};
use inferno::flamegraph::{
    self, Options,
    color::{BasicPalette, Palette},
};

use super::{
    losses::warn_of_loss,
    options::{Selection, Source},
    output::{self, Stream},
    progress::Progress,
    save, states,
};
use crate::{
    frame::Frame,
    model::{
        CpuSamples, CurrentWait, Load, LockWait, RuntimeView, StackTotals, Stacks, Status, Totals,
    },
    sql::Database,
    store::ThreadState,
    text,
    units::Picos,
};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Svg,
    /// A line for each stack, with its microseconds, as other flame graph tools take
    Folded,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum View {
    /// The whole time of each wait
    Waits,
    /// The sampled stacks of running threads
    OnCpu,
    /// Only the time asleep, and the time waiting for a CPU
    OffCpu,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_enum, default_value_t = View::Waits)]
    view: View,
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

const ADD_IDLE: &str = "--idle adds idle and condition waits";

pub fn main(args: &Args) -> Result<()> {
    ensure!(
        args.output.is_some() || args.format == Format::Folded || !Stream::Out.is_terminal(),
        "an SVG is not for a terminal; give --output flame.svg, or --format folded"
    );
    let database = &mut *args.source.open()?;
    let stacks = Progress::during("reading symbols and lines", || fold(database, args))?;
    warn_of_loss(database, "")?;
    let mut bytes = stacks.concat().into_bytes();
    if args.format == Format::Svg {
        let (title, palette, remedy) = match args.view {
            View::Waits => ("Time in waits", BasicPalette::Io, ADD_IDLE),
            View::OffCpu => ("Time off the CPUs", BasicPalette::Io, ADD_IDLE),
            View::OnCpu => (
                "Time on the CPUs (sampled)",
                BasicPalette::Hot,
                "no sample found a target on a CPU",
            ),
        };
        ensure!(!stacks.is_empty(), "there is no time to draw; {remedy}");
        let mut options = Options::default();
        (options.title, options.count_name) = (title.to_owned(), "us".to_owned());
        (options.colors, options.deterministic) = (Palette::Basic(palette), true);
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

/// Time by stack, innermost frame first.
type Times = BTreeMap<Vec<Frame>, Picos>;

#[derive(Default)]
struct Instrument {
    ended: Picos,
    stacks: Times,
    sites: BTreeMap<String, Picos>,
    waiting: Times,
}

impl Instrument {
    /// The time of each call site that its stacks do not have. `None` if a stack matches no site.
    fn short_by_site(&self) -> Option<Times> {
        let mut sites = self.sites.clone();
        for (stack, time) in &self.stacks {
            let site = stack.iter().map(Frame::site).find(|site| sites.contains_key(*site))?;
            let rest = sites.get_mut(site).filter(|rest| **rest >= *time)?;
            *rest = rest.since(*time);
        }
        Some(sites.into_iter().map(|(site, time)| (vec![Frame::named(site)], time)).collect())
    }

    /// The time that has no stack is there too, so that the widths add up to the summaries.
    fn into_stacks(self) -> impl Iterator<Item = (Vec<Frame>, Picos)> {
        let short = self.short_by_site().unwrap_or_default();
        let rest = self.ended.since(self.stacks.values().chain(short.values()).copied().sum());
        let under = |root: &'static str, times: Times| {
            times
                .into_iter()
                .map(move |(stack, time)| ([stack, vec![Frame::named(root)]].concat(), time))
        };
        (self.stacks.into_iter())
            .chain(under(SHORT, short))
            .chain([(vec![Frame::named(SHORT)], rest)])
            .chain(under("[still waiting]", self.waiting))
    }
}

fn no_stack() -> Vec<Frame> {
    vec![Frame::named("[no stack]")]
}

fn read_instruments(
    database: &mut dyn Database,
    view: View,
) -> Result<BTreeMap<String, Instrument>> {
    // From the finest to the coarsest, so that a running agent's totals are never short of their parts.
    let runtimes = RuntimeView::read(database)?;
    let (by_stack, lock_waits) = (StackTotals::all(database)?, LockWait::all(database)?);
    let uptime = Status::read(database)?.uptime;
    let (by_site, current) =
        (runtimes.sites(database)?, CurrentWait::with_totals(database, uptime)?);
    let (ended, stacks) = (runtimes.instruments(database)?, Stacks::read(database)?);
    let time =
        |it: &Totals| if view == View::OffCpu { it.asleep.unwrap_or_default() } else { it.time };

    let mut all = BTreeMap::<_, Instrument>::new();
    for row in by_stack {
        let mut frames = stacks.frames(&row.stack).unwrap_or_else(no_stack);
        let name = runtimes.name_of_stack(&row.event_name, &frames);
        if let Some(function) = row.kernel_function.filter(|_| view == View::OffCpu) {
            frames.insert(0, Frame::named(format!("[kernel: {function}]")));
        }
        *all.entry(name).or_default().stacks.entry(frames).or_default() += time(&row.totals);
    }
    for row in by_site {
        let sites = &mut all.entry(row.event_name).or_default().sites;
        if let Some(source) = row.source {
            *sites.entry(source).or_default() += time(&row.totals);
        }
    }
    for row in ended {
        all.entry(row.event_name).or_default().ended = time(&row.totals);
    }
    let lock_waits: HashMap<_, _> =
        lock_waits.iter().map(|it| ((it.waiting_thread_id, &it.event_name), &it.stack)).collect();
    for (wait, so_far) in current {
        let stack =
            lock_waits.get(&(wait.thread_id, &wait.event_name)).and_then(|it| stacks.frames(it));
        let frames =
            stack.or(wait.source.map(|site| vec![Frame::named(site)])).unwrap_or_else(no_stack);
        *all.entry(wait.event_name.clone()).or_default().waiting.entry(frames).or_default() +=
            time(&so_far);
    }
    Ok(all)
}

/// Each stack, outermost frame first, with its time. Those that are not on a CPU end in their instrument.
pub fn read_stacks(
    database: &mut dyn Database,
    view: View,
    selection: &Selection,
) -> Result<Vec<(Vec<Frame>, Picos)>> {
    let mut all = Vec::new();
    if view != View::Waits {
        let load =
            Load::read(database)?.context("there are no times by state, which this view needs")?;
        if view == View::OffCpu && selection.is_open() {
            let own = |state| {
                (vec![Frame::named(format!("[{}]", states::title(state)))], load.states.of(state))
            };
            all.extend([ThreadState::Runqueue, ThreadState::Throttled].map(own));
        }
    }
    if view == View::OnCpu {
        ensure!(selection.is_open(), "--like picks instruments, and CPU samples have none");
        let (rows, stacks) = (CpuSamples::all(database)?, Stacks::read(database)?);
        for row in rows {
            let frames = stacks.frames(&row.stack).unwrap_or_else(no_stack).into_iter().rev();
            all.push((
                frames.chain(row.kernel_work().map(Frame::named)).collect(),
                row.sum_timer_estimated,
            ));
        }
        return Ok(all);
    }
    let instruments = read_instruments(database, view)?.into_iter();
    for (name, instrument) in instruments.filter(|(name, _)| selection.takes(name)) {
        let outermost_first =
            |stack: Vec<Frame>| stack.into_iter().rev().chain([Frame::named(&name)]).collect();
        all.extend(instrument.into_stacks().map(|(stack, time)| (outermost_first(stack), time)));
    }
    Ok(all)
}

impl View {
    pub fn label(self, frame: &Frame) -> String {
        // By function, or each of its lines would be a tower of its own.
        if self == Self::OnCpu { frame.without_offset().to_owned() } else { frame.to_string() }
    }
}

fn fold(database: &mut dyn Database, args: &Args) -> Result<Vec<String>> {
    let mut folded = BTreeMap::<String, Picos>::new();
    for (frames, time) in read_stacks(database, args.view, &args.selection)? {
        let frames: Vec<_> = frames.iter().map(|it| frame(&args.view.label(it))).collect();
        *folded.entry(frames.join(";")).or_default() += time;
    }
    let rounded = folded.into_iter().map(|(stack, time)| (stack, time.micros().round()));
    Ok(rounded
        .filter(|(_, micros)| *micros > 0.0)
        .map(|(stack, micros)| format!("{stack} {micros}\n"))
        .collect())
}
