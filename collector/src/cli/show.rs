//! `waitscope show`

use anyhow::{Context as _, Result};

use super::{
    options::Reading,
    output::{self, Stream},
    progress::Progress,
    render::{self, Format, Grid, GridColumn, keep_end, plural},
};
use crate::{
    instrument::Pattern,
    sql::Answer,
    tables::{self, RELATIONS, Relation, Type, Value},
    text::quoted,
    units,
};

#[derive(clap::Args)]
pub struct Args {
    /// A table or a view; without one, they are all listed
    table: Option<String>,
    /// Only the instruments that match; % and * match anything
    #[arg(long, value_name = "PATTERN")]
    like: Option<String>,
    /// At most this many rows: the slowest of a summary, or the latest of the long history
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    reading: Reading,
}

/// The first of these that a table has is the one that `--like` tests.
const NAME_COLUMNS: [&str; 7] =
    ["EVENT_NAME", "NAME", "VARIABLE_NAME", "events", "event", "event_class", "PATTERN"];

pub fn main(args: &Args) -> Result<()> {
    let (pattern, format) = (args.like.as_deref().map(Pattern::glob), args.reading.format);
    let Some(name) = &args.table else { return list(pattern.as_ref(), format) };
    let plain =
        name.split_once('.').filter(|(schema, _)| ["performance_schema", "sys"].contains(schema));
    let relation = tables::find(plain.map_or(name, |(_, name)| name))?;
    let (mut database, sql) = (args.reading.source.open()?, select(relation, pattern.as_ref())?);
    let mut answer = Progress::during("reading the table, with its symbols and lines", || {
        database.execute(&sql)
    })?;

    output::warn(&answer.warnings);
    let for_people =
        Stream::Out.is_terminal() && matches!(format, Format::Table | Format::Vertical);
    let mut notes = Vec::new();
    if for_people {
        notes.extend(hide_zero_rows(&mut answer));
    }
    let excess = answer.rows.len().saturating_sub(args.limit.unwrap_or(usize::MAX));
    if relation.name.ends_with("_history_long") {
        answer.rows.drain(..excess);
    } else {
        answer.rows.truncate(answer.rows.len() - excess);
    }
    if !for_people {
        return render::print(&answer, format);
    }
    let kind = |at: usize| relation.column(&answer.columns[at]).map(|column| column.kind);
    let mut grid = Grid::new(&answer, |at, value| readable(kind(at), value));
    let text = if answer.rows.is_empty() {
        "No rows.\n".to_owned()
    } else if format == Format::Vertical {
        grid.vertical()
    } else {
        notes.extend(fit(&mut grid, Stream::Out.width().unwrap_or(80)));
        grid.plain()
    };
    output::print(&notes.iter().fold(text, |text, note| format!("{text}({note})\n")))
}

fn list(pattern: Option<&Pattern>, format: Format) -> Result<()> {
    let chosen =
        RELATIONS.iter().filter(|it| pattern.is_none_or(|pattern| pattern.matches(&it.name)));
    let rows = chosen.map(|it| vec![it.name.as_str().into(), it.about.as_str().into()]);
    let answer = Answer::new(&["TABLE_NAME", "DESCRIPTION"], rows.collect());
    if format == Format::Table {
        output::print(&Grid::new(&answer, |_, value| value.to_string()).plain())
    } else {
        render::print(&answer, format)
    }
}

fn select(relation: &Relation, pattern: Option<&Pattern>) -> Result<String> {
    let mut sql = format!("SELECT * FROM `{}`", relation.name);
    if let Some(pattern) = pattern {
        let column = NAME_COLUMNS.iter().find_map(|name| relation.column(name));
        let column = column.with_context(|| {
            format!("{} has no instrument names for --like; use `waitscope query`", relation.name)
        })?;
        sql += &format!(" WHERE `{}` LIKE {}", column.name, quoted(&pattern.to_string()));
    }
    if relation.column("SUM_TIMER_WAIT").and(relation.column("COUNT_STAR")).is_some() {
        sql += " ORDER BY SUM_TIMER_WAIT DESC, COUNT_STAR DESC";
    }
    Ok(sql)
}

fn hide_zero_rows(answer: &mut Answer) -> Option<String> {
    let is_total = |name: &String| name.starts_with("COUNT_") || name.starts_with("SUM_");
    let totals: Vec<_> = answer.columns.iter().map(is_total).collect();
    let before = answer.rows.len();
    if totals.contains(&true) {
        answer.rows.retain(|row| {
            row.iter().zip(&totals).any(|(it, &total)| total && *it != Value::Integer(0))
        });
    }
    let hidden = before - answer.rows.len();
    (hidden > 0).then(|| format!("{} of zeros hidden", plural(hidden as u64, "row")))
}

fn readable(kind: Option<Type>, value: &Value) -> String {
    match (kind, value, value.as_number()) {
        (Some(Type::Picos), _, Some(picos)) => units::short_time(picos),
        (Some(Type::Bytes), _, Some(bytes)) => units::short_bytes(bytes),
        (Some(Type::Address), Value::Integer(address @ 1..), _) => format!("{address:#x}"),
        (Some(Type::Real), _, Some(number)) => format!("{number:.4}"),
        _ => value.to_string(),
    }
}

/// Higher ranks are dropped first when the terminal is narrow.
fn rank(name: &str) -> usize {
    #[rustfmt::skip]
    const BY_WORTH: &[&str] = &[
        "CAUSE", "WAITING_NAME", "WAKING_NAME", "FILE_NAME", "THREAD_ID", "NAME", "OBJECT_NAME", "EVENT_NAME", "USER", "HOST", "INDEX_NAME",
        "PROGRAM", "SUM_TIMER_CPU", "SUM_TIMER_RUNQUEUE", "SUM_TIMER_IDLE", "SUM_TIMER_THROTTLED", "COUNT_SAMPLES",
        "COUNT_STAR", "SUM_TIMER_WAIT", "SUM_TIMER_BLOCKED", "TIMER_ELAPSED", "CURRENT_NUMBER_OF_BYTES_USED", "SOURCE", "RESULT",
        "MAX_TIMER_WAIT", "THREAD_OS_ID", "ENDED", "OPERATION", "SUM_NUMBER_OF_BYTES_READ",
        "SUM_NUMBER_OF_BYTES_WRITE", "NUMBER_OF_BYTES", "PID", "WAKER_KIND", "QUANTILE_99", "AVG_TIMER_WAIT",
    ];
    let minor =
        ["MIN_", "AVG_", "LOW_", "PROCESSLIST_", "TYPE"].iter().any(|it| name.starts_with(it));
    BY_WORTH.iter().position(|&it| it == name).unwrap_or(BY_WORTH.len() + usize::from(minor))
}

/// Drops the empty columns, shortens long text, and then drops the columns that matter least.
fn fit(Grid(columns): &mut Grid, width: usize) -> Option<String> {
    let used = |columns: &[GridColumn]| {
        columns
            .iter()
            .map(|column| column.width() + Grid::GAP)
            .sum::<usize>()
            .saturating_sub(Grid::GAP)
    };
    if used(columns) <= width {
        return None;
    }
    let all = columns.len();
    columns.retain(|column| column.cells.iter().any(|cell| cell != "NULL"));
    let longest = (width * 2 / 5).max(16);
    let shortened =
        |column: &GridColumn| column.width().min(longest.max(column.name.len())) + Grid::GAP;
    while columns.len() > 1 && columns.iter().map(shortened).sum::<usize>() > width + Grid::GAP {
        let least = (0..columns.len()).max_by_key(|&at| rank(&columns[at].name))?;
        columns.remove(least);
    }
    // Then only as much as is needed, from the widest.
    for limit in (longest..width).rev() {
        for cell in columns.iter_mut().flat_map(|column| &mut column.cells) {
            *cell = keep_end(cell, limit);
        }
        if used(columns) <= width {
            break;
        }
    }
    let hidden = all - columns.len();
    (hidden > 0)
        .then(|| format!("{} hidden; --format vertical shows all", plural(hidden as u64, "column")))
}
