//! Statements by digest.

use std::time::{Duration, SystemTime};

use collector_common::Nanos;

use super::{
    Relation,
    Type::{Integer, Picos, Text},
    declare::Table,
};
use crate::{clock, store::Truncate};

/// What MySQL counts for each statement, and only a database can know.
#[rustfmt::skip]
pub const COUNTERS: [&str; 18] = [
    "ERRORS", "WARNINGS", "ROWS_AFFECTED", "ROWS_SENT", "ROWS_EXAMINED", "CREATED_TMP_DISK_TABLES",
    "CREATED_TMP_TABLES", "SELECT_FULL_JOIN", "SELECT_FULL_RANGE_JOIN", "SELECT_RANGE", "SELECT_RANGE_CHECK",
    "SELECT_SCAN", "SORT_MERGE_PASSES", "SORT_RANGE", "SORT_ROWS", "SORT_SCAN", "NO_INDEX_USED",
    "NO_GOOD_INDEX_USED",
];

pub fn summed_counters<R: Send + Sync + 'static>(table: Table<R>) -> Table<R> {
    let table = table.null("SUM_LOCK_TIME", Picos);
    COUNTERS.into_iter().fold(table, |table, name| table.null(format!("SUM_{name}"), Integer))
}

/// `2026-01-02 03:04:05`, in UTC.
fn timestamp(time: Nanos) -> Option<String> {
    let then = SystemTime::now().checked_sub(Duration::from_nanos(clock::now().since(time).0))?;
    Some(humantime::format_rfc3339_seconds(then).to_string().replace('T', " ").replace('Z', ""))
}

pub fn relations() -> Vec<Relation> {
    let table = Table::of(|store| {
        store.digests.iter().map(|(handle, it)| (it, store.digests.label(handle))).collect()
    })
    .null("SCHEMA_NAME", Text)
    .column("DIGEST", Text, |(_, label)| label.as_ref().map(|it| it.name.to_string()))
    .about("NULL in the row for the statements that digests_size had no room for")
    .column("DIGEST_TEXT", Text, |(_, label)| {
        label.as_ref().and_then(|it| it.detail.as_deref().map(String::from))
    })
    .stat("WAIT", |(it, _)| it.stat);
    let table = summed_counters(table)
        .column("FIRST_SEEN", Text, |(it, _)| timestamp(it.first_seen))
        .about("In UTC")
        .column("LAST_SEEN", Text, |(it, _)| timestamp(it.head.time()))
        .about("In UTC")
        .truncates(Truncate::Digests);
    vec![table.named("events_statements_summary_by_digest", "Totals for each shape of statement")]
}
