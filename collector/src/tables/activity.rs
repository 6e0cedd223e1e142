//! Time by the second.

use std::{sync::Arc, time::SystemTime};

use super::{
    Relation,
    Type::{Integer, Name, Picos, Real, Text},
    Value,
    declare::Table,
};
use crate::{calendar, store::ActivitySecond, units};

const COLUMNS: [(&str, super::Type, &str); 10] = [
    ("START_TIME", Text, "In the reader's time zone for a history, and else the agent's"),
    ("UNIX_TIME", Real, "The same, in seconds since 1970"),
    ("TIMER_ELAPSED", Picos, "The second's length. SUM_TIMER over this is a number of threads"),
    ("PID", Integer, ""),
    ("NAME", Text, "The process's"),
    ("STATE", Name, "`cpu`, `runqueue`, `throttled`, `blocked` or `idle`"),
    (
        "EVENT_NAME",
        Name,
        "What the threads slept in, under --record; NULL for the rest of the state's time",
    ),
    ("RUNTIME_EVENT_NAME", Name, ""),
    ("PURPOSE", Name, ""),
    ("SUM_TIMER", Picos, "Of the process's threads, with the waits in progress"),
];

fn cell(second: &ActivitySecond, row: usize, column: usize) -> Value {
    let it = &second.rows[row];
    match column {
        0 => calendar::local(second.start).into(),
        1 => second
            .start
            .duration_since(SystemTime::UNIX_EPOCH)
            .ok()
            .map(|it| it.as_secs_f64())
            .into(),
        2 => units::Picos::from(second.length).into(),
        3 => it.pid.into(),
        4 => Value::name(&it.name),
        5 => it.state.name().into(),
        6 => it.wait.as_ref().map(|it| Arc::clone(&it.instrument)).into(),
        7 => it.wait.as_ref().and_then(|it| it.runtime.clone()).into(),
        8 => it.wait.as_ref().and_then(|it| it.purpose.clone()).into(),
        _ => it.time.into(),
    }
}

/// The same rows, for a history.
pub fn activity_rows(second: &ActivitySecond) -> impl Iterator<Item = Vec<(&'static str, Value)>> {
    (0..second.rows.len())
        .map(|row| (0..COLUMNS.len()).map(|at| (COLUMNS[at].0, cell(second, row, at))).collect())
}

pub fn relations() -> Vec<Relation> {
    let mut activity = Table::of(|store| {
        let seconds = store.activity.load();
        seconds
            .iter()
            .rev()
            .flat_map(|it| (0..it.rows.len()).map(|row| (Arc::clone(it), row)))
            .collect()
    });
    for (at, (name, kind, about)) in COLUMNS.into_iter().enumerate() {
        activity =
            activity.column(name, kind, move |(second, row)| cell(second, *row, at)).about(about);
    }
    let unread = |_: &()| Value::Null;
    let coverage = Table::of(|_| Vec::new())
        .column("START_TIME", Text, unread)
        .column("END_TIME", Text, unread)
        .column("UNIX_TIME", Real, unread)
        .column("TIMER_ELAPSED", Picos, unread)
        .column("RECORDED", Name, unread)
        .about("NO for a gap");
    vec![
        activity.named("activity_history", "Each second's time by process, state and instrument"),
        coverage.named("history_coverage", "The parts of a history's window that were recorded, and its gaps. An agent has no rows"),
    ]
}
