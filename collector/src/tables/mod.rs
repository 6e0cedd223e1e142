//! The tables and views. Each is declared once, and that drives SQL, `show`, snapshots and the
//! reference page.

mod activity;
mod actors;
mod declare;
mod edges;
mod events;
mod file_locks;
mod findings;
mod gaps;
mod instances;
mod io;
mod lock_waits;
mod pages;
mod prepared;
pub mod reference;
mod runtimes;
mod setup;
mod stacks;
mod statements;
mod status;
mod summaries;
pub mod system_variables;
mod table_stats;
mod timers;
mod times;
mod value;
mod views;

use std::sync::LazyLock;

use anyhow::{Context as _, Result};

pub use self::{
    activity::activity_rows,
    declare::{Assigned, Body, Column, Context, Relation, Rows, Type, Writes},
    findings::finding_rows,
    status::{explain_loss, lost_counter_name},
    times::MODES,
    value::Value,
};
use crate::text;

pub static RELATIONS: LazyLock<Vec<Relation>> = LazyLock::new(|| {
    [
        setup::relations(),
        timers::relations(),
        actors::relations(),
        times::relations(),
        activity::relations(),
        events::relations(),
        summaries::relations(),
        runtimes::relations(),
        stacks::relations(),
        statements::relations(),
        prepared::relations(),
        instances::relations(),
        io::relations(),
        table_stats::relations(),
        file_locks::relations(),
        lock_waits::relations(),
        edges::relations(),
        findings::relations(),
        gaps::relations(),
        status::relations(),
        views::relations(),
    ]
    .into_iter()
    .flatten()
    .collect()
});

pub fn find(name: &str) -> Result<&'static Relation> {
    named(name).with_context(|| unknown(name))
}

pub fn named(name: &str) -> Option<&'static Relation> {
    RELATIONS.iter().find(|relation| relation.name.eq_ignore_ascii_case(name))
}

pub fn unknown(name: &str) -> String {
    if named(name).is_some() {
        return format!("unknown table '{name}': it is newer than this snapshot");
    }
    let names = RELATIONS.iter().map(|relation| relation.name.as_str());
    format!("unknown table '{name}'{}", text::suggestion(name, names))
}
