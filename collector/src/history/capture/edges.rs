//! One second's threads, edges and replies.

use std::{hash::BuildHasher as _, sync::Arc};

use super::{Capture, Rows, add, smallest};
use crate::{
    analysis::graph::{Edge, Graph, Kind, Node, PlaceId},
    history::{
        amount::Amount,
        names::Names,
        series::{self, KINDS, Series, Site, Text, Thread, ThreadKey, Waker},
    },
    store::{Actor, ThreadId, TickDetail, WaitName},
    wait_graph::{self, Places},
};

const MOST_EDGES: usize = 64;

/// An overlap with less of its edge's time counts as not seen.
const SMALLEST_OVERLAP: f64 = 0.1;

fn nanos(seconds: f64) -> i64 {
    (seconds * 1e9) as i64
}

impl Capture {
    fn thread_key(&self, id: ThreadId) -> ThreadKey {
        ThreadKey(self.hasher.hash_one(id))
    }

    pub(super) fn add_graph(&self, rows: &mut Rows, names: &mut Names, detail: &TickDetail) {
        let (graph, places, earlier) =
            wait_graph::build_waits(&self.store, &detail.graph, &detail.earlier);
        let actors: Vec<_> = detail.graph.threads.iter().map(|it| &it.0).collect();
        for (actor, it) in actors.iter().zip(&graph.threads) {
            let thread = Thread {
                key: self.thread_key(actor.thread_id()),
                parent: self.thread_key(actor.parent_thread),
                pid: actor.pid.0,
                tid: actor.tid.0,
                name: Arc::clone(&it.name),
                process: Arc::clone(&it.program),
                quota: it
                    .quota
                    .as_ref()
                    .map(|(cgroup, cpus)| (Arc::clone(cgroup), (cpus * 1e3).round() as u32)),
            };
            add(
                rows,
                Series::Thread(thread),
                Amount {
                    states: actor.times.changes(),
                    slept: actor.times.sleeps as i64,
                    ..Amount::default()
                },
            );
        }
        let mut namer =
            Namer { capture: self, graph: &graph, places: &places, actors: &actors, names };
        let mut edges: Vec<_> =
            graph.edges.iter().map(|it| (it, 1)).chain(earlier.iter().map(|it| (it, -1))).collect();
        smallest(&mut edges, MOST_EDGES, |it| nanos(it.0.time + it.0.timed_out + it.0.skipped));
        for (edge, sign) in edges {
            namer.add_edge(rows, edge, sign);
        }
        for it in &graph.replies {
            let Some(thread) = namer.thread(it.thread) else { continue };
            let replies = Series::Replies {
                thread,
                peer: Arc::clone(&it.peer),
                site: it.place.map(|it| namer.site(it, false)),
            };
            add(
                rows,
                replies,
                Amount {
                    count: it.count as i64,
                    time: nanos(it.time),
                    outstanding: nanos(it.outstanding),
                    ..Amount::default()
                },
            );
        }
        for it in &graph.goroutines {
            let (site, released_at) =
                (namer.site(it.place, false), it.released_at.map(|it| namer.site(it, false)));
            let waits = Series::Goroutines {
                pid: it.pid.0,
                program: Arc::clone(&it.program),
                title: Arc::clone(&it.title),
                site,
                released_at,
            };
            add(rows, waits, Amount { time: nanos(it.time), ..Amount::default() });
        }
    }
}

/// Names the parts of one second's graph.
struct Namer<'a> {
    capture: &'a Capture,
    graph: &'a Graph,
    places: &'a Places,
    /// By node, for the traced threads.
    actors: &'a [&'a Actor],
    names: &'a mut Names,
}

impl Namer<'_> {
    fn thread(&self, node: Node) -> Option<ThreadKey> {
        self.actors.get(node.0).map(|it| self.capture.thread_key(it.thread_id()))
    }

    fn waker(&self, node: Node) -> Option<Waker> {
        let it = &self.graph[node];
        let outside = || {
            Some(Waker::Outside { pid: it.pid?.0, name: Arc::clone(&it.name), is_busy: it.is_busy })
        };
        self.thread(node).map(Waker::Thread).or_else(outside)
    }

    fn site(&mut self, place: PlaceId, is_lock: bool) -> Site {
        let location = self.places.get(place);
        let lock_name = is_lock.then(|| location.lock_name()).flatten().map(Text::from);
        let source = Some(location.name()).filter(|it| !it.is_empty()).map(Text::from);
        Site { source, frames: self.names.stack(location.own_frames()), lock_name }
    }

    fn add_edge(&mut self, rows: &mut Rows, edge: &Edge, sign: i64) -> Option<()> {
        let (waiter, waker, hasher) = (
            self.thread(edge.waiter)?,
            edge.waker.and_then(|it| self.waker(it)),
            &self.capture.hasher,
        );
        let wait = edge.place.and_then(|it| self.places.get(it).runtime_wait());
        let name = WaitName {
            instrument: Arc::clone(&edge.instrument),
            runtime: wait.and_then(|it| it.instrument.as_deref()).map(Text::from),
            purpose: wait.and_then(|it| it.meaning.name()).map(Text::from),
        };
        let waker_name = edge.waker_place.map(|it| self.places.get(it).name());
        let id = hasher.hash_one((
            waiter,
            edge.key,
            edge.kind,
            &waker,
            edge.waker_kind,
            waker_name,
            edge.is_in_progress,
            edge.deadlock,
        ));
        let row = series::Edge {
            id,
            waiter,
            kind: KINDS.iter().position(|it| *it == edge.kind)? as u8,
            sleep: edge.key.0,
            what: edge.what.into(),
            name,
            call: edge.call.map(Text::from),
            object: edge.object.clone(),
            address: edge.address,
            title: edge.title.clone(),
            is_grouped: edge.group.is_some(),
            site: edge.place.map(|it| self.site(it, edge.kind == Kind::Lock)),
            // A sentence names a call site and its caller.
            stack: edge
                .stack
                .map(|it| self.places.get(it).own_frames())
                .map(|it| self.names.stack(&it[..it.len().min(4)]))
                .unwrap_or_default(),
            kernel_function: edge.kernel_function.clone(),
            waker,
            waker_kind: edge.waker_kind.map(Text::from),
            waker_site: edge.waker_place.map(|it| self.site(it, false)),
            is_retry: edge.is_retry,
            is_in_progress: edge.is_in_progress,
            deadlock: edge.deadlock,
        };
        let (count, max) =
            if edge.is_in_progress { (0, 0) } else { (edge.count as i64, nanos(edge.longest)) };
        let (time, waker_awake, timed_out) =
            (sign * nanos(edge.time), nanos(edge.waker_awake), nanos(edge.timed_out));
        let skipped = nanos(edge.skipped);
        add(
            rows,
            Series::Edge(row.into()),
            Amount { count, time, max, waker_awake, timed_out, skipped, ..Amount::default() },
        );
        for &(sleep, time) in
            edge.waker_asleep.iter().filter(|it| it.1 >= SMALLEST_OVERLAP * edge.time)
        {
            add(
                rows,
                Series::Overlap { edge: id, sleep: sleep.0 },
                Amount { time: nanos(time), ..Amount::default() },
            );
        }
        Some(())
    }
}
