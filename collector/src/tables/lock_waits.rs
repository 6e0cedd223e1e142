//! Who is blocked on which lock, and by whom.

use anyhow::Result;

use super::{
    Context, Relation,
    Type::{Address, Integer, Picos, Text},
    declare::Table,
    runtimes,
    stacks::stack_id,
};
use crate::{
    instrument::{Kind, SynchKind},
    store::InProgress,
    units,
};

fn waiting(context: &Context) -> Result<Vec<InProgress>> {
    context.remote.find_waits_in_progress()?;
    let store = context.store();
    let on_lock = |row: &&InProgress| match store.instrument(row.event.instrument).map(|it| it.kind)
    {
        _ if store.meaning(row.event.site).is_lock() => true,
        Some(Kind::Synch(kind)) => kind != SynchKind::Cond,
        kind => matches!(kind, Some(Kind::Join | Kind::FileLock)),
    };
    Ok(store.in_progress.load().iter().filter(on_lock).cloned().collect())
}

fn columns(table: Table<InProgress>) -> Table<InProgress> {
    let table = table
        .column("WAITING_THREAD_ID", Integer, |row| row.event.thread)
        .column("BLOCKING_THREAD_ID", Integer, |row| row.event.blocker)
        .about("NULL if the lock does not tell its owner, or the owner is not traced")
        .column("WAITING_THREAD_OS_ID", Integer, |row| row.event.tid)
        .column("BLOCKING_THREAD_OS_ID", Integer, |row| row.blocker)
        .instrument("EVENT_NAME", |row| row.event.instrument)
        .column("OBJECT_INSTANCE_BEGIN", Address, |row| row.event.instance_number())
        .site("SOURCE", |row| row.event.site)
        .column("TIMER_ELAPSED", Picos, |row| {
            row.event.times().map(|(start, now)| units::Picos::from(now.since(start)))
        })
        .about("NULL if the wait is not timed, or began before the agent came")
        .column("PID", Integer, |row| row.event.pid)
        .column("OBJECT_NAME", Text, |row| row.object.as_ref().map(|label| label.object_name()))
        .lookup("STACK", Text, |row, store| store.stack_text(row.stack))
        .about("Once the wait has lasted for stack_threshold")
        .column("STACK_ID", Integer, |row| stack_id(row.stack));
    runtimes::lock_name(runtimes::columns(table, |row| row.event.site), |row| {
        (row.event.instrument, row.event.site)
    })
    .column("WAITING_QUERY", Text, |row| row.queries[0].clone())
    .about("The statement of a PostgreSQL backend, under runtime_statements=1")
    .column("BLOCKING_QUERY", Text, |row| row.queries[1].clone())
    .about("NULL also if the blocker is between statements")
}

pub fn relations() -> Vec<Relation> {
    let on_cycles = Table::new(|context| {
        let mut rows = waiting(context)?;
        rows.retain(|row| row.deadlock.is_some());
        rows.sort_by_key(|row| row.deadlock);
        Ok(rows)
    });
    vec![
        columns(Table::new(waiting)).named(
            "lock_waits",
            "Each thread that is blocked on a lock or a join, and who is in its way",
        ),
        columns(
            on_cycles
                .column("DEADLOCK_ID", Integer, |row| row.deadlock)
                .about("Shared by the rows of one cycle"),
        )
        .named("deadlocks", "The rows of lock_waits that lie on a cycle"),
    ]
}
