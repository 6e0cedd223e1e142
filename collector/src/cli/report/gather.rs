//! The report's content. It comes by SQL, so an agent and a snapshot give the same report.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{Line, Part, Report, Section};
use crate::{
    cli::render::plural,
    sql::Database,
    tables::{Value, explain_loss},
    units::short_time,
};

/// The start of an instrument's name, its class, and the section for that class.
const CLASSES: &[(&str, &str, Section)] = &[
    ("wait/synch/mutex/", "mutexes", Section::Locks),
    ("wait/synch/rwlock/", "read-write locks", Section::Locks),
    ("wait/synch/sem/", "semaphores", Section::Locks),
    ("wait/synch/barrier/", "barriers", Section::Locks),
    ("wait/lock/file/", "file locks", Section::Locks),
    ("wait/synch/futex/", "other futexes", Section::Futexes),
    ("wait/io/file/", "file I/O", Section::Files),
    ("wait/io/async/", "asynchronous I/O", Section::Files),
    ("wait/io/socket/", "socket I/O", Section::Sockets),
    ("wait/io/pipe/", "pipe I/O", Section::Pipes),
    ("wait/synch/cond/", "condition waits", Section::SetApart),
    ("wait/synch/join/", "joining threads", Section::SetApart),
    ("wait/idle/poll", "poll, select and epoll", Section::SetApart),
    ("wait/idle/sleep", "sleeping", Section::SetApart),
    ("wait/idle/child", "waiting for children", Section::SetApart),
];

fn class_of(instrument: &str) -> (&'static str, Section) {
    let class = CLASSES.iter().find(|(prefix, ..)| instrument.starts_with(prefix));
    class.map_or(("functions", Section::Functions), |&(_, class, section)| (class, section))
}

struct Row(Vec<Value>);

impl Row {
    fn text(&self, at: usize) -> Option<String> {
        self.0.get(at).filter(|value| **value != Value::Null).map(Value::to_string)
    }

    fn name(&self) -> String {
        self.text(0).unwrap_or_default()
    }

    fn number(&self, at: usize) -> Option<f64> {
        self.0.get(at)?.as_number()
    }

    /// For a row that begins with a name and [`TOTALS`].
    fn line(&self) -> Line {
        Line {
            name: self.name(),
            count: self.number(1),
            total: self.number(2),
            max: self.number(3),
            ..Line::default()
        }
    }

    /// For a row of [`used_instruments`].
    fn line_with_quantiles(&self) -> Line {
        Line { quantiles: [4, 5, 6, 7].map(|at| self.number(at)), ..self.line() }
    }
}

fn used_instruments(tier: &str) -> String {
    format!(
        "SELECT EVENT_NAME, {TOTALS}, QUANTILE_50, QUANTILE_95, QUANTILE_99, QUANTILE_999 \
         FROM events_{tier}_summary_global_by_event_name WHERE COUNT_STAR > 0"
    )
}

const TOTALS: &str = "COUNT_STAR, SUM_TIMER_WAIT, MAX_TIMER_WAIT";

fn rows(database: &mut dyn Database, sql: &str) -> Result<Vec<Row>> {
    Ok(database.execute(sql)?.rows.into_iter().map(Row).collect())
}

/// Keeps the `limit` lines with the most time.
fn top(section: Section, mut lines: Vec<Line>, limit: usize) -> Part {
    let key = |line: &Line| (line.total.unwrap_or(0.0), line.count.unwrap_or(0.0));
    lines.sort_by(|a, b| key(b).0.total_cmp(&key(a).0).then(key(b).1.total_cmp(&key(a).1)));
    lines.truncate(limit);
    Part { section, lines, more: 0 }
}

pub(super) fn report(database: &mut dyn Database) -> Result<Report> {
    let instruments = rows(database, &used_instruments("waits"))?;
    let sites = rows(
        database,
        &format!(
            "SELECT EVENT_NAME, {TOTALS}, SOURCE FROM events_waits_summary_by_source \
             WHERE EVENT_NAME NOT LIKE 'wait/io/%' ORDER BY SUM_TIMER_WAIT DESC, COUNT_STAR DESC"
        ),
    )?;
    let (mut apart, mut busy): (Vec<_>, Vec<_>) = classes(database, &instruments)?
        .into_iter()
        .partition(|(section, _)| *section == Section::SetApart);
    let locks = |chosen: &dyn Fn(&str) -> bool| locks(&instruments, &sites, chosen);
    let in_section = |section| locks(&|name| class_of(name).1 == section);

    let mut set_apart =
        top(Section::SetApart, apart.drain(..).map(|(_, line)| line).collect(), usize::MAX);
    if let Some(at) = set_apart.lines.iter().position(|line| line.name == "condition waits") {
        let conditions =
            top(Section::SetApart, locks(&|name| name.starts_with("wait/synch/cond/")), 2).lines;
        let indented =
            conditions.into_iter().map(|line| Line { name: format!("  {}", line.name), ..line });
        set_apart.lines.splice(at + 1..=at, indented);
    }
    let mut notes = Vec::new();
    // These hold other waits, which would count twice.
    busy.retain(|(section, _)| *section != Section::Functions);
    let mut parts = deadlocks(database)?;
    parts.extend([
        top(Section::Classes, busy.into_iter().map(|(_, line)| line).collect(), usize::MAX),
        top(Section::Locks, in_section(Section::Locks), 5),
        holds(database)?,
        top(Section::Futexes, in_section(Section::Futexes), 3),
        objects(database, Section::Files, "FILE_NAME", 4)?,
        objects(
            database,
            Section::Sockets,
            "substring_index(EVENT_NAME, '/', -1) || ' ' || OBJECT_NAME",
            3,
        )?,
        objects(database, Section::Pipes, "OBJECT_NAME", 2)?,
        functions(database, &instruments)?,
        statements(database)?,
        set_apart,
        blocked(database, &mut notes)?,
        lost(database)?,
    ]);
    notes.extend(setup_notes(database)?);
    Ok(Report { title: title(database)?, parts, notes })
}

fn title(database: &mut dyn Database) -> Result<String> {
    let processes = rows(database, "SELECT NAME, PID FROM processes ORDER BY PROCESS_ID")?;
    let totals = rows(
        database,
        "SELECT (SELECT count(*) FROM threads), VARIABLE_VALUE FROM global_status \
         WHERE VARIABLE_NAME = 'Uptime_picoseconds'",
    )?;
    let [threads, uptime] =
        [0, 1].map(|at| totals.first().and_then(|row| row.number(at)).unwrap_or(0.0));
    let mut title = match processes.first() {
        Some(first) => format!("{} (pid {})", first.name(), first.text(1).unwrap_or_default()),
        None => "no process on record".to_owned(),
    };
    if processes.len() > 1 {
        title += &format!(" and {}", plural(processes.len() as u64 - 1, "more process"));
    }
    Ok(format!("{title}, {}, traced for {}", plural(threads as u64, "thread"), short_time(uptime)))
}

fn classes(database: &mut dyn Database, instruments: &[Row]) -> Result<Vec<(Section, Line)>> {
    let mut classes = BTreeMap::<_, (Section, Line)>::new();
    for row in instruments {
        let ((class, section), own) = (class_of(&row.name()), row.line());
        let (_, line) = classes
            .entry(class)
            .or_insert((section, Line { name: class.into(), ..Line::default() }));
        let combine = |a: Option<f64>, b: Option<f64>, how: fn(f64, f64) -> f64| {
            a.into_iter().chain(b).reduce(how)
        };
        line.count = combine(line.count, own.count, |a, b| a + b);
        line.total = combine(line.total, own.total, |a, b| a + b);
        line.max = combine(line.max, own.max, f64::max);
    }
    let buckets = rows(
        database,
        "SELECT EVENT_NAME, BUCKET_TIMER_HIGH - 1000, COUNT_BUCKET \
         FROM events_waits_histogram_by_event_name ORDER BY BUCKET_NUMBER",
    )?;
    for (class, (_, line)) in &mut classes {
        let own = buckets.iter().filter(|row| class_of(&row.name()).0 == *class);
        let own: Vec<_> = own.filter_map(|row| row.number(1).zip(row.number(2))).collect();
        let total: f64 = own.iter().map(|(_, count)| count).sum();
        line.quantiles = [500.0, 950.0, 990.0, 999.0].map(|share| {
            let mut seen = 0.0;
            let (length, _) = own.iter().find(|(_, count)| {
                seen += count;
                seen * 1000.0 >= total * share
            })?;
            Some(length.min(line.max?))
        });
    }
    Ok(classes.into_values().collect())
}

/// `mutex hot_lock`, `mutex (no symbol)`, `file lock (flock)`
fn short_name(instrument: &str) -> String {
    match instrument.splitn(5, '/').collect::<Vec<_>>()[..] {
        ["wait", "synch", kind, "pthread" | "os", "anonymous"] => format!("{kind} (no symbol)"),
        ["wait", "synch", "mutex", "libc", "internal"] => "mutex (inside libc)".to_owned(),
        ["wait", "synch", "join", ..] => "join".to_owned(),
        ["wait", "synch", kind, _, symbol] => format!("{kind} {symbol}"),
        ["wait", "lock", "file", _, call] => format!("file lock ({call})"),
        _ => instrument.trim_start_matches("wait/").to_owned(),
    }
}

/// A line for each named lock, with its worst call site. Locks without a name go by call site.
fn locks(instruments: &[Row], sites: &[Row], chosen: &dyn Fn(&str) -> bool) -> Vec<Line> {
    let mut lines = Vec::new();
    for row in instruments.iter().filter(|row| chosen(&row.name())) {
        let (name, whole) = (short_name(&row.name()), row.line_with_quantiles());
        let own: Vec<_> = sites.iter().filter(|site| site.0.first() == row.0.first()).collect();
        let attributed: f64 = own.iter().filter_map(|site| site.number(1)).sum();
        // After a loss the sites hold only a part, and the whole is the truer number.
        if name.ends_with(')') && own.len() > 1 && Some(attributed) >= whole.count {
            lines.extend(own.iter().map(|site| Line {
                name: name.clone(),
                detail: site.text(4),
                ..site.line()
            }));
            continue;
        }
        let others = if own.len() > 1 { format!(" (+{})", own.len() - 1) } else { String::new() };
        let detail = own.first().and_then(|site| site.text(4)).map(|source| source + &others);
        lines.push(Line { name, detail, ..whole });
    }
    lines
}

/// The connections to one peer or path share a line.
fn objects(
    database: &mut dyn Database,
    section: Section,
    name: &str,
    limit: usize,
) -> Result<Part> {
    // SQLite takes SOURCE from the row that has the maximum.
    let slowest = rows(
        database,
        &format!(
            "SELECT {name}, sum(COUNT_STAR), sum(SUM_TIMER_WAIT), max(MAX_TIMER_WAIT), \
             sum(SUM_NUMBER_OF_BYTES_READ), sum(SUM_NUMBER_OF_BYTES_WRITE), SOURCE \
             FROM {}_summary_by_instance WHERE COUNT_STAR > 0 GROUP BY {name} COLLATE BINARY \
             ORDER BY 3 DESC, 2 DESC LIMIT {limit}",
            section.key()
        ),
    )?;
    let line = |row: &Row| Line {
        bytes: [4, 5].map(|at| row.number(at)),
        detail: row.text(6),
        ..row.line()
    };
    Ok(Part { section, lines: slowest.iter().map(line).collect(), more: 0 })
}

fn holds(database: &mut dyn Database) -> Result<Part> {
    let longest = rows(
        database,
        "SELECT EVENT_NAME, COUNT_HOLD, SUM_TIMER_HOLD, MAX_TIMER_HOLD, HOLD_SOURCE, 100 * COUNT_CONTENDED / COUNT_STAR \
         FROM events_waits_summary_by_instance WHERE COUNT_HOLD > 0 ORDER BY SUM_TIMER_HOLD DESC LIMIT 3",
    )?;
    let line = |row: &Row| {
        let share = row.number(5).map(|percent| format!("{percent:.1}% contended"));
        let detail = row.text(4).into_iter().chain(share).collect::<Vec<_>>().join(", ");
        Line { name: short_name(&row.name()), detail: Some(detail), ..row.line() }
    };
    Ok(top(Section::Holds, longest.iter().map(line).collect(), usize::MAX))
}

/// The user's own waits, stages and statements.
fn functions(database: &mut dyn Database, waits: &[Row]) -> Result<Part> {
    let [stages, statements] =
        ["stages", "statements"].map(|tier| rows(database, &used_instruments(tier)));
    let (stages, statements) = (stages?, statements?);
    let own = waits.iter().filter(|row| class_of(&row.name()).1 == Section::Functions);
    let lines = own.chain(&stages).chain(&statements).map(Row::line_with_quantiles);
    Ok(top(Section::Functions, lines.collect(), 5))
}

fn statements(database: &mut dyn Database) -> Result<Part> {
    const SHOWN: usize = 60;
    let slowest = rows(
        database,
        &format!(
            "SELECT coalesce(left(DIGEST, 8), 'all others'), {TOTALS}, \
             IF(length(DIGEST_TEXT) > {SHOWN}, left(DIGEST_TEXT, {SHOWN}) || '…', DIGEST_TEXT) \
             FROM events_statements_summary_by_digest ORDER BY SUM_TIMER_WAIT DESC LIMIT 3"
        ),
    )?;
    let lines = slowest.iter().map(|row| Line { detail: row.text(4), ..row.line() });
    Ok(top(Section::Statements, lines.collect(), usize::MAX))
}

/// A part for each cycle, with its threads in the order in which they wait for each other.
fn deadlocks(database: &mut dyn Database) -> Result<Vec<Part>> {
    let waiting = rows(
        database,
        "SELECT EVENT_NAME, DEADLOCK_ID, WAITING_THREAD_OS_ID, BLOCKING_THREAD_OS_ID, THREAD_NAME, TIMER_ELAPSED, \
         SOURCE, coalesce(OBJECT_NAME, IF(EVENT_NAME LIKE '%/anonymous', printf('%#x', OBJECT_INSTANCE_BEGIN), NULL)) \
         FROM deadlocks LEFT JOIN threads ON THREAD_ID = WAITING_THREAD_ID ORDER BY 2, 3",
    )?;
    let line = |row: &Row| {
        let text = |at| row.text(at).unwrap_or_default();
        let [place, object] = [(6, " at "), (7, " ")]
            .map(|(at, lead)| row.text(at).map(|it| format!("{lead}{it}")).unwrap_or_default());
        let what = match short_name(&row.name()) {
            name if name == "join" => format!("the end of {}{place}", text(3)),
            name => format!("{name}{object}{place}, held by {}", text(3)),
        };
        Line {
            name: format!("{} (thread {})", text(4), text(2)),
            total: row.number(5),
            detail: Some(what),
            ..Line::default()
        }
    };
    let part = |cycle: &[Row]| {
        let next = |row: &&Row| cycle.iter().find(|other| other.0.get(2) == row.0.get(3));
        let chain = std::iter::successors(cycle.first(), next).take(cycle.len());
        Part { section: Section::Deadlock, lines: chain.map(line).collect(), more: 0 }
    };
    Ok(waiting.chunk_by(|a, b| a.0.get(1) == b.0.get(1)).map(part).collect())
}

fn blocked(database: &mut dyn Database, notes: &mut Vec<String>) -> Result<Part> {
    const LIMIT: usize = 5;
    let waiting = rows(
        database,
        "SELECT EVENT_NAME, w.THREAD_OS_ID, THREAD_NAME, TIMER_ELAPSED, OPERATION, OBJECT_NAME, SOURCE, \
         (SELECT THREAD_OS_ID FROM threads WHERE THREAD_ID = BLOCKING_THREAD_ID) \
         FROM events_waits_current w LEFT JOIN threads USING (THREAD_ID) WHERE END_EVENT_ID IS NULL \
         ORDER BY TIMER_ELAPSED IS NOT NULL, TIMER_ELAPSED DESC",
    )?;
    let (idle, mut busy): (Vec<_>, Vec<_>) =
        waiting.iter().partition(|row| class_of(&row.name()).1 == Section::SetApart);
    if !idle.is_empty() {
        let verb = if idle.len() == 1 { "is" } else { "are" };
        notes.push(format!(
            "{} {verb} idle or in a condition wait now.",
            plural(idle.len() as u64, "thread")
        ));
    }
    busy.sort_by_key(|row| class_of(&row.name()).1 != Section::Locks);
    let line = |row: &&Row| {
        let text = |at| row.text(at).unwrap_or_default();
        let what = row
            .text(5)
            .map_or_else(|| short_name(&row.name()), |object| format!("{} {object}", text(4)));
        let holder = row.text(7).map(|tid| format!(", behind {tid}")).unwrap_or_default();
        let place = row.text(6).map(|source| format!(" at {source}")).unwrap_or_default();
        Line {
            name: format!("{} (thread {})", text(2), text(1)),
            total: row.number(3),
            detail: Some(what + &place + &holder),
            ..Line::default()
        }
    };
    let lines = busy.iter().take(LIMIT).map(line).collect();
    Ok(Part { section: Section::Blocked, lines, more: busy.len().saturating_sub(LIMIT) })
}

fn lost(database: &mut dyn Database) -> Result<Part> {
    let counters =
        rows(database, "SHOW STATUS WHERE VARIABLE_NAME LIKE '%lost' AND VARIABLE_VALUE > 0")?;
    let line = |row: &Row| Line {
        name: row.name(),
        count: row.number(1),
        detail: explain_loss(&row.name()),
        ..Line::default()
    };
    Ok(Part { section: Section::Lost, lines: counters.iter().map(line).collect(), more: 0 })
}

/// What the setup leaves out of the numbers.
fn setup_notes(database: &mut dyn Database) -> Result<Option<String>> {
    let checks = [
        ("instruments disabled", "setup_instruments WHERE ENABLED = 'NO'"),
        ("instruments not timed", "setup_instruments WHERE ENABLED = 'YES' AND TIMED = 'NO'"),
        ("consumers off", "setup_consumers WHERE ENABLED = 'NO'"),
        ("threads not instrumented", "threads WHERE INSTRUMENTED = 'NO'"),
        (
            "families that some target cannot have uprobes for",
            "setup_probes WHERE REASON IS NOT NULL",
        ),
        ("timers that only count ticks", "setup_timers WHERE TIMER_NAME = 'TICK'"),
    ];
    let counts = checks.map(|(_, from)| format!("(SELECT count(*) FROM {from})")).join(", ");
    let counts = rows(database, &format!("SELECT {counts}"))?;
    let found = checks.iter().enumerate().filter_map(|(at, (what, _))| {
        counts
            .first()?
            .number(at)
            .filter(|&count| count > 0.0)
            .map(|count| format!("{what}: {count}"))
    });
    let found: Vec<_> = found.collect();
    Ok((!found.is_empty()).then(|| format!("The setup leaves some out ({}).", found.join("; "))))
}
