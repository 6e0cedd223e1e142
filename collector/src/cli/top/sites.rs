//! The call sites and stacks of one instrument.

use std::{cmp::Reverse, collections::BTreeMap};

use anyhow::Result;

use crate::{
    frame::Frame,
    model::{LockWait, RuntimeView, StackTotals, Stacks},
    sql::Database,
    units::{Picos, grouped},
};

const SHOWN: usize = 20;

struct Entry {
    /// `None` if neither a stack nor a call site is known.
    frames: Option<Vec<Frame>>,
    count: u64,
    time: Option<Picos>,
}

pub fn lines(database: &mut dyn Database, instrument: &str) -> Result<Vec<String>> {
    let view = RuntimeView::read(database)?;
    let (waits, sites, by_stack) =
        (LockWait::all(database)?, view.sites(database)?, StackTotals::all(database)?);
    let stacks = Stacks::read(database)?;
    let site = |source: Option<String>| source.map(|it| vec![Frame::named(it)]);

    let mut waiting = BTreeMap::<_, (u64, Option<Picos>)>::new();
    for wait in waits.into_iter().filter(|it| it.event_name == instrument) {
        let (count, time) =
            waiting.entry(stacks.frames(&wait.stack).or(site(wait.source))).or_default();
        (*count, *time) =
            (*count + 1, time.iter().copied().chain(wait.timer_elapsed).reduce(|a, b| a + b));
    }
    let mut waiting: Vec<_> =
        waiting.into_iter().map(|(frames, (count, time))| Entry { frames, count, time }).collect();
    waiting.sort_by_key(|it| Reverse(it.count));
    let sites = sites.into_iter().filter(|it| it.event_name == instrument);
    let by_stack = by_stack.into_iter().filter(|it| {
        view.name_of_stack(&it.event_name, &stacks.frames(&it.stack).unwrap_or_default())
            == instrument
    });

    let mut lines = section("Waiting now", waiting.into_iter());
    lines.extend(section(
        "Call sites, since the start",
        sites.map(|it| Entry {
            frames: site(it.source),
            count: it.totals.count,
            time: Some(it.totals.time),
        }),
    ));
    lines.extend(section(
        "Stacks of the long waits, since the start",
        by_stack.map(|it| Entry {
            frames: stacks.frames(&it.stack),
            count: it.totals.count,
            time: Some(it.totals.time),
        }),
    ));
    lines.extend(lines.is_empty().then(|| "It has had no waits.".to_owned()));
    Ok(lines)
}

/// Empty if there are no entries.
fn section(title: &str, entries: impl Iterator<Item = Entry>) -> Vec<String> {
    let (mut lines, entries) = (Vec::new(), Vec::from_iter(entries.take(SHOWN)));
    let width = entries.iter().map(|it| grouped(it.count).len()).fold(9, usize::max);
    for Entry { frames, count, time } in entries {
        let mut lead = format!(
            "{:>9} {:>width$}",
            time.map_or("-".to_owned(), |it| it.to_string()),
            grouped(count)
        );
        for frame in frames.unwrap_or_else(|| vec![Frame::named("(unknown)")]) {
            lines.push(format!("{:>1$}  {frame}", std::mem::take(&mut lead), 10 + width));
        }
    }
    if !lines.is_empty() {
        lines.insert(0, format!("{:>9} {:>width$}  {title}", "time", "waits"));
        lines.push(String::new());
    }
    lines
}
