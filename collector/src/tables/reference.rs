//! The reference pages, generated from the declarations.

use std::fmt::Write as _;

use super::{Body, RELATIONS, Relation, Type, lost_counter_name};
use crate::{
    instrument::BUILTINS,
    store::{Counter, variables::Variable},
    units::grouped,
};

const GENERATED: &str = "<!-- Generated from the declarations by `cargo xtask docs`. -->\n";

pub fn tables_page() -> String {
    let mut page = format!(
        "{GENERATED}# Tables\n\n\
         MySQL 5.7's columns come first, in its order, and ours follow. Times are picoseconds. A number\n\
         that does not fit in 63 bits comes out as floating-point. Columns in **bold** can be updated.\n\
         [Queries](queries.md) has the SQL dialect, and [accounting](accounting.md) how totals roll up.\n\n\
         | table | holds | allows |\n|---|---|---|\n"
    );
    let listed = || RELATIONS.iter().filter(|relation| !relation.name.starts_with("x$"));
    for relation in listed() {
        let Relation { name, about, .. } = relation;
        let _ = writeln!(page, "| [{name}](#{name}) | {about} | {} |", statements(relation));
    }
    let mut described: Vec<(String, &str)> = Vec::new();
    for relation in listed() {
        let _ = write!(page, "\n## {}\n\n", relation.name);
        let columns = columns(relation);
        match described.iter().find(|(earlier, _)| *earlier == columns) {
            Some((_, twin)) => _ = writeln!(page, "The columns of [{twin}](#{twin})."),
            None => page.push_str(&columns),
        }
        if matches!(relation.body, Body::View(_)) {
            let _ = writeln!(page, "\nA view. `x${}` has raw numbers.", relation.name);
        }
        described.push((columns, &relation.name));
    }
    page
}

fn statements(relation: &Relation) -> String {
    let allowed = [
        ("UPDATE", relation.columns.iter().any(|column| column.writable)),
        ("INSERT", relation.writes.insert.is_some()),
        ("DELETE", relation.writes.delete),
        ("TRUNCATE", relation.writes.truncate.is_some()),
    ];
    allowed.iter().filter(|(_, on)| *on).map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}

/// A run of columns that need no note shares a row.
fn columns(relation: &Relation) -> String {
    let mut text = "| columns | note |\n|---|---|\n".to_owned();
    let together = |a: &super::Column, b: &super::Column| {
        a.about == b.about && !(b.kind == Type::Integer && b.name.starts_with("COUNT_"))
    };
    for run in relation.columns.chunk_by(together) {
        let name = |it: &super::Column| {
            if it.writable { format!("**{}**", it.name) } else { it.name.clone() }
        };
        let names: Vec<_> = run.iter().map(name).collect();
        let _ = writeln!(text, "| {} | {} |", names.join(", "), run[0].about);
    }
    text
}

pub fn names_page() -> String {
    let mut page =
        format!("{GENERATED}# Instruments, variables and counters\n\n## Instruments\n\n");
    page.push_str(
        "These always exist. [Tracing](tracing.md) tells how locks get instruments of their own.\n\n\
         | name | waits for |\n|---|---|\n",
    );
    let mut builtins: Vec<_> = BUILTINS.iter().collect();
    builtins.sort_by_key(|builtin| builtin.name);
    for builtin in builtins {
        let _ = writeln!(page, "| `{}` | {} |", builtin.name, builtin.about);
    }
    page.push_str(
        "\n## Variables\n\n\
         Set with `--set NAME=VALUE`; [configuration](configuration.md#sizing) has the rules. A lost counter is\n\
         `Performance_schema_*_lost`, and a memory instrument is `memory/performance_schema/*`.\n\n\
         | name | sizes or sets | default | -1 is | lost counter | memory instrument |\n\
         |---|---|---|---|---|---|\n",
    );
    for it in Variable::ALL.iter().map(|variable| variable.definition()) {
        let ceiling = if it.ceiling == 0 { String::new() } else { grouped(it.ceiling as u64) };
        let (lost, memory) = (it.lost.unwrap_or_default(), it.memory.unwrap_or_default());
        let _ = writeln!(
            page,
            "| `{}` | {} | {} | {ceiling} | {lost} | {memory} |",
            it.name, it.about, it.default
        );
    }
    page.push_str("\n## Other lost counters\n\n| name | counts |\n|---|---|\n");
    for counter in Counter::ALL {
        if let Some(name) = counter.lost() {
            let _ = writeln!(page, "| `{}` | {} |", lost_counter_name(name), counter.about());
        }
    }
    page
}
