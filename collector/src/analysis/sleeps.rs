//! The findings about sleeps. One matters only if a thread that asked the sleeper for something is
//! waiting for it, or if it stalls an event loop.

use super::{
    finding::{Cause, Finding},
    flow::Flow,
    graph::{Edge, Kind, Node, share},
    locks::Locks,
    tally::{Tally, group_by},
    words::{self, Words, after},
};

/// A part of one edge's sleeps that held something up.
struct Stall<'g> {
    sleep: usize,
    time: f64,
    /// `None` if it is the sleeper's own event loop.
    wait: Option<&'g Edge>,
}

/// Whether the thread goes back to `epoll_wait` at least as often as it sleeps on purpose.
fn is_event_loop(flow: &Flow<'_>, node: Node) -> bool {
    let count =
        |kind| flow.edges_of(node).filter(|it| it.1.kind == kind).map(|it| it.1.count).sum::<u64>();
    count(Kind::Poll { is_epoll: true }) >= count(Kind::Sleep).max(2)
}

fn stalls<'g>(flow: &Flow<'g>, locks: &Locks) -> Vec<Stall<'g>> {
    /// A child that sleeps more often than this in its life is a daemon that ticks.
    const MOST_SLEEPS_IN_A_LIFE: u64 = 3;
    /// A shorter sleep in an event loop is its way of giving up the CPU.
    const SHORTEST_STALL: f64 = 0.005;
    let (graph, mut stalls) = (flow.graph, Vec::new());
    let on_purpose = |node| flow.edges_of(node).filter(|it| it.1.kind == Kind::Sleep);
    let sleeps: Vec<Vec<_>> = graph.nodes().map(|it| on_purpose(it).take(16).collect()).collect();
    for node in graph.nodes().filter(|&it| !sleeps[it.0].is_empty() && is_event_loop(flow, it)) {
        let long =
            sleeps[node.0].iter().filter(|it| it.1.time >= SHORTEST_STALL * it.1.count as f64);
        stalls.extend(long.map(|&(sleep, edge)| Stall { sleep, time: edge.time, wait: None }));
    }
    let threads = group_by(&graph.threads, |it| it.pid);
    for (at, wait) in
        graph.edges.iter().enumerate().filter(|&(at, _)| flow.is_asked[at] && !locks.has(at))
    {
        let Some(waker) = wait.waker else { continue };
        let is_brief_child = threads[&graph[waker].pid].len() == 1
            && sleeps[waker.0].iter().map(|it| it.1.count).sum::<u64>() <= MOST_SLEEPS_IN_A_LIFE;
        if flow.is_for_life[at] && !is_brief_child {
            continue;
        }
        let is_timed = |&at: &usize| match &graph.edges[at] {
            Edge { kind: Kind::Sleep, .. } => true,
            edge => {
                edge.is_by_timer && !edge.kind.is_cause() && !locks.has(at) && !flow.is_for_life[at]
            }
        };
        for &(key, time) in &wait.waker_asleep {
            let like = flow.with_key(waker, key);
            let all: f64 = like.iter().map(|&at| graph.edges[at].time).sum();
            let stall = |sleep: usize| Stall {
                sleep,
                time: time * share(graph.edges[sleep].time, all),
                wait: Some(wait),
            };
            stalls.extend(like.iter().copied().filter(is_timed).map(stall));
        }
        let unseen = share(flow.unseen(wait), graph[waker].traced());
        let on_average = |&(sleep, edge): &(usize, &Edge)| Stall {
            sleep,
            time: edge.time * unseen,
            wait: Some(wait),
        };
        stalls.extend(sleeps[waker.0].iter().map(on_average));
    }
    stalls
}

pub fn findings(flow: &Flow<'_>, locks: &Locks, words: Words<'_>) -> Vec<Finding> {
    let (graph, all) = (flow.graph, &flow.graph.edges);
    let groups =
        group_by(stalls(flow, locks), |it| (graph[all[it.sleep].waiter].pool, all[it.sleep].place));
    // The sleep's own time, however many wait for it.
    let own = |stalls: &Vec<Stall<'_>>| {
        let sleeps: Tally<_> = stalls.iter().map(|it| (it.sleep, it.time)).collect();
        sleeps
            .ranked()
            .into_iter()
            .map(|(at, time)| (at, time.min(all[at].time)))
            .collect::<Tally<_>>()
    };
    let describe = |stalls: Vec<Stall<'_>>| {
        let sleeps = own(&stalls).ranked();
        let time = sleeps.iter().map(|it| it.1).sum();
        let sleepers =
            sleeps.iter().map(|&(at, time)| (all[at].waiter, time)).collect::<Tally<_>>().leaders();
        let place = words.place_and_caller(&all[sleeps[0].0]);
        let waits = || stalls.iter().filter_map(|it| Some((it.wait?, it.time)));
        let waiters =
            waits().map(|(wait, time)| (wait.waiter, time)).collect::<Tally<_>>().leaders();
        let source = words.places(&waits().map(|(wait, time)| (wait.place, time)).collect());
        let slept = format!(
            "{} slept for {}{}",
            words.threads(&sleepers),
            words::time(time),
            after(" in ", place.as_deref())
        );
        let summary = if waiters.is_empty() {
            format!(
                "{slept}, which stalled {} event loop.",
                if sleepers.len() == 1 { "its" } else { "their" }
            )
        } else {
            format!(
                "{slept}. {} waited for that{}.",
                words.threads(&waiters),
                after(" in ", source.as_deref())
            )
        };
        Finding {
            waiters: words.waiters(if waiters.is_empty() { &sleepers } else { &waiters }),
            source: if waiters.is_empty() { place.clone() } else { source },
            blocker: words.blocker(&sleepers),
            blocker_source: place,
            ..Finding::new(Cause::Sleep, time, summary)
        }
    };
    super::largest(groups.into_values(), |it| own(it).total(), graph.floor())
        .into_iter()
        .map(describe)
        .collect()
}
