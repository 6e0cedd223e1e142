//! Who waits for the threads that a finding is about, and whether their pool has any to spare.

use hashbrown::{HashMap, HashSet};

use super::{
    flow::Flow,
    graph::{Edge, Kind, Node},
    tally::Tally,
    words::{Words, after},
};

pub struct Dependents {
    pub waiters: Vec<Node>,
    pub source: Option<String>,
    /// A sentence that begins with a space, or nothing.
    pub sentence: String,
}

/// Only those that asked them for something, or that read or write their pipes. A thread that they
/// merely wake now and then is idle.
pub fn dependents(flow: &Flow<'_>, words: Words<'_>, threads: &[Node], time: f64) -> Dependents {
    let (graph, own) = (flow.graph, threads.iter().copied().collect::<HashSet<_>>());
    let (mut waiters, mut places, mut pipes) =
        (Tally::default(), Tally::default(), Tally::default());
    let is_most_of_their_time = time >= 0.5 * threads.len() as f64 * graph.elapsed;
    let all_busy =
        if is_most_of_their_time { all_busy(flow, words, threads) } else { String::new() };
    let is_on_their_pipe = |it: &Edge| {
        matches!(it.kind, Kind::Pipe { .. }) && it.waker.is_some_and(|it| own.contains(&it))
    };
    // The shell of a pipeline waits too, which tells nothing more.
    let has_pipe = graph.edges.iter().any(|it| is_on_their_pipe(it) && it.time >= graph.floor());
    for (at, edge) in graph.edges.iter().enumerate() {
        let Some(waker) = edge.waker.filter(|it| own.contains(it) && !own.contains(&edge.waiter))
        else {
            continue;
        };
        let is_pipe = matches!(edge.kind, Kind::Pipe { .. });
        let is_final_join = flow.is_for_life[at] && graph[edge.waiter].pid == graph[waker].pid;
        if is_pipe || flow.is_asked[at] && !is_final_join && !has_pipe {
            let time = edge.time * flow.busy[at];
            waiters.add(edge.waiter, time);
            places.add(edge.place, time);
            pipes.add(edge.object.as_deref().filter(|_| is_pipe), time);
        }
    }
    if waiters.total() < graph.floor() {
        return Dependents { waiters: Vec::new(), source: None, sentence: all_busy };
    }
    let (waiters, source) = (waiters.leaders(), words.places(&places));
    let pipe = pipes.top().and_then(|it| it.0);
    // A line says more than the offset in a stripped program does.
    let place = source.as_deref().filter(|it| it.contains('('));
    let sentence = format!(
        "{} {} waited for {}{}{}.",
        all_busy,
        words.threads(&waiters),
        if words.count(threads) == 1 { "it" } else { "them" },
        after(" on ", pipe),
        after(" in ", place),
    );
    Dependents { waiters, source, sentence }
}

/// A sentence if these are the workers of one pool, and none was ever free for long.
fn all_busy(flow: &Flow<'_>, words: Words<'_>, threads: &[Node]) -> String {
    let graph = flow.graph;
    let is_busy = |it: &Node| graph[*it].count == 1 && flow.busy_time[it.0] >= 0.8 * graph.elapsed;
    let is_alike = |it: &Node| graph[*it].pool == graph[threads[0]].pool;
    if threads.len() < 2 || !threads.iter().all(|it| is_busy(it) && is_alike(it)) {
        return String::new();
    }
    // Threads of one name may serve several pools. Those of this one wait for work at the same place.
    let (own, mut idling) = (threads.iter().collect::<HashSet<_>>(), HashMap::<_, [f64; 2]>::new());
    for (at, edge) in graph.edges.iter().enumerate().filter(|it| is_alike(&it.1.waiter)) {
        let times = idling.entry((edge.place, edge.what, edge.address)).or_default();
        times[usize::from(own.contains(&edge.waiter))] += edge.time * (1.0 - flow.busy[at]);
    }
    if idling.values().any(|&[others, own]| own > 0.0 && others > 0.5 * graph.elapsed) {
        return String::new();
    }
    format!(" All {} {} of this pool were busy.", threads.len(), words.noun(threads))
}
