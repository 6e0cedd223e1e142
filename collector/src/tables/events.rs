//! Single waits, stages and statements: the current, the recent for each thread, and the recent overall.

use std::{collections::HashSet, sync::Arc};

use anyhow::Result;
use collector_common::Nanos;
use nix::errno::Errno;

use super::{
    Context, Relation,
    Type::{Address, Bytes, Integer, Name, Picos, Text},
    declare::Table,
    statements::COUNTERS,
};
use crate::{
    instrument::{IoKind, Tier, operation_name},
    store::{Event, Kept, Label, Outcome, Statement, Store, Truncate},
    units,
};

struct EventRow {
    event: Event,
    finished: bool,
    object: Option<Arc<Label>>,
    statement: Option<Arc<Statement>>,
}

impl EventRow {
    fn times(&self) -> Option<(Nanos, Nanos)> {
        self.event.times().filter(|_| self.finished)
    }
}

fn length((start, end): (Nanos, Nanos)) -> units::Picos {
    end.since(start).into()
}

fn finished(store: &Store, events: Vec<Kept>) -> Vec<EventRow> {
    let label = |(kind, handle)| store.io[kind as usize].label(handle);
    let row = |(event, statement): Kept| EventRow {
        event,
        finished: true,
        object: event.io_instance().and_then(label),
        statement,
    };
    events.into_iter().map(row).collect()
}

fn current(context: &Context, tier: Tier) -> Result<Vec<EventRow>> {
    context.remote.find_waits_in_progress()?;
    let store = context.store();
    let open = store.in_progress.load();
    let open = || open.iter().filter(|it| it.event.tier() == tier);
    let threads: HashSet<_> = open().map(|it| it.event.thread).collect();
    let mut rows = finished(store, store.events[tier as usize].latest());
    rows.retain(|row| !threads.contains(&row.event.thread));
    rows.extend(open().map(|it| EventRow {
        event: it.event,
        finished: false,
        object: it.object.clone(),
        statement: it.statement.clone(),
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

fn opening(table: Table<EventRow>) -> Table<EventRow> {
    let since_epoch = |time: Nanos, store: &Store| units::Picos::from(time.since(store.epoch));
    table
        .column("THREAD_ID", Integer, |row| row.event.thread)
        .column("EVENT_ID", Integer, |row| row.event.id)
        .column("END_EVENT_ID", Integer, |row| row.finished.then_some(row.event.end_id))
        .about("NULL while the event lasts, as are TIMER_END and TIMER_WAIT")
        .instrument("EVENT_NAME", |row| row.event.instrument)
        .site("SOURCE", |row| row.event.site)
        .about("`file.c:123`, else `function+0x1c`, else `module+0x1a2b`; NULL if no caller was found")
        .lookup("TIMER_START", Picos, move |row, store| {
            row.event.times().map(|(start, _)| since_epoch(start, store))
        })
        .about("Since the agent started; NULL if the event is not timed, or began before the agent came")
        .lookup("TIMER_END", Picos, move |row, store| row.times().map(|(_, end)| since_epoch(end, store)))
        .column("TIMER_WAIT", Picos, |row| row.times().map(length))
}

fn nesting(table: Table<EventRow>) -> Table<EventRow> {
    table.column("NESTING_EVENT_ID", Integer, |row| row.event.parent().map(|(_, id)| id)).column(
        "NESTING_EVENT_TYPE",
        Name,
        |row| row.event.parent().map(|(tier, _)| tier.name().to_uppercase()),
    )
}

fn closing(table: Table<EventRow>) -> Table<EventRow> {
    table
        .column("PID", Integer, |row| row.event.pid)
        .column("THREAD_OS_ID", Integer, |row| row.event.tid)
        .column("TIMER_ELAPSED", Picos, |row| row.event.times().map(length))
        .about("The time so far, or TIMER_WAIT once the event has ended")
}

fn stage_columns(table: Table<EventRow>) -> Table<EventRow> {
    closing(nesting(opening(table).null("WORK_COMPLETED", Integer).null("WORK_ESTIMATED", Integer)))
}

fn statement_columns(table: Table<EventRow>) -> Table<EventRow> {
    let text = |row: &EventRow, pick: fn(&Statement) -> Option<&str>| {
        row.statement.as_deref().and_then(pick).map(String::from)
    };
    let table = opening(table)
        .null("LOCK_TIME", Picos)
        .column("SQL_TEXT", Text, move |row| text(row, |it| Some(&it.text.name)))
        .about("At most 1,024 bytes; NULL unless the instrument has `text=`")
        .column("DIGEST", Text, move |row| text(row, |it| Some(&it.digest.name)))
        .column("DIGEST_TEXT", Text, move |row| text(row, |it| it.digest.detail.as_deref()));
    let table = ["CURRENT_SCHEMA", "OBJECT_TYPE", "OBJECT_SCHEMA", "OBJECT_NAME"]
        .into_iter()
        .fold(table, |table, name| table.null(name, Text))
        .column("OBJECT_INSTANCE_BEGIN", Address, |row| {
            Some(row.event.instance_number()).filter(|&it| it != 0)
        })
        .null("MYSQL_ERRNO", Integer)
        .null("RETURNED_SQLSTATE", Text)
        .null("MESSAGE_TEXT", Text);
    let table = COUNTERS.into_iter().fold(table, |table, name| table.null(name, Integer));
    closing(nesting(table).null("NESTING_EVENT_LEVEL", Integer))
}

fn object_type(row: &EventRow) -> Option<String> {
    match row.event.io_instance()?.0 {
        IoKind::Other => Some(row.object.as_ref()?.object_type().to_owned()),
        kind => Some(kind.name().to_uppercase()),
    }
}

fn wait_columns(table: Table<EventRow>) -> Table<EventRow> {
    let table = opening(table)
        .column("SPINS", Integer, |row| row.event.spins())
        .about("The futex calls of one acquisition of a lock beyond the first; NULL if only the scheduler saw it")
        .null("OBJECT_SCHEMA", Text)
        .column("OBJECT_NAME", Text, |row| row.object.as_ref().map(|label| label.object_name()))
        .about("A path, or a socket's peer (its own address if it has none); NULL once the instance is recycled")
        .null("INDEX_NAME", Text)
        .column("OBJECT_TYPE", Name, object_type)
        .about("FILE, SOCKET, PIPE or IPC")
        .column("OBJECT_INSTANCE_BEGIN", Address, |row| row.event.instance_number())
        .about("A lock's address, or the number of a file, socket or pipe; 0 for no object");
    let table = nesting(table)
        .lookup("OPERATION", Name, |row, store| {
            store.instrument(row.event.instrument).map(|it| operation_name(row.event.op, it.kind))
        })
        .column("NUMBER_OF_BYTES", Bytes, |row| row.event.bytes())
        .about("Asked for while the wait lasts, then moved")
        .null("FLAGS", Integer);
    let table = closing(table)
        .column("RESULT", Name, |row| result(row.event.outcome))
        .about("`ok`, `timeout` or the errno's name; NULL while the wait lasts, and where the probe cannot tell")
        .column("BLOCKING_THREAD_ID", Integer, |row| row.event.blocker)
        .about("The lock's owner, now or when the wait began; else the thread that ended the wait")
        .column("TIMER_BLOCKED", Picos, |row| row.event.blocked().map(units::Picos::from))
        .about("The part of TIMER_ELAPSED that was spent asleep; 0 for a call that never slept")
        .lookup("KERNEL_FUNCTION", Text, |row, store| store.kernel_function(row.event.kernel_function))
        .about("Where in the kernel it slept, if that was for stack_threshold");
    super::runtimes::columns(table, |row| row.event.site)
}

pub fn relations() -> Vec<Relation> {
    let mut relations = Vec::new();
    for tier in Tier::ALL {
        let (columns, noun) =
            ([wait_columns, stage_columns, statement_columns][tier as usize], tier.name());
        relations.extend([
            columns(Table::new(move |context| current(context, tier)))
                .truncates(Truncate::Current(tier))
                .named(
                    format!("events_{noun}s_current"),
                    format!("The {noun} that each thread is in, or else its last"),
                ),
            columns(Table::of(move |store| finished(store, store.events[tier as usize].history())))
                .truncates(Truncate::History(tier))
                .named(
                    format!("events_{noun}s_history"),
                    format!("The last 10 {noun}s of each thread"),
                ),
            columns(Table::of(move |store| {
                finished(store, store.events[tier as usize].history_long())
            }))
            .truncates(Truncate::HistoryLong(tier))
            .named(
                format!("events_{noun}s_history_long"),
                format!("The last 10,000 {noun}s of all threads"),
            ),
        ]);
    }
    relations
}
