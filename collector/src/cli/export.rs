//! `waitscope export`

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::Result;
use serde_json::{Map, json};

use super::{
    options::Source,
    output,
    progress::Progress,
    render::{inert_json, plural},
    rows::{Row, rows, warn_of_loss},
    save,
};
use crate::{sql::Database, tables::Value};

#[derive(clap::Args)]
pub struct Args {
    /// The long history in the trace format that Perfetto opens, to FILE or standard output
    #[arg(long, value_name = "FILE", required = true, num_args = 0..=1, default_missing_value = "-")]
    trace: PathBuf,
    #[command(flatten)]
    source: Source,
}

pub fn main(args: &Args) -> Result<()> {
    let database = &mut *args.source.open()?;
    let events = Progress::during("reading symbols and lines", || trace(database))?;
    warn_of_loss(database, "")?;
    let lines: Vec<_> = events.iter().map(|event| inert_json(event.to_string())).collect();
    let text =
        format!("{{\"displayTimeUnit\":\"ns\",\"traceEvents\":[\n{}\n]}}\n", lines.join(",\n"));
    if args.trace.as_os_str() == "-" {
        output::print(&text)
    } else {
        save::write_bytes(&args.trace, text.as_bytes())
    }
}

/// Each tier, with the columns that go with its events.
const TIERS: [(&str, &[&str]); 3] = [
    ("statements", &["SOURCE", "SQL_TEXT"]),
    ("stages", &["SOURCE"]),
    (
        "waits",
        &[
            "SOURCE",
            "OPERATION",
            "OBJECT_NAME",
            "OBJECT_INSTANCE_BEGIN",
            "NUMBER_OF_BYTES",
            "RESULT",
            "BLOCKING_THREAD_ID",
        ],
    ),
];

/// In the Trace Event Format, whose times are microseconds.
fn trace(database: &mut dyn Database) -> Result<Vec<serde_json::Value>> {
    let (mut events, mut tracks, mut untimed) = (Vec::new(), BTreeSet::new(), 0);
    let id = |row: &Row, at| row.number(at).unwrap_or(0.0) as u64;
    for (tier, details) in TIERS {
        let columns = format!(
            "EVENT_NAME, PID, THREAD_OS_ID, TIMER_START, TIMER_ELAPSED, END_EVENT_ID, {}",
            details.join(", ")
        );
        let sql = format!(
            "SELECT {columns} FROM events_{tier}_history_long UNION ALL SELECT {columns} FROM events_{tier}_current WHERE END_EVENT_ID IS NULL"
        );
        for row in rows(database, &sql)? {
            let Some((start, length)) = row.number(3).zip(row.number(4)) else {
                untimed += 1;
                continue;
            };
            let known = details
                .iter()
                .zip(row.0.iter().skip(6))
                .filter(|(_, value)| **value != Value::Null);
            let mut args: Map<_, _> =
                known.map(|(name, value)| (name.to_lowercase(), json!(value))).collect();
            args.extend(row.number(5).is_none().then(|| ("unfinished".to_owned(), true.into())));
            let (pid, tid) = (id(&row, 1), id(&row, 2));
            tracks.insert((pid, tid));
            events.push(json!({"ph": "X", "cat": tier, "name": row.name(), "pid": pid, "tid": tid, "ts": start / 1e6, "dur": length / 1e6, "args": args}));
        }
    }
    if untimed > 0 {
        output::warn(&[format!(
            "left out {} with no start: untimed, or older than the agent",
            plural(untimed, "event")
        )]);
    }
    let threads = "SELECT THREAD_NAME, PID, THREAD_OS_ID, (SELECT NAME FROM processes p WHERE p.PID = t.PID) FROM threads t";
    for row in
        rows(database, threads)?.iter().filter(|row| tracks.contains(&(id(row, 1), id(row, 2))))
    {
        for (kind, name) in
            [("thread_name", row.name()), ("process_name", row.text(3).unwrap_or_default())]
        {
            events.push(json!({"ph": "M", "name": kind, "pid": id(row, 1), "tid": id(row, 2), "args": {"name": name}}));
        }
    }
    Ok(events)
}
