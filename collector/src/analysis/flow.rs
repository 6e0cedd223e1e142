//! Passes each wait's time on to what its waker was doing, and so tells a thread that was held up
//! from one that had nothing to do. The idea is wPerf's (Zhou et al., OSDI 2018).

use hashbrown::HashMap;

use super::graph::{Edge, Graph, Kind, Node, PlaceId, PoolId, SleepKey, share};

/// The longest chain of waits that is followed. What goes on, or round in a cycle, is idle.
const DEEPEST: usize = 8;

/// A thread that is busy for less of the time keeps up with ease, unless its spells of work are long.
const SATURATED: f64 = 0.5;
const LONG_SPELL: f64 = 0.05;
const SATURATED_IN_LONG_SPELLS: f64 = 0.2;

/// The work of so many threads presses a pool, however it is spread over them.
const SATURATED_POOL: f64 = 0.8;

/// Some of a thread's sleeps: all of them, or those with one [`SleepKey`].
#[derive(Clone, Copy, Default)]
struct Sum {
    time: f64,
    /// The part that was not idle.
    busy: f64,
    /// The part that a timer ended.
    timed: f64,
}

pub struct Flow<'g> {
    pub graph: &'g Graph,
    /// By thread.
    edges_of: Vec<Vec<usize>>,
    by_key: HashMap<(Node, SleepKey), Vec<usize>>,
    /// By edge: the waiter had asked its waker for what it waited for.
    pub is_asked: Vec<bool>,
    /// By edge: it is one wait for the whole life of a thread or a child, as in a `join` at the end.
    pub is_for_life: Vec<bool>,
    /// By edge: the share of its time that was not idle.
    pub busy: Vec<f64>,
    /// By thread: its time that was not idle.
    pub busy_time: Vec<f64>,
    /// By thread: what it spends its time on holds up the program.
    pub is_pressed: Vec<bool>,
}

impl<'g> Flow<'g> {
    /// An index of the edges. The rest is filled in by [`Flow::solve`].
    pub fn new(graph: &'g Graph) -> Self {
        let mut edges_of = vec![Vec::new(); graph.threads.len()];
        let mut by_key = HashMap::<_, Vec<_>>::new();
        for (at, edge) in graph.edges.iter().enumerate() {
            edges_of[edge.waiter.0].push(at);
            by_key.entry((edge.waiter, edge.key)).or_default().push(at);
        }
        let (is_asked, is_for_life) = (asked(graph), for_life(graph));
        let (busy, busy_time, is_pressed) = Default::default();
        Self { graph, edges_of, by_key, is_asked, is_for_life, busy, busy_time, is_pressed }
    }

    pub fn edges_of(&self, node: Node) -> impl Iterator<Item = (usize, &'g Edge)> {
        self.edges_of[node.0].iter().map(|&at| (at, &self.graph.edges[at]))
    }

    /// The edges of one kind of sleep.
    pub fn with_key(&self, node: Node, key: SleepKey) -> &[usize] {
        self.by_key.get(&(node, key)).map_or(&[], Vec::as_slice)
    }

    /// The part of a wait in which nothing is known of its waker but what it did on average.
    pub fn unseen(&self, edge: &Edge) -> f64 {
        let is_known = |key| edge.waker.is_some_and(|it| !self.with_key(it, key).is_empty());
        let asleep: f64 = edge.waker_asleep.iter().filter(|it| is_known(it.0)).map(|it| it.1).sum();
        (edge.time - edge.waker_awake - asleep).max(0.0)
    }

    /// `held_up` has, for each edge, the share of its time that is known not to be idle.
    pub fn solve(&mut self, held_up: &[f64]) {
        let graph = self.graph;
        let groups: Vec<_> = self.by_key.iter().collect();
        let numbers: HashMap<_, _> =
            groups.iter().enumerate().map(|(at, it)| (*it.0, at)).collect();
        let passes_on = |at: usize, edge: &Edge| {
            let waker = edge.waker.filter(|_| held_up[at] < 1.0 && passes_time_on(edge.kind))?;
            let known = edge
                .waker_asleep
                .iter()
                .filter_map(|&(key, time)| Some((*numbers.get(&(waker, key))?, time)));
            Some((at, waker, known.collect::<Vec<_>>(), self.unseen(edge)))
        };
        let links: Vec<_> =
            graph.edges.iter().enumerate().filter_map(|(at, it)| passes_on(at, it)).collect();
        let mut busy = held_up.to_vec();
        let sum = |busy: &[f64], edges: &[usize]| {
            edges.iter().fold(Sum::default(), |sum, &at| {
                let edge = &graph.edges[at];
                Sum {
                    time: sum.time + edge.time,
                    busy: sum.busy + edge.time * busy[at],
                    timed: sum.timed
                        + if edge.is_by_timer { edge.time * (1.0 - busy[at]) } else { 0.0 },
                }
            })
        };
        for _ in 0..DEEPEST {
            let of_groups: Vec<_> = groups.iter().map(|it| sum(&busy, it.1)).collect();
            let of_threads: Vec<_> = self.edges_of.iter().map(|it| sum(&busy, it)).collect();
            for (at, waker, known, unseen) in &links {
                let (edge, thread) = (&graph.edges[*at], &graph[*waker]);
                let counts_timers = f64::from(self.is_asked[*at] && !self.is_for_life[*at]);
                let of = |sum: Sum| share(sum.busy + counts_timers * sum.timed, sum.time);
                let asleep: f64 =
                    known.iter().map(|&(group, time)| time * of(of_groups[group])).sum();
                let average = share(thread.awake() + of_threads[waker.0].busy, thread.traced());
                let passed = share(edge.waker_awake + asleep + unseen * average, edge.time);
                busy[*at] = passed.clamp(held_up[*at], 1.0);
            }
        }
        let busy_time = |node: Node| graph[node].awake() + sum(&busy, &self.edges_of[node.0]).busy;
        self.busy_time = graph.nodes().map(busy_time).collect();
        self.busy = busy;
        self.is_pressed = self.pressed();
    }

    fn is_saturated(&self, node: Node) -> bool {
        let (busy, elapsed) = (self.busy_time[node.0], self.graph.elapsed);
        let pauses: u64 =
            self.edges_of(node).filter(|&(at, _)| self.busy[at] < 0.5).map(|it| it.1.count).sum();
        let spell = busy / (pauses + self.graph[node].count).max(1) as f64;
        busy >= elapsed * if spell >= LONG_SPELL { SATURATED_IN_LONG_SPELLS } else { SATURATED }
    }

    fn pressed(&self) -> Vec<bool> {
        let graph = self.graph;
        let mut of_pools = HashMap::<PoolId, f64>::new();
        for node in graph.nodes() {
            let own: f64 =
                self.edges_of(node).filter(|it| it.1.kind.is_cause()).map(|it| it.1.time).sum();
            *of_pools.entry(graph[node].pool).or_default() += graph[node].awake() + own;
        }
        let is_pressed = |node: Node| {
            of_pools[&graph[node].pool] >= SATURATED_POOL * graph.elapsed || self.is_saturated(node)
        };
        let mut pressed: Vec<_> = graph.nodes().map(is_pressed).collect();
        // So is a thread that works for one that is: a busy child, or one whose answers it awaits.
        let is_busy = |node: &Node| self.busy_time[node.0] >= SATURATED * graph[*node].traced();
        let children = graph.nodes().filter(is_busy).filter_map(|it| Some((graph[it].parent?, it)));
        let asked = graph
            .edges
            .iter()
            .enumerate()
            .filter(|&(at, _)| self.is_asked[at] && !self.is_for_life[at]);
        let helpers: Vec<_> =
            children.chain(asked.filter_map(|(_, it)| Some((it.waiter, it.waker?)))).collect();
        for _ in 0..DEEPEST {
            helpers.iter().for_each(|(chief, helper)| pressed[helper.0] |= pressed[chief.0]);
        }
        pressed
    }
}

fn passes_time_on(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::Futex { .. }
            | Kind::Event
            | Kind::Poll { .. }
            | Kind::Pipe { .. }
            | Kind::Peer { .. }
    )
}

/// Two threads that wake each other look alike, whichever serves the other. So the one that asks is
/// taken to be the one that connected, or that started the other and wakes it about as often.
fn asked(graph: &Graph) -> Vec<bool> {
    let mut wake_ups = HashMap::<(Node, Node), u64>::new();
    for edge in graph.edges.iter().filter(|it| it.kind != Kind::Lock && !it.is_in_progress) {
        if let Some(waker) = edge.waker {
            *wake_ups.entry((waker, edge.waiter)).or_default() += edge.count;
        }
    }
    let is_asked = |edge: &Edge| {
        let waker = edge.waker.filter(|&it| graph[it].is_traced && passes_time_on(edge.kind))?;
        let asks = graph[waker].count + wake_ups.get(&(edge.waiter, waker)).unwrap_or(&0);
        let is_started = graph.descends_from(waker, edge.waiter) && 2 * asks >= edge.count;
        Some(is_started || edge.kind == Kind::Peer { is_send: false })
    };
    graph.edges.iter().map(|edge| is_asked(edge).unwrap_or(false)).collect()
}

fn for_life(graph: &Graph) -> Vec<bool> {
    let key = |edge: &Edge| (graph[edge.waiter].pool, edge.kind, edge.place);
    let mut totals = HashMap::<(PoolId, Kind, Option<PlaceId>), (f64, f64)>::new();
    for edge in &graph.edges {
        let (time, longest) = totals.entry(key(edge)).or_default();
        (*time, *longest) = (*time + edge.time, longest.max(edge.longest));
    }
    let is_for_life = |edge: &Edge| {
        let (time, longest) = totals[&key(edge)];
        longest >= 0.5 * time.min(graph.elapsed)
    };
    graph.edges.iter().map(is_for_life).collect()
}
