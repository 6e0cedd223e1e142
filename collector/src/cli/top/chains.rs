//! Who blocks whom, as trees with the thread at the head of each queue on top.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use crate::{
    cli::classes::lock_name,
    model::{LockWait, Tasks},
    sql::Database,
};

const DEEPEST: usize = 12;

fn describe(wait: &LockWait, tasks: &Tasks) -> String {
    format!(
        "{} ({}) waits{} for {}{}",
        tasks.thread_name(wait.waiting_thread_id),
        wait.waiting_thread_os_id,
        wait.timer_elapsed.map(|time| format!(" {time}")).unwrap_or_default(),
        lock_name(&wait.event_name, wait.lock_name.as_deref()),
        wait.source.as_ref().map(|source| format!(" at {source}")).unwrap_or_default()
    )
}

fn heading(head: &LockWait, tasks: &Tasks) -> String {
    let Some(tid) = head.blocking_thread_os_id else { return "With no known owner".to_owned() };
    if head.deadlock_id.is_some() {
        return format!("DEADLOCK: behind {tid}, and around to it again");
    }
    let blocker = head.blocking_thread_id.and_then(|id| tasks.thread(id));
    format!(
        "{} ({tid}) is in the way of",
        blocker.map_or("A thread that is not traced", |it| &it.thread_name)
    )
}

pub fn lines(database: &mut dyn Database) -> Result<Vec<String>> {
    let (waits, tasks) = (LockWait::all(database)?, Tasks::read(database)?);
    let waiters: HashSet<_> = waits.iter().map(|it| Some(it.waiting_thread_os_id)).collect();
    let mut behind = BTreeMap::<_, Vec<_>>::new();
    waits.iter().for_each(|it| behind.entry(it.blocking_thread_os_id).or_default().push(it));
    let queue = |blocker, depth| {
        behind.get(&blocker).into_iter().flatten().rev().map(move |&wait| (wait, depth))
    };

    let (mut lines, mut shown) = (Vec::new(), HashSet::new());
    // Cycles come first. Any other wait is reached from the head of its queue.
    let heads = waits
        .iter()
        .filter(|it| it.deadlock_id.is_some() || !waiters.contains(&it.blocking_thread_os_id));
    for head in heads.chain(&waits) {
        if shown.contains(&head.waiting_thread_os_id) {
            continue;
        }
        lines.push(heading(head, &tasks));
        let mut rest: Vec<_> = queue(head.blocking_thread_os_id, 0).collect();
        while let Some((wait, depth)) = rest.pop() {
            if shown.insert(wait.waiting_thread_os_id) {
                lines.push(format!(
                    "{} └ {}",
                    "  ".repeat(DEEPEST.min(depth)),
                    describe(wait, &tasks)
                ));
                rest.extend(queue(Some(wait.waiting_thread_os_id), depth + 1));
            }
        }
    }
    lines.extend(lines.is_empty().then(|| "No thread is blocked on a lock.".to_owned()));
    Ok(lines)
}
