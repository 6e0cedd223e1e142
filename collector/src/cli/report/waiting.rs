//! The parts of the report about threads that are waiting now.

use anyhow::Result;

use super::{Line, Part, Section};
use crate::{
    cli::{
        classes::{class_of, is_idle, short_name},
        render::plural,
        rows::{Row, rows},
    },
    sql::Database,
};

/// A part for each cycle, with its threads in the order in which they wait for each other.
pub fn deadlocks(database: &mut dyn Database) -> Result<Vec<Part>> {
    let waiting = rows(
        database,
        "SELECT EVENT_NAME, DEADLOCK_ID, WAITING_THREAD_OS_ID, BLOCKING_THREAD_OS_ID, THREAD_NAME, TIMER_ELAPSED, \
         SOURCE, coalesce(OBJECT_NAME, IF(EVENT_NAME LIKE '%/anonymous', printf('%#x', OBJECT_INSTANCE_BEGIN), NULL)) \
         FROM deadlocks LEFT JOIN threads ON THREAD_ID = WAITING_THREAD_ID ORDER BY 2, 3",
    )?;
    let line = |row: &Row| {
        let text = |at| row.text(at).unwrap_or_default();
        let [place, object] = [(6, " at "), (7, " ")]
            .map(|(at, lead)| row.text(at).map(|it| format!("{lead}{it}")).unwrap_or_default());
        let what = match short_name(&row.name()) {
            name if name == "join" => format!("the end of {}{place}", text(3)),
            name => format!("{name}{object}{place}, held by {}", text(3)),
        };
        Line {
            name: format!("{} (thread {})", text(4), text(2)),
            total: row.number(5),
            detail: Some(what),
            ..Line::default()
        }
    };
    let part = |cycle: &[Row]| {
        let next = |row: &&Row| cycle.iter().find(|other| other.0.get(2) == row.0.get(3));
        let chain = std::iter::successors(cycle.first(), next).take(cycle.len());
        Part { section: Section::Deadlock, lines: chain.map(line).collect(), more: 0 }
    };
    Ok(waiting.chunk_by(|a, b| a.0.get(1) == b.0.get(1)).map(part).collect())
}

pub fn blocked(database: &mut dyn Database, notes: &mut Vec<String>) -> Result<Part> {
    const LIMIT: usize = 5;
    let waiting = rows(
        database,
        "SELECT EVENT_NAME, w.THREAD_OS_ID, THREAD_NAME, TIMER_ELAPSED, OPERATION, OBJECT_NAME, SOURCE, \
         (SELECT THREAD_OS_ID FROM threads WHERE THREAD_ID = BLOCKING_THREAD_ID) \
         FROM events_waits_current w LEFT JOIN threads USING (THREAD_ID) WHERE END_EVENT_ID IS NULL \
         ORDER BY TIMER_ELAPSED IS NOT NULL, TIMER_ELAPSED DESC",
    )?;
    let (idle, mut busy): (Vec<_>, Vec<_>) = waiting.iter().partition(|row| is_idle(&row.name()));
    if !idle.is_empty() {
        let verb = if idle.len() == 1 { "is" } else { "are" };
        notes.push(format!(
            "{} {verb} idle or in a condition wait now.",
            plural(idle.len() as u64, "thread")
        ));
    }
    busy.sort_by_key(|row| class_of(&row.name()).1 != Section::Locks);
    let line = |row: &&Row| {
        let text = |at| row.text(at).unwrap_or_default();
        let what = row
            .text(5)
            .map_or_else(|| short_name(&row.name()), |object| format!("{} {object}", text(4)));
        let holder = row.text(7).map(|tid| format!(", behind {tid}")).unwrap_or_default();
        let place = row.text(6).map(|source| format!(" at {source}")).unwrap_or_default();
        Line {
            name: format!("{} (thread {})", text(2), text(1)),
            total: row.number(3),
            detail: Some(what + &place + &holder),
            ..Line::default()
        }
    };
    let lines = busy.iter().take(LIMIT).map(line).collect();
    Ok(Part { section: Section::Blocked, lines, more: busy.len().saturating_sub(LIMIT) })
}
