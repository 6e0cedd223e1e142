//! The parts of the report about threads that are waiting now.

use anyhow::Result;

use super::lines::{Line, Part};
use crate::{
    cli::{
        classes::{Section, class_of, is_idle, lock_name, short_name},
        render::plural,
    },
    model::{CurrentWait, LockWait, Tasks},
    sql::Database,
};

fn at(source: Option<&str>) -> String {
    source.map(|source| format!(" at {source}")).unwrap_or_default()
}

/// A part for each cycle, with its threads in the order in which they wait for each other.
pub fn deadlocks(database: &mut dyn Database, tasks: &Tasks) -> Result<Vec<Part>> {
    let line = |wait: &LockWait| {
        let address = wait
            .event_name
            .ends_with("/anonymous")
            .then(|| format!("{:#x}", wait.object_instance_begin));
        let object =
            wait.object_name.clone().or(address).map(|it| format!(" {it}")).unwrap_or_default();
        let (site, blocker) =
            (at(wait.source.as_deref()), wait.blocking_thread_os_id.unwrap_or_default());
        let what = match lock_name(&wait.event_name, wait.lock_name.as_deref()) {
            name if name == "join" => format!("the end of {blocker}{site}"),
            name => format!("{name}{object}{site}, held by {blocker}"),
        };
        Line {
            name: format!(
                "{} (thread {})",
                tasks.thread_name(wait.waiting_thread_id),
                wait.waiting_thread_os_id
            ),
            total: wait.timer_elapsed,
            detail: Some(what),
            ..Line::default()
        }
    };
    let part = |cycle: &[LockWait]| {
        let next = |wait: &&LockWait| {
            cycle.iter().find(|it| Some(it.waiting_thread_os_id) == wait.blocking_thread_os_id)
        };
        let chain = std::iter::successors(cycle.first(), next).take(cycle.len());
        Part { section: Section::Deadlock, lines: chain.map(line).collect(), more: 0 }
    };
    Ok(LockWait::deadlocked(database)?
        .chunk_by(|a, b| a.deadlock_id == b.deadlock_id)
        .map(part)
        .collect())
}

pub fn blocked(
    waits: impl Iterator<Item = CurrentWait>,
    tasks: &Tasks,
    notes: &mut Vec<String>,
) -> Part {
    let (idle, mut busy): (Vec<_>, Vec<_>) = waits.partition(|it| is_idle(&it.event_name));
    if !idle.is_empty() {
        let verb = if idle.len() == 1 { "is" } else { "are" };
        notes.push(format!(
            "{} {verb} idle or in a condition wait now.",
            plural(idle.len() as u64, "thread")
        ));
    }
    busy.sort_by_key(|it| class_of(&it.event_name).1 != Section::Locks);
    let line = |wait: CurrentWait| {
        let name = short_name(&wait.event_name);
        let what = match wait.object_name {
            Some(object) if class_of(&wait.event_name).1 == Section::Others => {
                format!("{name} {object}")
            }
            Some(object) => format!("{} {object}", wait.operation),
            None => name,
        };
        let blocker = wait.blocking_thread_id.and_then(|id| tasks.thread(id));
        let behind = blocker.map(|it| format!(", behind {}", it.thread_os_id)).unwrap_or_default();
        Line {
            name: format!("{} (thread {})", tasks.thread_name(wait.thread_id), wait.thread_os_id),
            total: wait.timer_elapsed,
            detail: Some(what + &at(wait.source.as_deref()) + &behind),
            ..Line::default()
        }
    };
    Part::first(Section::Blocked, busy.into_iter().map(line), 5)
}
