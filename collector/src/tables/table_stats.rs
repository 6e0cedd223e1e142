//! MySQL's table statistics, for the files that `setup_objects` picks.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{
    Relation,
    Type::{Address, Integer, Name, Text},
    declare::Table,
};
use crate::store::{Handle, Label, LockStat, LockType, Stat, Store, TableHandle, Truncate};

/// Reads, then writes.
type Io = [Stat; 2];

pub fn relations() -> Vec<Relation> {
    vec![by_table(), by_index(), locks(), handles()]
}

pub fn object_columns<R: Send + Sync + 'static>(
    table: Table<R>,
    label: fn(&R) -> &Label,
) -> Table<R> {
    table
        .column("OBJECT_TYPE", Name, |_| "TABLE")
        .column("OBJECT_SCHEMA", Text, move |row| label(row).schema_and_name().0.to_owned())
        .about("The file's directory")
        .column("OBJECT_NAME", Text, move |row| label(row).schema_and_name().1.to_owned())
}

fn io_columns<R: Send + Sync + 'static>(table: Table<R>, io: fn(&R) -> &Io) -> Table<R> {
    table
        .stat("WAIT", move |row| io(row)[0].plus(&io(row)[1]))
        .stat("READ", move |row| io(row)[0])
        .stat("WRITE", move |row| io(row)[1])
        .stat("FETCH", move |row| io(row)[0])
        .stat("INSERT", |_| Stat::default())
        .stat("UPDATE", move |row| io(row)[1])
        .stat("DELETE", |_| Stat::default())
        .truncates(Truncate::TableIo)
}

fn add(total: &mut Io, more: &Io) {
    total.iter_mut().zip(more).for_each(|(total, more)| total.add(more));
}

/// Each table, with its I/O split by whatever `key` makes of a call site.
fn split_io<K: Ord>(store: &Store, key: impl Fn(Handle) -> K) -> Vec<(Arc<Label>, K, Io)> {
    let mut parts = HashMap::<_, BTreeMap<K, Io>>::new();
    for (_, index) in store.index_stats.iter() {
        add(
            parts.entry(index.table).or_default().entry(key(index.site)).or_default(),
            &index.stats,
        );
    }
    let mut rows = Vec::new();
    for (handle, table, label) in store.tables.labelled() {
        let mut parts = parts.remove(&handle).unwrap_or_default();
        add(parts.entry(key(Handle::NONE)).or_default(), &table.unindexed);
        rows.extend(parts.into_iter().map(|(key, io)| (Arc::clone(&label), key, io)));
    }
    rows
}

fn by_table() -> Relation {
    let table = object_columns(Table::of(|store| split_io(store, |_| ())), |(label, ..)| label);
    io_columns(table, |(.., io)| io).named(
        "table_io_waits_summary_by_table",
        "Reads (also shown as FETCH) and writes (also as UPDATE) of each picked file",
    )
}

fn by_index() -> Relation {
    let table = Table::of(|store| split_io(store, |site| store.site_name(site)));
    let table = object_columns(table, |(label, ..)| label)
        .column("INDEX_NAME", Text, |(_, source, _)| source.clone())
        .about("A call site. A file has at most 64, and a row with NULL for the rest");
    io_columns(table, |(.., io)| io).named(
        "table_io_waits_summary_by_index_usage",
        "The same for each picked file and call site",
    )
}

fn locks() -> Relation {
    use LockType::{FcntlRead, FcntlWrite, FlockRead, FlockWrite};
    const GROUPS: [(&str, &[LockType]); 13] = [
        ("WAIT", &[FcntlRead, FlockRead, FcntlWrite, FlockWrite]),
        ("READ", &[FcntlRead, FlockRead]),
        ("WRITE", &[FcntlWrite, FlockWrite]),
        ("READ_NORMAL", &[FcntlRead]),
        ("READ_WITH_SHARED_LOCKS", &[]),
        ("READ_HIGH_PRIORITY", &[]),
        ("READ_NO_INSERT", &[]),
        ("READ_EXTERNAL", &[FlockRead]),
        ("WRITE_ALLOW_WRITE", &[]),
        ("WRITE_CONCURRENT_INSERT", &[]),
        ("WRITE_LOW_PRIORITY", &[]),
        ("WRITE_NORMAL", &[FcntlWrite]),
        ("WRITE_EXTERNAL", &[FlockWrite]),
    ];
    let table = Table::<(Arc<Label>, LockStat)>::of(|store| {
        let tables = store.tables.labelled();
        tables
            .filter_map(|(_, table, label)| Some((label, store.lock_stats.get(table.lock_stat)?)))
            .collect()
    });
    let table = GROUPS.into_iter().fold(
        object_columns(table, |(label, _)| label),
        |table, (name, types)| {
            table.stat(name, move |(_, stats)| {
                types.iter().map(|&it| &stats.0[it as usize]).fold(Stat::default(), Stat::plus)
            })
        },
    );
    table.truncates(Truncate::TableLocks).named(
        "table_lock_waits_summary_by_table",
        "Lock calls on each picked file that has had one: NORMAL is fcntl, and EXTERNAL is flock",
    )
}

fn handles() -> Relation {
    let table = Table::<(Handle, TableHandle, Arc<Label>)>::of(|store| {
        let handles = store.table_handles.iter();
        handles
            .filter_map(|(handle, it)| Some((handle, it, store.tables.label(it.table)?)))
            .collect()
    });
    object_columns(table, |(.., label)| label)
        .column("OBJECT_INSTANCE_BEGIN", Address, |(handle, ..)| handle.number())
        .column("OWNER_THREAD_ID", Integer, |(_, it, _)| it.thread)
        .about("The first to use it")
        .column("OWNER_EVENT_ID", Integer, |(_, it, _)| it.event)
        .null("INTERNAL_LOCK", Name)
        .null("EXTERNAL_LOCK", Name)
        .column("PID", Integer, |(_, it, _)| it.pid)
        .named(
            "table_handles",
            "Each picked file that a process has read, written or locked and not closed",
        )
}
