//! The agent's own state: memory, losses and variables.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use collector_common::Nanos;

use super::{
    Relation,
    Type::{self, Bytes, Integer, Mixed, Name},
    Value,
    declare::Table,
    system_variables,
};
use crate::{
    memory::{Meter, Tally},
    store::{Cost, Counter, Store, Truncate, variables::Variable},
    units::Picos,
};

pub fn lost_counter_name(short: &str) -> String {
    format!("Performance_schema_{short}_lost")
}

/// What a lost counter counts, and how to lose less.
pub fn explain_loss(name: &str) -> Option<String> {
    let is = |short: Option<&str>| short.is_some_and(|short| lost_counter_name(short) == name);
    let sized = Variable::ALL.iter().map(|it| it.definition()).find(|it| is(it.lost));
    let counted = || Counter::ALL.iter().find(|it| is(it.lost())).map(|it| it.about().to_owned());
    sized.map(|it| format!("Requests that found no room; raise {}", it.name)).or_else(counted)
}

pub fn memory_instruments(store: &Store) -> impl Iterator<Item = (String, &Arc<Meter>)> {
    store.gauges().filter_map(|(gauge, _, name)| {
        Some((format!("memory/performance_schema/{}", name?), &gauge.memory))
    })
}

pub fn relations() -> Vec<Relation> {
    vec![memory(), status(), variables()]
}

fn memory() -> Relation {
    type Row = (String, Arc<Meter>);
    type Part = fn(&Meter) -> &Tally;
    const BLOCKS: (&str, Type, Part) = ("COUNT", Integer, |meter| &meter.blocks);
    const BYTES: (&str, Type, Part) = ("NUMBER_OF_BYTES", Bytes, |meter| &meter.bytes);

    let mut table = Table::<Row>::of(|store| {
        let mut rows: Vec<_> =
            memory_instruments(store).map(|(name, it)| (name, Arc::clone(it))).collect();
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        rows
    })
    .column("EVENT_NAME", Name, |(name, _)| name.clone());
    for (prefix, (noun, kind, part)) in [("", BLOCKS), ("SUM_", BYTES)] {
        table = table
            .column(format!("{prefix}{noun}_ALLOC"), kind, move |(_, it)| part(it).allocated())
            .column(format!("{prefix}{noun}_FREE"), kind, move |(_, it)| part(it).freed());
    }
    for (noun, kind, part) in [BLOCKS, BYTES] {
        table = table
            .column(format!("LOW_{noun}_USED"), kind, move |(_, it)| part(it).low())
            .column(format!("CURRENT_{noun}_USED"), kind, move |(_, it)| part(it).current())
            .column(format!("HIGH_{noun}_USED"), kind, move |(_, it)| part(it).high());
    }
    table.truncates(Truncate::Memory).named(
        "memory_summary_global_by_event_name",
        "The agent's own buffers, and its kernel maps",
    )
}

fn name_and_value(table: Table<(String, Value)>, kind: Type) -> Table<(String, Value)> {
    table.column("VARIABLE_NAME", Name, |(name, _)| name.clone()).column(
        "VARIABLE_VALUE",
        kind,
        |(_, value)| value.clone(),
    )
}

fn sorted(mut rows: Vec<(String, Value)>) -> Vec<(String, Value)> {
    rows.sort_by(|a, b| a.0.cmp(&b.0));
    rows
}

fn cost(store: &Store) -> [(String, Value); 7] {
    let Cost { events, events_per_second, ring_used, ring_peak, drain_cpu, process_cpu } =
        &store.cost;
    let size = store.variables.get(Variable::RingBufferSize) as u64;
    let percent = |used: &AtomicU64| (used.load(Relaxed) * 100).div_ceil(size).into();
    let picos = |nanos: &AtomicU64| Picos::from(Nanos(nanos.load(Relaxed))).into();
    [
        ("events", events.load(Relaxed).into()),
        ("events_per_second", events_per_second.load(Relaxed).into()),
        ("ring_fill_percent", percent(ring_used)),
        ("ring_peak_percent", percent(ring_peak)),
        ("drain_cpu_picoseconds", picos(drain_cpu)),
        ("cpu_picoseconds", picos(process_cpu)),
        ("children_left_out", store.children_left_out.load(Relaxed).into()),
    ]
    .map(|(name, value)| (format!("Waitscope_{name}"), value))
}

fn status() -> Relation {
    let table = Table::of(|store| {
        let lost = store.gauges().filter_map(|(gauge, name, _)| {
            Some((lost_counter_name(name?), gauge.lost.load(Relaxed).into()))
        });
        let uptime = [
            ("Uptime".to_owned(), (store.uptime().0 / 1_000_000_000).into()),
            ("Uptime_picoseconds".to_owned(), Picos::from(store.uptime()).into()),
        ];
        sorted(lost.chain(uptime).chain(cost(store)).collect())
    });
    name_and_value(table, Integer).truncates(Truncate::Status).named(
        "global_status",
        "What has been lost, what the agent costs, and the time since it started",
    )
}

fn variables() -> Relation {
    let table = Table::new(|context| {
        let own = Variable::ALL
            .iter()
            .map(|&it| (it.full_name(), context.store().variables.get(it).into()));
        let facts =
            context.facts.iter().map(|(name, value)| ((*name).to_owned(), value.as_str().into()));
        let system = system_variables::rows(&context.store().variables);
        Ok(sorted(own.chain(facts).chain(system).collect()))
    });
    name_and_value(table, Mixed).named(
        "global_variables",
        "The settings that the agent started with, and those that MySQL's drivers ask for",
    )
}
