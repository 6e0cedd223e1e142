//! Picks the report's content from the model.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{
    cpu,
    lines::{Line, Part, Report},
    locks::{self, Locks},
    waiting::{blocked, deadlocks},
};
use crate::{
    cli::{
        classes::{Section, class_of, short_name},
        render::plural,
        targets::children_note,
    },
    instrument::{IoKind, Resource, Tier, WaitClass},
    model::{
        Bucket, Coverage, CurrentWait, DigestTotals, FileCalls, Finding, InstrumentTotals,
        IoTotals, Load, OtherObject, ProbeGap, RuntimeView, SetupLimits, Status, Tasks, Totals,
        WaitEdge,
    },
    sql::Database,
    tables::explain_loss,
    units::Picos,
};

pub(super) fn report(database: &mut dyn Database) -> Result<Report> {
    let view = RuntimeView::read(database)?;
    let mut instruments = view.instruments(database)?;
    instruments.retain(|it| it.totals.is_used());
    let locks = Locks::read(database, &view, &instruments)?;
    let status = Status::read(database)?;
    let current = CurrentWait::with_totals(database, status.uptime)?;
    // After the waits, so that none has a larger share than all of the time.
    let load = Load::read(database)?;
    let mut buckets = Bucket::all(database)?;
    // A histogram cannot be split by call site.
    let split: Vec<_> = buckets
        .iter()
        .filter(|it| view.changes(&it.event_name))
        .map(|it| WaitClass::of(&it.event_name))
        .collect();
    buckets.retain(|it| !split.contains(&WaitClass::of(&it.event_name)));
    let mut classes = classes(&instruments, &current, &buckets);
    // Goroutines wait beside threads, so their time is no share of the threads'.
    classes.retain(|(class, _)| *class != WaitClass::of("wait/runtime/go/"));
    if let Some((_, files)) = classes
        .iter_mut()
        .find(|it| it.0.resource == Resource::Io(IoKind::File) && !it.0.is_set_apart())
    {
        let calls = FileCalls::all(database)?.into_iter().filter(|it| it.totals.is_used());
        let calls = calls.map(|it| Line::new(it.name, it.totals, None));
        files.parts = Part::top(Section::Classes, calls, usize::MAX).lines;
    }
    let classes_where = |chosen: fn(&WaitClass) -> bool| {
        classes.iter().filter(move |(class, _)| chosen(class)).map(|(_, line)| line.clone())
    };

    let mut set_apart =
        Part::top(Section::SetApart, classes_where(WaitClass::is_set_apart), usize::MAX);
    let conditions = classes.iter().find(|(class, _)| class.resource == Resource::Condition);
    if let Some(at) = set_apart
        .lines
        .iter()
        .position(|it| conditions.is_some_and(|(class, _)| class.title == it.name))
    {
        let worst = Part::top(Section::SetApart, locks.lines(Resource::Condition), 2).lines;
        let indented =
            worst.into_iter().map(|line| Line { name: format!("  {}", line.name), ..line });
        set_apart.lines.splice(at + 1..at + 1, indented);
    }
    // A function's time includes that of its waits, which would count twice.
    let busy = classes_where(|class| !class.is_set_apart() && class.resource != Resource::Function);
    let (tasks, mut notes) = (Tasks::read(database)?, Vec::new());
    let findings = Finding::all(database)?;
    let mut parts = deadlocks(database, &tasks)?;
    parts.extend([
        Part::top(Section::Classes, busy, usize::MAX),
        cpu::programs(database)?,
        cpu::hottest(database)?,
        cpu::contenders(database, load.as_ref())?,
        Part::top(Section::Locks, locks.lines(Resource::Lock), 5),
        locks::holds(database, &mut notes)?,
        Part::top(Section::Futexes, locks.lines(Resource::Futex), 3),
        objects(database, Section::Files, IoKind::File, 4)?,
        objects(database, Section::Sockets, IoKind::Socket, 3)?,
        pipes(database)?,
        others(database, &locks)?,
        Part::top(
            Section::Requests,
            IoTotals::of_requests(database, 3)?.into_iter().map(io_line),
            3,
        ),
        functions(database, &instruments)?,
        statements(database)?,
        set_apart,
        blocked(current.into_iter().map(|(wait, _)| wait), &tasks, &mut notes),
        gaps(database)?,
    ]);
    parts.extend([lost(&Status::read(database)?), cpu::states(load.as_ref())]);
    let limits = SetupLimits::read(database)?;
    notes.extend(children_note(status.children_left_out).map(|it| it + "."));
    notes.extend(RuntimeView::refusals(database)?);
    notes.extend(setup_note(&limits));
    notes.extend((limits.light_families > 0).then(|| LIGHT.to_owned()));
    let coverage = Coverage::read(database)?;
    notes.splice(0..0, coverage.gaps_note());
    let title = title(&tasks, load.map_or(status.uptime, |it| it.elapsed), &coverage);
    Ok(Report { title, load, findings, parts, notes })
}

const LIGHT: &str = "Light tracing counts only the calls that slept, and no bytes.";

pub fn title(tasks: &Tasks, uptime: Picos, coverage: &Coverage) -> String {
    let mut title = match tasks.processes.first() {
        Some(first) => format!("{} (pid {})", first.name, first.pid),
        None => "no process on record".to_owned(),
    };
    if tasks.processes.len() > 1 {
        title += &format!(" and {}", plural(tasks.processes.len() as u64 - 1, "more process"));
    }
    let when = coverage.period().unwrap_or_else(|| format!("traced for {uptime}"));
    format!("{title}, {}, {when}", plural(tasks.threads.len() as u64, "thread"))
}

fn classes(
    instruments: &[InstrumentTotals],
    current: &[(CurrentWait, Totals)],
    buckets: &[Bucket],
) -> Vec<(&'static WaitClass, Line)> {
    let mut classes = BTreeMap::new();
    let ended = instruments.iter().map(|it| (&it.event_name, [it.totals, Totals::default()]));
    let current = current.iter().map(|(it, so_far)| (&it.event_name, [Totals::default(), *so_far]));
    for (instrument, more) in ended.chain(current) {
        let class = WaitClass::of(instrument);
        let (_, sums) = classes.entry(class.title).or_insert((class, [Totals::default(); 2]));
        sums.iter_mut().zip(more).for_each(|(sum, more)| sum.add(&more));
    }
    let line = |(class, [totals, current]): (&'static WaitClass, [Totals; 2])| {
        let own: Vec<_> =
            buckets.iter().filter(|it| WaitClass::of(&it.event_name) == class).collect();
        let quantiles =
            [500, 950, 990, 999].map(|share| Some(quantile(&own, share)?.min(totals.max)));
        (class, Line { quantiles, current, ..Line::new(class.title, totals, None) })
    };
    classes.into_values().map(line).collect()
}

fn quantile(buckets: &[&Bucket], thousandths: u128) -> Option<Picos> {
    let (total, mut seen) = (buckets.iter().map(|it| u128::from(it.count_bucket)).sum::<u128>(), 0);
    let reached = buckets.iter().find(|bucket| {
        seen += u128::from(bucket.count_bucket);
        seen * 1000 >= total * thousandths
    });
    reached.map(|bucket| bucket.longest)
}

fn objects(
    database: &mut dyn Database,
    section: Section,
    kind: IoKind,
    limit: usize,
) -> Result<Part> {
    Ok(Part::top(
        section,
        IoTotals::slowest(database, kind, limit)?.into_iter().map(io_line),
        limit,
    ))
}

/// Each with the threads at its two ends, where one has woken the other.
fn pipes(database: &mut dyn Database) -> Result<Part> {
    let (mut part, edges) =
        (objects(database, Section::Pipes, IoKind::Pipe, 2)?, WaitEdge::on_pipes(database)?);
    for line in &mut part.lines {
        let Some(edge) = edges.iter().find(|it| it.object_name.as_ref() == Some(&line.name)) else {
            continue;
        };
        let mut ends =
            [&edge.waking_name, &edge.waiting_name].map(|it| it.as_deref().unwrap_or("?"));
        if edge.system_call.as_ref().is_some_and(|it| it.contains("write")) {
            ends.reverse();
        }
        let known: Vec<_> = line.detail.take().into_iter().chain([ends.join(" | ")]).collect();
        line.detail = Some(known.join(", "));
    }
    Ok(part)
}

fn io_line(it: IoTotals) -> Line {
    let IoTotals { bytes_read, bytes_written, sum_timer_sync: syncing, .. } = it;
    Line { bytes_read, bytes_written, syncing, ..Line::new(it.name, it.totals, it.source) }
}

/// Page faults, IPC and the other calls that slept, each with the object that had most of its time.
fn others(database: &mut dyn Database, locks: &Locks<'_>) -> Result<Part> {
    let (mut lines, objects) =
        (locks.lines(Resource::Io(IoKind::Other)), OtherObject::all(database)?);
    for line in &mut lines {
        let object = objects.iter().find(|it| short_name(&it.event_name) == line.name);
        let object = object.filter(|it| Some(it.sum_timer_wait + it.sum_timer_wait) > line.total);
        let known: Vec<_> =
            object.map(|it| it.object_name.clone()).into_iter().chain(line.detail.take()).collect();
        line.detail = Some(known.join(" at "));
    }
    Ok(Part::top(Section::Others, lines, 4))
}

/// The user's own waits, stages and statements.
fn functions(database: &mut dyn Database, waits: &[InstrumentTotals]) -> Result<Part> {
    let stages = InstrumentTotals::used(database, Tier::Stage)?;
    let statements = InstrumentTotals::used(database, Tier::Statement)?;
    let own = waits.iter().filter(|it| class_of(&it.event_name).1 == Section::Functions);
    Ok(Part::top(
        Section::Functions,
        own.chain(&stages).chain(&statements).map(Line::of_instrument),
        5,
    ))
}

fn statements(database: &mut dyn Database) -> Result<Part> {
    const DIGEST_CHARS: usize = 8;
    const TEXT_CHARS: usize = 60;
    let line = |it: DigestTotals| {
        let name = it.digest.map_or("all others".into(), |hash| {
            hash.chars().take(DIGEST_CHARS).collect::<String>()
        });
        let shorten = |text: String| match text.char_indices().nth(TEXT_CHARS) {
            Some((end, _)) => format!("{}…", &text[..end]),
            None => text,
        };
        Line::new(name, it.totals, it.digest_text.map(shorten))
    };
    Ok(Part::top(
        Section::Statements,
        DigestTotals::slowest(database, 3)?.into_iter().map(line),
        usize::MAX,
    ))
}

fn gaps(database: &mut dyn Database) -> Result<Part> {
    let line = |gap: ProbeGap| {
        let function = gap
            .function_name
            .unwrap_or_else(|| format!("The {} functions", gap.family.unwrap_or_default()));
        Line {
            name: format!("{function} in {}", gap.module),
            count: gap.count_calls,
            detail: Some(gap.detail),
            ..Line::default()
        }
    };
    Ok(Part::first(Section::Gaps, ProbeGap::all(database)?.into_iter().map(line), 10))
}

fn lost(status: &Status) -> Part {
    let lines = status.losses.iter().map(|loss| Line {
        name: loss.counter.clone(),
        count: Some(loss.count),
        detail: explain_loss(&loss.counter),
        ..Line::default()
    });
    Part::first(Section::Lost, lines, usize::MAX)
}

fn setup_note(limits: &SetupLimits) -> Option<String> {
    let counts = [
        ("instruments disabled", limits.disabled_instruments),
        ("instruments not timed", limits.untimed_instruments),
        ("consumers off", limits.disabled_consumers),
        ("threads not instrumented", limits.muted_threads),
        ("families that some target cannot have uprobes for", limits.refused_families),
        ("timers that only count ticks", limits.tick_timers),
    ];
    let found: Vec<_> = counts
        .iter()
        .filter(|(_, count)| *count > 0)
        .map(|(what, count)| format!("{what}: {count}"))
        .collect();
    (!found.is_empty()).then(|| format!("The setup leaves some out ({}).", found.join("; ")))
}
