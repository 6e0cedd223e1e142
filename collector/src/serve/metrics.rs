//! The metrics. They come by SQL from the summaries by event name, which keep the waits of whatever
//! has ended.

use std::{collections::BTreeMap, fmt::Write as _};

use anyhow::Result;

use crate::{
    analysis::Cause,
    instrument::{BUILTINS, WaitClass},
    sql::Database,
    store::{Store, ThreadState},
    tables::Value,
    text::{printable, quoted},
};

/// Instruments beyond the built-in ones and this many share `CLASS/other`.
const MOST_NAMED: usize = 100;
/// Each bucket ends just below 2 to this power of nanoseconds, where one of the store's does.
const BUCKET_POWERS: [u32; 13] = [10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34];

/// The SQL for the `class` label: the first three components of a name, except that the idle
/// instruments share their path.
fn class_label() -> String {
    let paths = WaitClass::idle_paths().into_iter();
    paths.fold("substring_index(EVENT_NAME, '/', 3)".to_owned(), |otherwise, path| {
        format!("IF(EVENT_NAME LIKE '{path}/%', '{path}', {otherwise})")
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    OpenMetrics,
    /// The older text format, for a client that does not ask for the newer.
    Prometheus,
}

impl Dialect {
    pub fn content_type(self) -> &'static str {
        match self {
            Self::OpenMetrics => "application/openmetrics-text; version=1.0.0; charset=utf-8",
            Self::Prometheus => "text/plain; version=0.0.4; charset=utf-8",
        }
    }
}

/// A name, a type, a help text, and a query whose last column is the value and whose others are labels.
type Family = (&'static str, &'static str, &'static str, String);

fn families(store: &Store) -> Vec<Family> {
    let class = class_label();
    let totals = ["waits", "stages", "statements"].map(|tier| format!("SELECT EVENT_NAME, COUNT_STAR, SUM_TIMER_WAIT FROM events_{tier}_summary_global_by_event_name"));
    // The first to be registered. One that comes during the scrape waits for the next, so that no
    // instrument ever changes its label.
    let most = BUILTINS.len() + MOST_NAMED;
    let names: Vec<_> =
        store.instruments.labelled().take(most).map(|(.., label)| quoted(&label.name)).collect();
    let (is_full, has_label) =
        (names.len() == most, format!("EVENT_NAME COLLATE BINARY IN ({})", names.join(", ")));
    let by_instrument = |value: &str| {
        format!(
            "SELECT {class} AS class, IF({has_label}, EVENT_NAME, {class} || '/other') AS instrument, \
             {value} FROM ({}) WHERE {is_full} OR {has_label} GROUP BY 1, 2 COLLATE BINARY",
            totals.join(" UNION ALL ")
        )
    };
    let of_waits = |value: &str| {
        format!(
            "SELECT {class} AS class, {value} FROM events_waits_summary_global_by_event_name GROUP BY 1"
        )
    };
    let bytes = ["file", "socket", "pipe"].map(|kind| {
        let way = |way: &str| format!("SELECT EVENT_NAME AS instrument, lower('{way}') AS direction, SUM_NUMBER_OF_BYTES_{way} FROM {kind}_summary_by_event_name");
        format!("{} UNION ALL {}", way("READ"), way("WRITE"))
    });
    let status = |name: &str, scale: &str| {
        format!("SELECT VARIABLE_VALUE / {scale} FROM global_status WHERE VARIABLE_NAME = '{name}'")
    };
    let no_findings = Cause::NAMES.map(|cause| format!("UNION ALL SELECT '{cause}', 0")).join(" ");
    let live = |table: &str| format!("SELECT count(*) FROM {table} WHERE ENDED = 'NO'");
    vec![
        ("waits", "counter", "Waits, stages and statements that have ended.", by_instrument("sum(COUNT_STAR)")),
        ("wait_seconds", "counter", "Their time, summed over all threads.", by_instrument("sum(SUM_TIMER_WAIT) / 1e12")),
        ("blocked_waits", "counter", "The waits that slept.", of_waits("sum(COUNT_BLOCKED)")),
        ("blocked_seconds", "counter", "Their time asleep.", of_waits("sum(SUM_TIMER_BLOCKED) / 1e12")),
        ("io_bytes", "counter", "Bytes read and written.", bytes.join(" UNION ALL ")),
        (
            "waiting_threads",
            "gauge",
            "Threads that are in a wait now.",
            format!(
                "SELECT {class} AS class, sum(waiting) FROM (SELECT EVENT_NAME, 0 AS waiting FROM events_waits_summary_global_by_event_name \
                 UNION ALL SELECT EVENT_NAME, 1 FROM events_waits_current WHERE END_EVENT_ID IS NULL) GROUP BY 1"
            ),
        ),
        ("deadlocks", "gauge", "Cycles of threads that wait for each other now.", "SELECT count(DISTINCT DEADLOCK_ID) FROM deadlocks".to_owned()),
        (
            "finding_seconds",
            "gauge",
            "The time that the findings have cost since the start, by cause.",
            format!("SELECT cause, sum(time) / 1e12 FROM (SELECT CAUSE AS cause, SUM_TIMER_WAIT AS time FROM findings {no_findings}) GROUP BY 1"),
        ),
        ("threads", "gauge", "Live threads of the targets.", live("threads")),
        ("processes", "gauge", "Live targets.", live("processes")),
        (
            "lost",
            "counter",
            "What found no room, by cause.",
            "SELECT substr(VARIABLE_NAME, 20, length(VARIABLE_NAME) - 24) AS cause, VARIABLE_VALUE FROM global_status WHERE VARIABLE_NAME LIKE '%lost'".to_owned(),
        ),
        ("agent_events", "counter", "Records taken from the ring.", status("Waitscope_events", "1")),
        ("agent_cpu_seconds", "counter", "The agent's own CPU time.", status("Waitscope_cpu_picoseconds", "1e12")),
        ("agent_ring_fill_ratio", "gauge", "How full the ring got in the last second.", status("Waitscope_ring_fill_percent", "100")),
        ("agent_uptime_seconds", "gauge", "For how long the agent has collected.", status("Uptime_picoseconds", "1e12")),
        (
            "agent_memory_bytes",
            "gauge",
            "The agent's buffers and kernel maps.",
            "SELECT sum(CURRENT_NUMBER_OF_BYTES_USED) FROM memory_summary_global_by_event_name".to_owned(),
        ),
    ]
}

fn sample<'a>(
    page: &mut String,
    name: &str,
    labels: impl IntoIterator<Item = (&'a str, String)>,
    value: f64,
) {
    let label = |(name, value): (&str, String)| {
        format!("{name}=\"{}\"", printable(&value).replace('\\', r"\\").replace('"', "\\\""))
    };
    let labels = labels.into_iter().map(label).collect::<Vec<_>>().join(",");
    let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
    let _ = writeln!(page, "waitscope_{name}{labels} {value}");
}

fn describe(page: &mut String, name: &str, kind: &str, help: &str) {
    let _ = writeln!(page, "# HELP waitscope_{name} {help}\n# TYPE waitscope_{name} {kind}");
}

/// `prometheus-client` writes only OpenMetrics, and a client that does not ask for that needs the older format.
pub fn scrape(database: &mut dyn Database, store: &Store, dialect: Dialect) -> Result<String> {
    let mut page = String::new();
    for (family, kind, help, sql) in families(store) {
        let name = if kind == "counter" { format!("{family}_total") } else { family.to_owned() };
        describe(
            &mut page,
            if dialect == Dialect::OpenMetrics { family } else { &name },
            kind,
            help,
        );
        let answer = database.execute(&sql)?;
        let rows = answer.rows.iter().filter_map(|row| row.split_last());
        for (value, labels) in rows.filter(|(value, _)| **value != Value::Null) {
            let names = answer.columns.iter().map(String::as_str);
            sample(
                &mut page,
                &name,
                names.zip(labels.iter().map(Value::to_string)),
                value.to_number(),
            );
        }
    }
    states(database, store, dialect, &mut page)?;
    histograms(database, &mut page)?;
    Ok(page + if dialect == Dialect::OpenMetrics { "# EOF\n" } else { "" })
}

/// From the peaks, since a sleep in progress can turn out to be another state's.
fn states(
    database: &mut dyn Database,
    store: &Store,
    dialect: Dialect,
    page: &mut String,
) -> Result<()> {
    const NAME: &str = "thread_seconds_total";
    // That brings the times up to now.
    database.execute("SELECT * FROM time_summary_global")?;
    let family = if dialect == Dialect::OpenMetrics { "thread_seconds" } else { NAME };
    describe(
        page,
        family,
        "counter",
        "The time that the targets' threads have spent in each state.",
    );
    let peaks = store.times.load().peaks;
    for state in ThreadState::ALL {
        sample(page, NAME, [("state", state.name().to_owned())], peaks.of(state).seconds());
    }
    Ok(())
}

fn histograms(database: &mut dyn Database, page: &mut String) -> Result<()> {
    const NAME: &str = "wait_duration_seconds";
    let class = class_label();
    let rows = database.execute(&format!(
        "SELECT {class}, NULL, sum(SUM_TIMER_WAIT) / 1e12 FROM events_waits_summary_global_by_event_name GROUP BY 1 UNION ALL \
         SELECT {class}, BUCKET_TIMER_HIGH / 1000, sum(COUNT_BUCKET) FROM events_waits_histogram_by_event_name WHERE EVENT_NAME LIKE 'wait/%' GROUP BY 1, 2"
    ))?;
    let mut classes = BTreeMap::<String, (f64, Vec<(f64, f64)>)>::new();
    for row in rows.rows {
        let (sum, buckets) = classes.entry(row[0].to_string()).or_default();
        match row[1].as_number() {
            Some(high) => buckets.push((high, row[2].to_number())),
            None => *sum = row[2].to_number(),
        }
    }
    describe(page, NAME, "histogram", "The lengths of timed waits.");
    for (class, (sum, buckets)) in classes {
        let class = || ("class", class.clone());
        let below = |edge: f64| {
            buckets
                .iter()
                .filter(|(high, _)| *high <= edge)
                .fold(0.0, |sum, (_, count)| sum + count)
        };
        for edge in BUCKET_POWERS.map(|power| (1u64 << power) as f64) {
            sample(
                page,
                &format!("{NAME}_bucket"),
                [class(), ("le", ((edge - 1.0) / 1e9).to_string())],
                below(edge),
            );
        }
        sample(
            page,
            &format!("{NAME}_bucket"),
            [class(), ("le", "+Inf".to_owned())],
            below(f64::MAX),
        );
        sample(page, &format!("{NAME}_count"), [class()], below(f64::MAX));
        sample(page, &format!("{NAME}_sum"), [class()], sum);
    }
    Ok(())
}
