//! The wait summaries and histograms.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Relation,
    Type::{Address, Integer, Name, Picos, Real, Text},
    actors::{self, ActorRow},
    declare::Table,
    runtimes,
    stacks::stack_id,
    statements::summed_counters,
};
use crate::{
    instrument::{InstrumentId, IoKind, SynchKind, Tier},
    store::{
        Bucket, Container, Handle, HoldStat, InstrumentLabel, IoStat, KernelFunctionId, Label,
        Level, SourceStat, Stat, Store, Truncate,
    },
    units,
};

pub fn relations() -> Vec<Relation> {
    let mut relations = Vec::new();
    for tier in Tier::ALL {
        relations.push(global(tier));
        relations.extend(Level::ALL.map(|level| by_actor(tier, level)));
        if tier == Tier::Wait {
            relations.extend([by_instance(), by_source(), by_stack(), histogram()]);
        }
    }
    relations
}

fn instruments_by_name(store: &Store, tier: Tier) -> Vec<Arc<InstrumentLabel>> {
    let labels = store.instruments.labelled().map(|(_, _, label)| label);
    let mut labels: Vec<_> = labels.filter(|label| label.kind.tier() == tier).collect();
    labels.sort_by_key(|label| Arc::clone(&label.name));
    labels
}

/// Each instrument, with its folded and live totals.
pub fn instrument_totals(store: &Store, tier: Tier) -> Vec<(Arc<InstrumentLabel>, IoStat)> {
    let (labels, totals) = (instruments_by_name(store, tier), store.instrument_totals());
    labels.into_iter().filter_map(|it| totals.get(it.id.index()).map(|&stat| (it, stat))).collect()
}

fn counters<R: Send + Sync + 'static>(table: Table<R>, tier: Tier) -> Table<R> {
    if tier == Tier::Statement { summed_counters(table) } else { table }
}

fn global(tier: Tier) -> Relation {
    let table = Table::adding_up(move |store| instrument_totals(store, tier))
        .column("EVENT_NAME", Name, |(label, _)| Arc::clone(&label.name))
        .stat("WAIT", |(_, stat)| stat.total());
    let mut table = counters(table, tier);
    for (name, share) in [("50", 500), ("95", 950), ("99", 990), ("999", 999)] {
        table = table
            .column(format!("QUANTILE_{name}"), Picos, move |(label, stat)| {
                let [quantile] = label.histogram.quantiles([share]);
                let total = Some(stat.total()).filter(|total| total.count > 0)?;
                quantile.map(|quantile| units::Picos::from(quantile).min(total.max()))
            })
            .about("p50, p95, p99 and p99.9, from the histogram; at most 3.2% high");
    }
    if tier == Tier::Wait {
        table = table.blocked(|(label, stat)| (Some(label.id), stat.total()));
    }
    table.truncates(Truncate::Global(tier)).named(
        format!("events_{}s_summary_global_by_event_name", tier.name()),
        format!("Totals for each {} instrument", tier.name()),
    )
}

/// Threads and processes have rows only for the instruments that they have used.
fn actor_rows(store: &Store, tier: Tier, level: Level) -> Vec<(ActorRow, InstrumentId, Stat)> {
    let (totals, actors) = (store.actor_totals(level), actors::rows(store, level));
    let instruments = instruments_by_name(store, tier);
    if !matches!(level, Level::Thread | Level::Process) {
        let row = |actor: &ActorRow, id| {
            (actor.clone(), id, totals.get(&(actor.handle, id)).copied().unwrap_or_default())
        };
        return actors
            .iter()
            .flat_map(|actor| instruments.iter().map(|it| row(actor, it.id)))
            .collect();
    }
    let actors: hashbrown::HashMap<_, _> =
        actors.into_iter().map(|row| (row.handle, row)).collect();
    let rank: hashbrown::HashMap<_, _> = instruments.iter().map(|it| it.id).zip(0..).collect();
    let mut rows: Vec<_> = totals
        .into_iter()
        .filter(|((_, id), _)| rank.contains_key(id))
        .filter_map(|((handle, id), stat)| Some((actors.get(&handle)?.clone(), id, stat)))
        .collect();
    rows.sort_by_cached_key(|(row, id, _)| (row.actor.number(), rank.get(id)));
    rows
}

fn by_actor(tier: Tier, level: Level) -> Relation {
    let noun = ["thread", "process", "account", "user", "host"][level as usize];
    let table = Table::adding_up(move |store| actor_rows(store, tier, level));
    let mut table = actors::identify(table, level, |(actor, ..)| actor)
        .instrument("EVENT_NAME", |&(_, id, _)| id)
        .stat("WAIT", |&(.., stat)| stat);
    table = counters(table, tier);
    if level == Level::Process {
        table = table.column("PROCESS_ID", Integer, |(row, ..)| row.actor.number());
    }
    if tier == Tier::Wait {
        table = table.blocked(|&(_, id, stat)| (Some(id), stat));
    }
    let sparse =
        if matches!(level, Level::Thread | Level::Process) { " that it has used" } else { "" };
    table.truncates(Truncate::ByActor(tier, level)).named(
        format!("events_{}s_summary_by_{noun}_by_event_name", tier.name()),
        format!("Totals for each {noun} and {} instrument{sparse}", tier.name()),
    )
}

struct InstanceRow {
    instrument: InstrumentId,
    number: u64,
    stat: Stat,
    pid: collector_common::Pid,
    slowest: Handle,
    label: Option<Arc<Label>>,
    contended: Option<u64>,
    hold: Option<Box<HoldStat>>,
}

fn instance_rows(store: &Store) -> impl Iterator<Item = InstanceRow> {
    let holds: hashbrown::HashMap<_, _> =
        store.hold_stats.iter().map(|(_, it)| (it.own_key(), it)).collect();
    let locks = SynchKind::ALL
        .into_iter()
        .flat_map(|kind| store.synch[kind as usize].iter().map(move |it| (kind, it)));
    let locks = locks.map(move |(kind, (handle, it))| InstanceRow {
        instrument: it.instrument,
        number: it.address().0,
        stat: it.stat,
        pid: it.pid,
        slowest: it.slowest,
        label: None,
        contended: Some(it.stat.count.saturating_sub(it.unblocked)),
        hold: holds.get(&HoldStat::key(kind, handle)).copied().map(Box::new),
    });
    let io = IoKind::ALL.into_iter().flat_map(|kind| {
        store.io[kind as usize].labelled().map(move |(handle, it, label)| InstanceRow {
            instrument: it.instrument,
            number: kind.instance_number(handle),
            stat: it.stat.total(),
            pid: it.pid,
            slowest: it.slowest,
            label: Some(label),
            contended: None,
            hold: None,
        })
    });
    locks.chain(io)
}

fn by_instance() -> Relation {
    let table = Table::large(|context| Ok(Box::new(instance_rows(context.store()))))
        .instrument("EVENT_NAME", |row| row.instrument)
        .column("OBJECT_INSTANCE_BEGIN", Address, |row| row.number)
        .stat("WAIT", |row| row.stat)
        .column("PID", Integer, |row| row.pid)
        .about("A lock's process, or the last to use a file, socket or pipe")
        .column("OBJECT_NAME", Text, |row| row.label.as_ref().map(|label| label.object_name()))
        .site("SOURCE", |row| row.slowest)
        .about("The call site of the longest wait")
        .column("COUNT_CONTENDED", Integer, |row| row.contended)
        .about(
            "The calls on a lock that had to wait. Without uprobes, only those are counted at all",
        )
        .column("COUNT_HOLD", Integer, |row| row.hold.as_ref().map(|it| it.stat.count))
        .about(
            "NULL without uprobes. A condition wait ends one hold of its mutex and begins another",
        )
        .column("SUM_TIMER_HOLD", Picos, |row| row.hold.as_ref().map(|it| it.stat.sum()))
        .column("MAX_TIMER_HOLD", Picos, |row| row.hold.as_ref().map(|it| it.stat.max()))
        .site("HOLD_SOURCE", |row| row.hold.as_ref().map(|it| it.site).unwrap_or_default())
        .about("The call site that took the lock for its longest hold")
        .blocked(|row| (Some(row.instrument), row.stat));
    runtimes::lock_name(table, |row| (row.instrument, row.slowest))
        .truncates(Truncate::ByInstance)
        .named(
            "events_waits_summary_by_instance",
            "Totals for each lock, file, socket, pipe and other object",
        )
}

struct LocationRow {
    instrument: InstrumentId,
    name: Option<String>,
    /// The first of those that have the name.
    location: Handle,
    stat: Stat,
    kernel_function: KernelFunctionId,
}

/// After inlining or unrolling, one line can be several code locations. They share a row.
fn by_location(
    column: &'static str,
    records: fn(&Store) -> &Container<SourceStat>,
    name: fn(&Store, Handle) -> Option<String>,
) -> Table<LocationRow> {
    Table::of(move |store| {
        let mut rows = BTreeMap::new();
        for (_, it) in records(store).iter() {
            let key = (it.instrument(), name(store, it.site));
            let first: &mut SourceStat = rows.entry(key).or_insert_with(|| it.emptied());
            if it.stat.max() >= first.stat.max() {
                first.kernel_function = it.kernel_function;
            }
            first.stat.add(&it.stat);
        }
        let row = |((instrument, name), it): (_, SourceStat)| {
            let SourceStat { site: location, stat, kernel_function, .. } = it;
            LocationRow { instrument, name, location, stat, kernel_function }
        };
        rows.into_iter().map(row).collect()
    })
    .instrument("EVENT_NAME", |row| row.instrument)
    .column(column, Text, |row| row.name.clone())
}

fn by_source() -> Relation {
    let table = by_location("SOURCE", |store| &store.source_stats, Store::site_name)
        .stat("WAIT", |row| row.stat)
        .blocked(|row| (Some(row.instrument), row.stat));
    runtimes::lock_name(table, |row| (row.instrument, row.location))
        .truncates(Truncate::BySource)
        .named("events_waits_summary_by_source", "Totals for each instrument and call site")
}

fn by_stack() -> Relation {
    by_location("STACK", |store| &store.stack_stats, Store::stack_text)
        .about(
            "Innermost first, joined by ` <- `; `...` ends one that could not be followed further",
        )
        .stat("WAIT", |row| row.stat)
        .column("STACK_ID", Integer, |row| stack_id(row.location))
        .blocked(|row| (Some(row.instrument), row.stat))
        .lookup("KERNEL_FUNCTION", Text, |row, store| store.kernel_function(row.kernel_function))
        .about("Where in the kernel the longest slept")
        .truncates(Truncate::ByStack)
        .named(
            "events_waits_summary_by_stack",
            "Totals of the waits that lasted for stack_threshold, for each instrument and stack",
        )
}

struct BucketRow {
    instrument: InstrumentId,
    bucket: Bucket,
    so_far: u64,
    total: u64,
}

fn bucket_rows(store: &Store) -> Vec<BucketRow> {
    let mut rows = Vec::new();
    for label in instruments_by_name(store, Tier::Wait) {
        let buckets = label.histogram.buckets();
        let (total, mut so_far) = (buckets.iter().map(|bucket| bucket.count).sum(), 0);
        for bucket in buckets {
            so_far += bucket.count;
            rows.push(BucketRow { instrument: label.id, bucket, so_far, total });
        }
    }
    rows
}

fn histogram() -> Relation {
    Table::of(bucket_rows)
        .instrument("EVENT_NAME", |row| row.instrument)
        .column("BUCKET_NUMBER", Integer, |row| row.bucket.number)
        .column("BUCKET_TIMER_LOW", Picos, |row| units::Picos::from(row.bucket.low()))
        .column("BUCKET_TIMER_HIGH", Picos, |row| units::Picos::from(row.bucket.high()))
        .about("The first time that is not in the bucket")
        .column("COUNT_BUCKET", Integer, |row| row.bucket.count)
        .column("COUNT_BUCKET_AND_LOWER", Integer, |row| row.so_far)
        .column("BUCKET_QUANTILE", Real, |row| row.so_far as f64 / row.total as f64)
        .truncates(Truncate::Histograms)
        .named(
            "events_waits_histogram_by_event_name",
            "The lengths of each instrument's timed waits; empty buckets have no row",
        )
}
