//! The waits as their runtimes and their frames name them. It is a second view of the same waits.

use std::collections::BTreeMap;

use super::{
    Relation,
    Type::{Integer, Name, Text},
    declare::Table,
};
use crate::{
    instrument::InstrumentId,
    store::{Handle, Stat, Store, Truncate},
};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    name: Option<String>,
    purpose: Option<&'static str>,
    source: Option<String>,
    /// `None` for a goroutine's waits.
    native: Option<InstrumentId>,
}

/// With the first of the call sites that share the row.
fn rows(store: &Store, is_by_source: bool) -> Vec<(Key, (Stat, Handle))> {
    let of_threads =
        store.source_stats.iter().map(|(_, it)| (Some(it.instrument()), it.site, it.stat));
    let of_goroutines = store
        .goroutines
        .records
        .labelled()
        .map(|(_, it, label)| (None, label.edge.sleep.site, it.stat));
    let mut rows = BTreeMap::new();
    for (native, site, stat) in of_threads.chain(of_goroutines) {
        let Some(wait) = store.runtime_wait(site) else { continue };
        let key =
            Key { name: wait.instrument, purpose: wait.meaning.name(), source: None, native: None };
        if key.name.is_some() || is_by_source && key.purpose.is_some() {
            let key = if is_by_source {
                Key { source: store.site_name(site), native, ..key }
            } else {
                key
            };
            rows.entry(key).or_insert((Stat::default(), site)).0.add(&stat);
        }
    }
    rows.into_iter().collect()
}

const PURPOSE: &str =
    "`lock`, `condition`, `channel`, `future`, `idle` or `sleep`, if the frames tell";

/// Appends what the frames say of one wait.
pub fn columns<R: Send + Sync + 'static>(table: Table<R>, site: fn(&R) -> Handle) -> Table<R> {
    table
        .lookup("RUNTIME_EVENT_NAME", Name, move |row, store| {
            store.runtime_wait(site(row))?.instrument
        })
        .about("Such as `wait/runtime/python/gil`")
        .lookup("PURPOSE", Name, move |row, store| store.meaning(site(row)).name())
        .about(PURPOSE)
}

pub fn lock_name<R: Send + Sync + 'static>(
    table: Table<R>,
    wait: fn(&R) -> (InstrumentId, Handle),
) -> Table<R> {
    table
        .lookup("LOCK_NAME", Text, move |row, store| store.lock_name(wait(row).0, wait(row).1))
        .about("Of a lock with no symbol: its type and member, as in `Account::mu`, or else `in FUNCTION`")
}

pub fn relations() -> Vec<Relation> {
    let summary = |is_by_source| {
        Table::adding_up(move |store| rows(store, is_by_source)).column(
            "EVENT_NAME",
            Name,
            |(key, _)| key.name.clone(),
        )
    };
    let totals = |table: Table<(Key, (Stat, Handle))>| {
        table
            .stat("WAIT", |(_, (stat, _))| *stat)
            .column("PURPOSE", Name, |(key, _)| key.purpose)
            .about(PURPOSE)
            .truncates(Truncate::BySource)
    };
    let by_source = summary(true).about("NULL for a wait that has only a purpose").column(
        "SOURCE",
        Text,
        |(key, _)| key.source.clone(),
    );
    let by_source = totals(by_source)
        .lookup("NATIVE_EVENT_NAME", Name, |(key, _), store| {
            Some(store.instrument(key.native?)?.name.clone())
        })
        .about("The instrument that counts the same waits in the other tables; NULL for goroutines")
        .lookup("LOCK_NAME", Text, |(key, (_, site)), store| store.lock_name(key.native?, *site))
        .column("COUNT_BLOCKED", Integer, |(key, (stat, _))| key.native.map(|_| stat.count_blocked))
        .column("SUM_TIMER_BLOCKED", super::Type::Picos, |(key, (stat, _))| {
            key.native.map(|_| stat.blocked())
        });
    let runtimes = Table::of(|store| {
        store.runtimes.load().iter().map(|(it, &count)| (it.clone(), count)).collect()
    })
    .column("NAME", Name, |(it, _)| it.name)
    .column("VERSION", Text, |(it, _)| it.version.clone())
    .column("TOTAL_PROCESSES", Integer, |(_, count)| *count)
    .column("REASON", Text, |(it, _)| it.refusal)
    .about("Why it has only the native view; NULL if it is read");
    vec![
        totals(summary(false)).named(
            "runtime_waits_summary_by_event_name",
            "Totals for each instrument of a runtime",
        ),
        by_source.named(
            "runtime_waits_summary_by_source",
            "Totals for each call site whose frames tell what its waits are for",
        ),
        runtimes
            .named("runtimes", "The language runtimes and servers that were found in the targets"),
    ]
}
