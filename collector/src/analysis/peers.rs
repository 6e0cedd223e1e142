//! The findings about what lies outside the targets: a slow server, a slow reader, or a busy process
//! at the other end of a pipe.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    finding::{Cause, Finding},
    flow::Flow,
    graph::{Edge, Graph, Kind, Node, PlaceId, share},
    tally::{Tally, group_by},
    words::{self, Words, after},
};

/// A peer that answers sooner, and is awaited for less than half of the time, keeps up.
const SLOW_REPLY: f64 = 0.01;

#[derive(Default)]
struct Peer<'g> {
    waiters: Tally<Node>,
    places: Tally<Option<PlaceId>>,
    /// The process at the other end, where its wake-ups show it.
    others: Tally<Node>,
    /// The time in which it did not take what was sent.
    sending: f64,
    is_pipe: bool,
    /// The count and the time of the replies, and of the sleeps on its socket.
    replies: (u64, f64),
    sleeps: (u64, f64),
    in_progress: Option<&'g Edge>,
}

impl Peer<'_> {
    fn time_each(&self) -> f64 {
        let (count, time) = if self.replies.0 > 0 { self.replies } else { self.sleeps };
        share(time, count as f64)
    }
}

pub struct Peers<'g> {
    peers: BTreeMap<Option<&'g Arc<str>>, Peer<'g>>,
    /// By edge: the share of its time that was spent waiting for a peer.
    pub held_up: Vec<f64>,
}

impl<'g> Peers<'g> {
    pub fn find(flow: &Flow<'g>) -> Self {
        let graph = flow.graph;
        let mut found = Self { peers: BTreeMap::new(), held_up: vec![0.0; graph.edges.len()] };
        for it in &graph.replies {
            let (count, time) = &mut found.peers.entry(Some(&it.peer)).or_default().replies;
            (*count, *time) = (*count + it.count, *time + it.time);
        }
        graph.edges.iter().enumerate().for_each(|(at, edge)| found.take_sleep(graph, at, edge));
        found.take_polls(flow);
        found
    }

    fn take_sleep(&mut self, graph: &'g Graph, at: usize, edge: &'g Edge) {
        let other = edge.waker.map(|it| &graph[it]);
        let has_replied = self.peers.get(&edge.object.as_ref()).is_some_and(|it| it.replies.0 > 0);
        let counts = match edge.kind {
            _ if other.is_some_and(|it| it.is_traced) => false,
            // Data that comes with no request is work, as for a subscriber.
            Kind::Peer { is_send: false }
                if graph.has_all_calls && !has_replied && edge.what != "connect" =>
            {
                edge.is_in_progress && edge.time > 0.5 * graph.elapsed
            }
            Kind::Peer { .. } | Kind::Pipe { is_write: true } => true,
            Kind::Pipe { is_write: false } => other.is_some_and(|it| it.is_busy),
            _ => false,
        };
        if counts {
            self.held_up[at] = 1.0;
            let peer = self.peers.entry(edge.object.as_ref()).or_default();
            peer.waiters.add(edge.waiter, edge.time);
            peer.places.add(edge.place, edge.time);
            edge.waker.into_iter().for_each(|it| peer.others.add(it, edge.time));
            peer.sleeps = (peer.sleeps.0 + edge.count, peer.sleeps.1 + edge.time);
            peer.is_pipe = matches!(edge.kind, Kind::Pipe { .. });
            if matches!(edge.kind, Kind::Peer { is_send: true } | Kind::Pipe { is_write: true }) {
                peer.sending += edge.time;
            }
            peer.in_progress = peer.in_progress.or(edge.is_in_progress.then_some(edge));
        }
    }

    /// A process that sleeps in a poll while a reply is due is waiting for it. One that is too busy
    /// to read the reply sleeps little, so its peer is not blamed.
    fn take_polls(&mut self, flow: &Flow<'g>) {
        let graph = flow.graph;
        let process = |node: Node| (graph[node].pid, &graph[node].program);
        let is_poll = |it: &(usize, &Edge)| matches!(it.1.kind, Kind::Poll { .. });
        let polls =
            group_by(graph.edges.iter().enumerate().filter(is_poll), |it| process(it.1.waiter));
        for (key, replies) in group_by(&graph.replies, |it| process(it.thread)) {
            let mut due: Tally<_> =
                replies.iter().map(|it| ((it.thread, &it.peer), it.outstanding)).collect();
            let not_blocked = |((thread, peer), time): ((Node, &'g Arc<str>), f64)| {
                ((thread, peer), time - self.peers[&Some(peer)].waiters.of(&thread))
            };
            due = due.ranked().into_iter().map(not_blocked).collect();
            // As in Go, one thread may send and another poll.
            let senders: hashbrown::HashSet<_> = replies.iter().map(|it| it.thread).collect();
            let mut polls = polls.get(&key).cloned().unwrap_or_default();
            if polls.iter().any(|it| senders.contains(&it.1.waiter)) {
                polls.retain(|it| senders.contains(&it.1.waiter));
            }
            let asleep: f64 = polls.iter().map(|it| it.1.time).sum();
            let scale = share(asleep, due.total()).min(1.0);
            polls.iter().for_each(|it| self.held_up[it.0] = share(due.total(), asleep).min(1.0));
            for ((thread, name), time) in due.ranked() {
                self.peers.entry(Some(name)).or_default().waiters.add(thread, time * scale);
            }
            for it in replies.iter().filter(|it| due.of(&(it.thread, &it.peer)) > 0.0) {
                self.peers
                    .entry(Some(&it.peer))
                    .or_default()
                    .places
                    .add(it.place, it.outstanding * scale);
            }
        }
    }

    /// Each with the traced process that serves the address, if there is one.
    pub fn findings(&self, graph: &Graph, words: Words<'_>) -> Vec<(Finding, Option<Node>)> {
        let is_slow = |peer: &Peer<'_>| {
            peer.time_each() >= SLOW_REPLY
                || peer.waiters.top().is_some_and(|it| it.1 >= 0.5 * graph.elapsed)
        };
        let peers = self.peers.iter().filter(|it| is_slow(it.1));
        let largest = super::largest(peers, |it| it.1.waiters.total(), graph.floor());
        largest.into_iter().map(|(&name, peer)| describe(graph, words, name, peer)).collect()
    }
}

fn describe(
    graph: &Graph,
    words: Words<'_>,
    name: Option<&Arc<str>>,
    peer: &Peer<'_>,
) -> (Finding, Option<Node>) {
    let (time, waiters, source) =
        (peer.waiters.total(), peer.waiters.leaders(), words.places(&peer.places));
    let pid = graph.servers.iter().find(|it| Some(&it.0) == name).map(|it| it.1);
    let server =
        pid.and_then(|pid| graph.nodes().find(|&it| graph[it].tid == Some(pid.main_thread())));
    let other = peer.others.top().map(|it| it.0).or(server);
    let object = name.map_or("a peer", |it| it);
    let what = match (peer.is_pipe, peer.sending > 0.5 * time) {
        (true, true) => format!("for room in {object}"),
        (true, false) => format!("for data on {object}"),
        (false, true) => format!("for a peer on {object} to take its data"),
        (false, false) if peer.replies.0 > 0 => {
            format!("for replies from {object}, which took {} each", words::time(peer.time_each()))
        }
        (false, false) if peer.sleeps.0 == 1 && peer.in_progress.is_some() => {
            format!("for {object}, which has sent nothing")
        }
        (false, false) => format!("for {object}, {} at a time", words::time(peer.time_each())),
    };
    let mut summary = format!(
        "{} waited {} {what}{}.",
        words.threads(&waiters),
        words::time(time),
        after(", in ", source.as_deref())
    );
    if let Some(other) = other {
        summary +=
            &format!(" At the other end is {}{}.", words.thread(other), words.how_to_follow(other));
    }
    let finding = Finding {
        object: name.map(|it| it.to_string()),
        waiters: words.waiters(&waiters),
        source,
        blocker: words.blocker(other.as_slice()),
        ..Finding::new(Cause::Peer, time, summary)
    };
    (finding, server)
}
