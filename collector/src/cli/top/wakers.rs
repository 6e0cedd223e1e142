//! The chain of wakers: the threads, then what one of them sleeps in, then what its waker does.

use anyhow::Result;
use hashbrown::HashMap;

use crate::{
    cli::classes::short_name,
    model::{Tasks, ThreadStates, WaitEdge},
    sql::Database,
    store::{ThreadId, ThreadState},
    units::Picos,
};

/// A row, and the thread to which Enter leads from it.
pub struct Link {
    pub text: String,
    pub next: Option<ThreadId>,
}

fn name(tasks: &Tasks, id: ThreadId) -> String {
    tasks.thread(id).map_or("an ended thread".to_owned(), |it| {
        format!("{} ({})", it.thread_name, it.thread_os_id)
    })
}

/// With the heading. `path` has the threads that the user has gone through.
pub fn links(database: &mut dyn Database, path: &[ThreadId]) -> Result<(String, Vec<Link>)> {
    let (tasks, mut threads) = (Tasks::read(database)?, ThreadStates::all(database)?);
    let Some(&last) = path.last() else {
        threads.sort_by_key(|it| (std::cmp::Reverse(it.states.active()), it.thread_id));
        let link = |it: &ThreadStates| Link {
            text: format!("{:>9}  {}", it.states.active(), name(&tasks, it.thread_id)),
            next: Some(it.thread_id),
        };
        return Ok((" not idle  thread".to_owned(), threads.iter().map(link).collect()));
    };
    let states =
        threads.iter().find(|it| it.thread_id == last).map(|it| it.states).unwrap_or_default();
    let awake = [ThreadState::Cpu, ThreadState::Runqueue, ThreadState::Throttled];
    let awake = awake
        .map(|it| (Time::exact(states.of(it)), crate::cli::states::title(it).to_owned(), None));
    let edges = WaitEdge::of_thread(database, last)?;
    let asleep = weighted_times(&edges).zip(&edges);
    let asleep = asleep.map(|(time, it)| (time, describe(it), it.waking_thread_id));
    let mut rows: Vec<_> =
        awake.into_iter().chain(asleep).filter(|it| it.0.length > Picos(0)).collect();
    rows.sort_by_key(|it| std::cmp::Reverse(it.0.length));
    let links = rows.into_iter().map(|(time, text, next)| {
        let time = format!("{}{}", if time.is_estimate { "~" } else { "" }, time.length);
        Link { text: format!("{time:>9}  {text}"), next }
    });
    let names: Vec<_> = path.iter().map(|&it| name(&tasks, it)).collect();
    Ok((names.join(" → "), links.collect()))
}

struct Time {
    length: Picos,
    is_estimate: bool,
}

impl Time {
    fn exact(length: Picos) -> Self {
        Self { length, is_estimate: false }
    }
}

/// Moves the time with no waker's line to the lines that were sampled from it. Otherwise a rare
/// long sleep, which always has its line, would outrank the many short ones. The total is kept.
fn weighted_times(edges: &[WaitEdge]) -> impl Iterator<Item = Time> {
    fn key(edge: &WaitEdge) -> (&str, Option<&str>, Option<&str>, Option<ThreadId>) {
        // The waiter's line is sampled with the waker's.
        let source = edge.source.as_deref().filter(|_| !edge.purpose.is_gil());
        (&edge.event_name, edge.object_name.as_deref(), source, edge.waking_thread_id)
    }
    let mut totals = HashMap::<_, (Picos, Picos)>::new();
    for edge in edges {
        let (unplaced, skipped) = totals.entry(key(edge)).or_default();
        match edge.waking_source {
            None => *unplaced += edge.sum_timer_wait,
            Some(_) => *skipped += edge.sum_timer_skipped,
        }
    }
    edges.iter().map(move |edge| {
        let ((unplaced, skipped), own) = (totals[&key(edge)], edge.sum_timer_wait);
        let part = |share: f64| Picos((unplaced.min(skipped).as_f64() * share) as u128);
        let length = match edge.waking_source {
            None => own.since(part(own.share_of(unplaced))),
            Some(_) => own + part(edge.sum_timer_skipped.share_of(skipped)),
        };
        Time { length, is_estimate: length != own }
    })
}

fn describe(edge: &WaitEdge) -> String {
    let after = |lead, text: &Option<String>| {
        text.as_ref().map(|it| format!("{lead}{it}")).unwrap_or_default()
    };
    let what = match &edge.system_call {
        Some(call) if !edge.event_name.starts_with("wait/synch/") => call.clone(),
        _ => short_name(&edge.event_name),
    };
    let waker = match (edge.waking_thread_id, edge.waking_pid) {
        (None, Some(pid)) => edge.waking_name.as_ref().map(|name| format!("{name} (pid {pid})")),
        _ => edge.waking_name.clone(),
    };
    [
        what,
        after(" ", &edge.object_name),
        after(" at ", &edge.source),
        after(", woken by ", &waker.or(edge.waker_kind.clone())),
        after(" at ", &edge.waking_source),
    ]
    .concat()
}
