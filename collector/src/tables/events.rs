//! Single waits: the current, the recent for each thread, and the recent overall.

use std::{collections::HashSet, sync::Arc};

use anyhow::Result;
use collector_common::Nanos;
use nix::errno::Errno;

use super::{
    Context, Relation,
    Type::{Address, Bytes, Integer, Name, Picos, Text},
    declare::Table,
};
use crate::{
    instrument::operation_name,
    store::{Event, Label, Outcome, Store, Truncate},
    units,
};

struct EventRow {
    event: Event,
    finished: bool,
    object: Option<Arc<Label>>,
}

impl EventRow {
    fn times(&self) -> Option<(Nanos, Nanos)> {
        self.event.times().filter(|_| self.finished)
    }
}

fn length((start, end): (Nanos, Nanos)) -> units::Picos {
    end.since(start).into()
}

fn finished(store: &Store, events: Vec<Event>) -> Vec<EventRow> {
    let object = |(kind, handle)| store.io[kind as usize].label(handle);
    let row = |event: Event| EventRow {
        event,
        finished: true,
        object: event.io_instance().and_then(object),
    };
    events.into_iter().map(row).collect()
}

fn current(context: &Context) -> Result<Vec<EventRow>> {
    context.remote.find_waits_in_progress()?;
    let store = context.store();
    let waiting = store.in_progress.load();
    let threads: HashSet<_> = waiting.iter().map(|it| it.event.thread).collect();
    let mut rows = finished(store, store.latest_events());
    rows.retain(|row| !threads.contains(&row.event.thread));
    rows.extend(waiting.iter().map(|it| EventRow {
        event: it.event,
        finished: false,
        object: it.object.clone(),
    }));
    rows.sort_by_key(|row| row.event.thread);
    Ok(rows)
}

fn result(outcome: Outcome) -> Option<String> {
    Some(match outcome {
        Outcome::UNKNOWN => return None,
        Outcome::OK => "ok".to_owned(),
        Outcome::TIMEOUT => "timeout".to_owned(),
        Outcome(number) => match Errno::from_raw(number) {
            Errno::UnknownErrno => format!("errno {number}"),
            errno => format!("{errno:?}"),
        },
    })
}

fn columns(table: Table<EventRow>) -> Table<EventRow> {
    let since_epoch = |time: Nanos, store: &Store| units::Picos::from(time.since(store.epoch));
    table
        .column("THREAD_ID", Integer, |row| row.event.thread)
        .column("EVENT_ID", Integer, |row| row.event.id)
        .column("END_EVENT_ID", Integer, |row| row.finished.then_some(row.event.id))
        .about("NULL while the wait lasts, as are TIMER_END, TIMER_WAIT and RESULT")
        .instrument("EVENT_NAME", |row| row.event.instrument)
        .site("SOURCE", |row| row.event.site)
        .about("`file.c:123`, else `function+0x1c`, else `module+0x1a2b`; NULL if no caller was found")
        .lookup("TIMER_START", Picos, move |row, store| {
            row.event.times().map(|(start, _)| since_epoch(start, store))
        })
        .about("Since the agent started; NULL if the wait is not timed")
        .lookup("TIMER_END", Picos, move |row, store| row.times().map(|(_, end)| since_epoch(end, store)))
        .column("TIMER_WAIT", Picos, |row| row.times().map(length))
        .null("SPINS", Integer)
        .null("OBJECT_SCHEMA", Text)
        .column("OBJECT_NAME", Text, |row| row.object.as_ref().map(|label| label.object_name()))
        .about("A path, or a socket's peer (its own address if it has none); NULL once the instance is recycled")
        .null("INDEX_NAME", Text)
        .column("OBJECT_TYPE", Name, |row| row.event.io_instance().map(|(kind, _)| kind.object_type()))
        .about("FILE, SOCKET or PIPE")
        .column("OBJECT_INSTANCE_BEGIN", Address, |row| row.event.instance_number())
        .about("A lock's address, or the number of a file, socket or pipe; 0 for no object")
        .null("NESTING_EVENT_ID", Integer)
        .null("NESTING_EVENT_TYPE", Name)
        .lookup("OPERATION", Name, |row, store| {
            store.instrument(row.event.instrument).map(|it| operation_name(row.event.op, it.kind))
        })
        .column("NUMBER_OF_BYTES", Bytes, |row| row.event.bytes())
        .about("Asked for while the wait lasts, then moved")
        .null("FLAGS", Integer)
        .column("PID", Integer, |row| row.event.pid)
        .column("THREAD_OS_ID", Integer, |row| row.event.tid)
        .column("TIMER_ELAPSED", Picos, |row| row.event.times().map(length))
        .about("The time so far, or TIMER_WAIT once the wait has ended")
        .column("RESULT", Name, |row| result(row.event.outcome))
        .about("`ok`, `timeout` or the errno's name")
        .column("BLOCKING_THREAD_ID", Integer, |row| row.event.blocker)
        .about("The lock's owner, now or when the wait began; else the thread that ended the wait")
}

pub fn relations() -> Vec<Relation> {
    vec![
        columns(Table::new(current))
            .truncates(Truncate::Current)
            .named("events_waits_current", "The wait that each thread is in, or else its last"),
        columns(Table::of(|store| finished(store, store.history_events())))
            .truncates(Truncate::History)
            .named("events_waits_history", "The last 10 waits of each thread"),
        columns(Table::of(|store| finished(store, store.history_long_events())))
            .truncates(Truncate::HistoryLong)
            .named("events_waits_history_long", "The last 10,000 waits of all threads"),
    ]
}
