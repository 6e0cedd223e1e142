//! Who blocks whom, as trees with the thread at the head of each queue on top.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Result;

use crate::{
    cli::{
        classes::short_name,
        rows::{Row, rows},
    },
    sql::Database,
    units::short_time,
};

const DEEPEST: usize = 12;

pub fn lines(database: &mut dyn Database) -> Result<Vec<String>> {
    let waits = rows(
        database,
        "SELECT w.EVENT_NAME, w.WAITING_THREAD_OS_ID, w.BLOCKING_THREAD_OS_ID, w.SOURCE, w.TIMER_ELAPSED, d.DEADLOCK_ID, \
           (SELECT THREAD_NAME FROM threads WHERE THREAD_ID = w.WAITING_THREAD_ID), (SELECT THREAD_NAME FROM threads WHERE THREAD_ID = w.BLOCKING_THREAD_ID) \
         FROM lock_waits w LEFT JOIN deadlocks d USING (WAITING_THREAD_ID) ORDER BY d.DEADLOCK_ID IS NULL, 2",
    )?;
    let id = |row: &Row, at| row.number(at).map(|it| it as u64);
    let by_waiter: HashMap<_, _> = waits.iter().map(|row| (id(row, 1), row)).collect();
    let mut behind = BTreeMap::<_, Vec<_>>::new();
    waits.iter().for_each(|row| behind.entry(id(row, 2)).or_default().push(row));
    let describe = |row: &Row| {
        let [time, place] = [
            row.number(4).map(|it| format!(" {}", short_time(it))),
            row.text(3).map(|it| format!(" at {it}")),
        ];
        let [name, tid] = [6, 1].map(|at| row.text(at).unwrap_or_default());
        format!(
            "{name} ({tid}) waits{} for {}{}",
            time.unwrap_or_default(),
            short_name(&row.name()),
            place.unwrap_or_default()
        )
    };

    let (mut lines, mut shown) = (Vec::new(), HashSet::new());
    // Cycles come first. Any other row is reached from the head of its queue.
    let heads =
        waits.iter().filter(|row| id(row, 5).is_some() || !by_waiter.contains_key(&id(row, 2)));
    for head in heads.chain(&waits) {
        if shown.contains(&id(head, 1)) {
            continue;
        }
        lines.push(match (id(head, 5), head.text(2)) {
            (Some(_), Some(tid)) => format!("DEADLOCK: behind {tid}, and around to it again"),
            (_, Some(tid)) => format!(
                "{} ({tid}) is in the way of",
                head.text(7).unwrap_or_else(|| "A thread that is not traced".to_owned())
            ),
            (_, None) => "With no known owner".to_owned(),
        });
        let queue = |blocker, depth| {
            behind.get(&blocker).into_iter().flatten().rev().map(move |&row| (row, depth))
        };
        let mut rest: Vec<_> = queue(id(head, 2), 0).collect();
        while let Some((row, depth)) = rest.pop() {
            if shown.insert(id(row, 1)) {
                lines.push(format!("{} └ {}", "  ".repeat(DEEPEST.min(depth)), describe(row)));
                rest.extend(queue(id(row, 1), depth + 1));
            }
        }
    }
    lines.extend(lines.is_empty().then(|| "No thread is blocked on a lock.".to_owned()));
    Ok(lines)
}
