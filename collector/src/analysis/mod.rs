//! From the wait-for graph to the findings, by pure functions. docs/why.md has the rules.

mod dependents;
mod finding;
mod flow;
mod goroutines;
pub mod graph;
mod groups;
mod locks;
mod peers;
mod sleeps;
mod starvation;
mod tally;
#[cfg(test)]
mod tests;
mod words;
mod work;

pub use self::finding::{Cause, Finding};
use self::{
    flow::Flow,
    graph::{Graph, Places},
    locks::Locks,
    peers::Peers,
    tally::Tally,
    words::Words,
};

/// Putting a finding into words takes a pass over the graph.
const MOST_OF_A_KIND: usize = 10;

/// Those with at least `floor` of time, largest first.
fn largest<T>(items: impl Iterator<Item = T>, time: impl Fn(&T) -> f64, floor: f64) -> Vec<T> {
    let mut items: Vec<_> = items.map(|it| (time(&it), it)).filter(|it| it.0 >= floor).collect();
    items.sort_by(|a, b| b.0.total_cmp(&a.0));
    items.into_iter().take(MOST_OF_A_KIND).map(|it| it.1).collect()
}

/// Most important first.
pub fn findings(mut graph: Graph, places: &dyn Places) -> Vec<Finding> {
    graph.link_waits_in_progress();
    groups::assign(&mut graph);
    graph.trim();
    let (graph, mut flow) = (&graph, Flow::new(&graph));
    let (locks, peers) = (Locks::find(&flow), Peers::find(&flow));
    let held_up = graph.edges.iter().enumerate().map(|(at, edge)| {
        let is_certain = edge.kind.is_cause() || edge.deadlock.is_some() || locks.has(at);
        if is_certain { 1.0 } else { peers.held_up[at] }
    });
    flow.solve(&held_up.collect::<Vec<_>>());

    let (words, mut explained) = (Words { graph, places }, Tally::default());
    let mut all = locks.findings(&flow, words, &mut explained);
    all.extend(goroutines::findings(graph, words));
    all.extend(work::findings(&flow, words, &explained));
    all.extend(sleeps::findings(&flow, &locks, words));
    all.extend(starvation::run_queue(graph, words));
    all.extend(starvation::throttling(graph, words));
    for (finding, server) in peers.findings(graph, words) {
        // A traced server that is busy has a finding of its own, which is the cause.
        let pid = server.map(|it| graph[it].pid);
        if !graph.nodes().any(|it| Some(graph[it].pid) == pid && flow.is_pressed[it.0]) {
            all.push(finding);
        }
    }
    all.sort_by(|a, b| b.weight().total_cmp(&a.weight()));
    // What is dwarfed by the first would only distract from it.
    let least = all.first().map_or(0.0, |it| it.weight().min(graph.elapsed) / 5.0);
    all.retain(|it| it.weight() >= least);
    locks::deadlocks(&flow, words).into_iter().chain(all).collect()
}
