//! `waitscope report --html`: one file that needs no network.
//!
//! The data go into the page as JSON, and its script puts them only into text nodes.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    classes::{class_of, is_idle, short_name},
    flame::{self, View},
    options::Selection,
    states,
};
use crate::{
    model::{Coverage, Interval, Load, LockWait, Tasks, WaitEdge},
    sql::Database,
    store::ThreadState,
    text::{printable, without_numbers},
    units::Picos,
};

#[derive(Serialize)]
pub struct Table {
    pub title: &'static str,
    /// The first and the last column are text.
    pub headings: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

/// What the report for a terminal has too.
#[derive(Serialize)]
pub struct Overview {
    pub title: String,
    pub states: Option<String>,
    /// Each cause with its summary. `None` for an older snapshot.
    pub findings: Option<Vec<[String; 2]>>,
    pub tables: Vec<Table>,
    pub notes: Vec<String>,
}

pub fn page(overview: Overview, database: &mut dyn Database) -> Result<String> {
    let mut data = json!({ "overview": overview, "timeline": timeline(database)?, "edges": edges(database)?, "flames": flames(database)? });
    make_printable(&mut data);
    // No `<`, so that nothing in it can end its element.
    let data = data.to_string().replace('<', "\\u003c");
    let script = [
        include_str!("page.js"),
        include_str!("timeline.js"),
        include_str!("graph.js"),
        include_str!("flame.js"),
    ]
    .join("\n");
    Ok(format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        data = data,
        script = script
    ))
}

fn make_printable(value: &mut Value) {
    match value {
        Value::String(text) => *text = printable(text).into_owned(),
        Value::Array(items) => items.iter_mut().for_each(make_printable),
        Value::Object(fields) => fields.values_mut().for_each(make_printable),
        _ => {}
    }
}

fn timeline(database: &mut dyn Database) -> Result<Value> {
    const MOST_BARS: usize = 1200;
    let (intervals, coverage) = (Interval::all(database, MOST_BARS)?, Coverage::read(database)?);
    let mut layers = BTreeMap::<_, Vec<f64>>::new();
    for (at, interval) in intervals.iter().enumerate() {
        for (state, instrument, threads) in &interval.threads {
            let class = instrument
                .as_deref()
                .filter(|_| *state == ThreadState::Blocked)
                .map(|it| class_of(it).0);
            let name = class.unwrap_or(states::title(*state));
            layers.entry((*state as usize, name)).or_insert_with(|| vec![0.0; intervals.len()])
                [at] += threads;
        }
    }
    let layer = |((state, name), threads): ((usize, &str), Vec<f64>)| {
        let rounded: Vec<_> = threads.iter().map(|it| (it * 1e3).round() / 1e3).collect();
        json!({ "name": name, "state": ThreadState::ALL[state].name(), "threads": rounded })
    };
    let gaps = coverage
        .0
        .iter()
        .filter(|it| !it.recorded)
        .map(|it| [it.unix_time, it.unix_time + it.timer_elapsed.seconds()]);
    Ok(json!({
        "bars": intervals.iter().map(|it| [it.start, it.end]).collect::<Vec<_>>(),
        "layers": layers.into_iter().map(layer).collect::<Vec<_>>(),
        "gaps": gaps.collect::<Vec<_>>(),
        "isHistory": coverage.period().is_some(),
        "utcOffset": crate::calendar::offset_at(intervals.first().map_or(0.0, |it| it.start)),
    }))
}

/// The threads of a pool go together.
fn edges(database: &mut dyn Database) -> Result<Vec<Value>> {
    const MOST: usize = 10;
    let (mut all, tasks) = (BTreeMap::<_, Picos>::new(), Tasks::read(database)?);
    let pool = |name: Option<&str>| name.filter(|it| !it.is_empty()).map(without_numbers);
    let what = |instrument: &str, object: Option<String>, source: Option<String>| {
        let at = source.map(|it| format!(" at {it}")).unwrap_or_default();
        object.unwrap_or_else(|| short_name(instrument)) + &at
    };
    for edge in WaitEdge::longest(database)?.into_iter().filter(|it| !is_idle(&it.event_name)) {
        let waker =
            pool(edge.waking_name.as_deref()).or(edge.waker_kind.map(|it| format!("({it})")));
        let key = (
            pool(edge.waiting_name.as_deref()),
            what(&edge.event_name, edge.object_name, edge.source),
            waker,
        );
        *all.entry(key).or_default() += edge.sum_timer_wait;
    }
    let elapsed = Load::read(database)?.map(|it| it.elapsed).unwrap_or_default();
    for wait in LockWait::all(database)?
        .into_iter()
        .filter(|it| !is_idle(&it.event_name) || it.deadlock_id.is_some())
    {
        let [waiter, blocker] = [Some(wait.waiting_thread_id), wait.blocking_thread_id]
            .map(|it| pool(it.map(|it| tasks.thread_name(it))));
        // A wait with no start is older than the tracing, or a history's, whose edges have the rest.
        let time = wait.timer_elapsed.or(wait.deadlock_id.map(|_| elapsed)).unwrap_or_default();
        *all.entry((waiter, what(&wait.event_name, wait.object_name, wait.source), blocker))
            .or_default() += time.min(elapsed);
    }
    let mut all: Vec<_> = all.into_iter().collect();
    all.sort_by_key(|it| std::cmp::Reverse(it.1));
    let least = all.first().map_or(Picos(0), |it| Picos(it.1.0 / 100));
    let edge = |((waiter, what, waker), time): ((Option<String>, _, Option<String>), Picos)| json!({ "waiter": waiter.unwrap_or("(others)".into()), "what": what, "waker": waker.unwrap_or("(not known)".into()), "seconds": time.seconds() });
    Ok(all.into_iter().take(MOST).filter(|it| it.1 > least).map(edge).collect())
}

fn flames(database: &mut dyn Database) -> Result<Vec<Value>> {
    const MOST_STACKS: usize = 3000;
    let views: &[_] = match Load::read(database)? {
        Some(_) => &[("Off the CPUs", View::OffCpu), ("On the CPUs (sampled)", View::OnCpu)],
        None => &[("In waits", View::Waits)],
    };
    let flame = |&(title, view): &(&str, View)| {
        let mut stacks = flame::read_stacks(database, view, &Selection::default())?;
        stacks.retain(|it| it.1 > Picos(0));
        stacks.sort_by_key(|it| std::cmp::Reverse(it.1));
        let rest: Picos = stacks.drain(stacks.len().min(MOST_STACKS)..).map(|it| it.1).sum();
        stacks.extend(
            (rest > Picos(0)).then(|| (vec![crate::frame::Frame::named("[smaller stacks]")], rest)),
        );
        let mut names = indexmap::IndexSet::new();
        let stacks: Vec<_> = stacks
            .iter()
            .map(|(frames, time)| {
                (
                    frames.iter().map(|it| names.insert_full(view.label(it)).0).collect::<Vec<_>>(),
                    time.seconds(),
                )
            })
            .collect();
        Ok(
            json!({ "title": title, "isHot": view == View::OnCpu, "names": Vec::from_iter(names), "stacks": stacks }),
        )
    };
    views.iter().map(flame).collect()
}
