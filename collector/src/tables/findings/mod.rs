//! The `findings` table, which is worked out when it is read.

mod graph;
mod groups;
mod kinds;
mod places;

use anyhow::Result;

use super::{
    Context, Relation,
    Type::{Integer, Name, Picos, Text},
    declare::Table,
};
use crate::{
    analysis::{self, Finding},
    units,
};

fn rows(context: &Context) -> Result<Vec<(usize, Finding)>> {
    let (graph, places) = graph::build(context.store(), &context.remote.copy_graph()?);
    let findings = analysis::findings(graph, &places);
    Ok((1..).zip(findings).collect())
}

pub fn relations() -> Vec<Relation> {
    let table = Table::new(rows)
        .column("FINDING_ID", Integer, |(number, _)| *number)
        .about("1 is the most important")
        .column("CAUSE", Name, |(_, it)| it.cause.name())
        .about("`deadlock`, `lock`, `cpu`, `cpu_queue`, `throttled`, `page_fault`, `file`, `peer`, `sleep` or `kernel`")
        .column("SUM_TIMER_WAIT", Picos, |(_, it)| units::Picos::from_nanos((it.time * 1e9) as u128))
        .about("The time that it cost, over all threads")
        .column("OBJECT_NAME", Text, |(_, it)| it.object.clone())
        .about("The lock, file, peer, cgroup or program")
        .column("WAITERS", Text, |(_, it)| it.waiters.clone())
        .about("Who was held up, by thread name with counts")
        .column("SOURCE", Text, |(_, it)| it.source.clone())
        .about("Where: function, file and line")
        .column("BLOCKER", Text, |(_, it)| it.blocker.clone())
        .about("Who was in the way")
        .column("BLOCKER_SOURCE", Text, |(_, it)| it.blocker_source.clone())
        .column("SUMMARY", Text, |(_, it)| it.summary.clone())
        .about("All of that in sentences. Their wording may change");
    vec![table.named(
        "findings",
        "What holds the targets up, most important first. It has no rows if they keep up with ease",
    )]
}
