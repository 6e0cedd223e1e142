//! The `findings` table, which is worked out when it is read.

use anyhow::Result;

use super::{
    Context, Relation,
    Type::{Integer, Name, Picos, Text},
    Value,
    declare::Table,
};
use crate::{
    analysis::{self, Finding},
    units, wait_graph,
};

fn rows(context: &Context) -> Result<Vec<(usize, Finding)>> {
    let (graph, places) = wait_graph::build(context.store(), &context.remote.copy_graph()?);
    let findings = analysis::findings(graph, &places);
    Ok((1..).zip(findings).collect())
}

/// The same rows, for a history.
pub fn finding_rows(findings: Vec<Finding>) -> impl Iterator<Item = Vec<(&'static str, Value)>> {
    (1usize..).zip(findings).map(|(number, it)| {
        vec![
            ("FINDING_ID", number.into()),
            ("CAUSE", it.cause.name().into()),
            ("SUM_TIMER_WAIT", time(&it).into()),
            ("OBJECT_NAME", it.object.into()),
            ("WAITERS", it.waiters.into()),
            ("SOURCE", it.source.into()),
            ("BLOCKER", it.blocker.into()),
            ("BLOCKER_SOURCE", it.blocker_source.into()),
            ("SUMMARY", it.summary.into()),
        ]
    })
}

fn time(finding: &Finding) -> units::Picos {
    units::Picos::from_nanos((finding.time * 1e9) as u128)
}

pub fn relations() -> Vec<Relation> {
    let table = Table::new(rows)
        .column("FINDING_ID", Integer, |(number, _)| *number)
        .about("1 is the most important")
        .column("CAUSE", Name, |(_, it)| it.cause.name())
        .about("`deadlock`, `lock`, `cpu`, `cpu_queue`, `throttled`, `page_fault`, `file`, `peer`, `sleep` or `kernel`")
        .column("SUM_TIMER_WAIT", Picos, |(_, it)| time(it))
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
