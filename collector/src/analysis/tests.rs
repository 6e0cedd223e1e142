//! What must hold of any graph, and a few that are drawn by hand.

use collector_common::{Pid, Tid};
use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::RngSeed};

use super::{
    Cause, Finding,
    graph::{Edge, Graph, Kind, Node, PlaceId, Places, PoolId, SleepKey, Thread},
};
use crate::frame::Frame;

const ELAPSED: f64 = 10.0;

struct Numbered;

impl Places for Numbered {
    fn frames(&self, place: PlaceId) -> Vec<Frame> {
        vec![Frame::named(format!("f{}", place.0))]
    }

    fn lock_name(&self, _: PlaceId) -> Option<String> {
        None
    }
}

fn findings(graph: &Graph) -> Vec<Finding> {
    super::findings(graph.clone(), &Numbered)
}

fn add_thread(graph: &mut Graph, pool: usize, cpu: f64) -> Node {
    let at = graph.threads.len();
    graph.threads.push(Thread {
        name: format!("pool{pool}").into(),
        program: "shop".into(),
        pool: PoolId(pool),
        pid: Some(Pid(1)),
        tid: Some(Tid(at as u32 + 1)),
        count: 1,
        is_traced: true,
        cpu,
        asleep: ELAPSED - cpu,
        ..Thread::default()
    });
    Node(at)
}

fn edge(waiter: Node, kind: Kind, object: u64, waker: Option<Node>, time: f64) -> Edge {
    let (key, place) = (SleepKey(object), Some(PlaceId(object as usize)));
    let address = matches!(kind, Kind::Lock | Kind::Futex { .. }).then_some(object);
    Edge {
        waiter,
        kind,
        key,
        address,
        place,
        waker,
        time,
        count: 1000,
        longest: time / 500.0,
        ..Edge::default()
    }
}

fn graphs() -> impl Strategy<Value = Graph> {
    let kinds = vec![
        Kind::Lock,
        Kind::Futex { is_contended: false },
        Kind::Event,
        Kind::Poll { is_epoll: true },
        Kind::Pipe { is_write: true },
        Kind::Peer { is_send: false },
        Kind::Work,
        Kind::Sleep,
        Kind::File,
        Kind::Fault,
        Kind::Kernel,
    ];
    let threads = vec((0..3usize, 0.0..ELAPSED, option::of(0..8usize)), 1..8);
    let meanwhile = (0.0..6.0, vec((0..33u64, 0.0..6.0), 0..3));
    let edges = vec(
        (
            0..8usize,
            select(kinds.iter().copied().zip(0..).collect::<Vec<_>>()),
            0..3u64,
            option::of(0..8usize),
            0.0..12.0,
            meanwhile,
        ),
        0..24,
    );
    (threads, edges).prop_map(|(threads, edges)| {
        let (mut graph, count) = (Graph { elapsed: ELAPSED, ..Graph::default() }, threads.len());
        for (pool, cpu, parent) in threads {
            let node = add_thread(&mut graph, pool, cpu);
            graph.threads[node.0].parent = parent.map(|it| Node(it % count));
        }
        for (waiter, (kind, number), object, waker, time, (waker_awake, asleep)) in edges {
            let plain = edge(
                Node(waiter % count),
                kind,
                3 * number + object,
                waker.map(|it| Node(it % count)),
                time,
            );
            let waker_asleep =
                asleep.into_iter().map(|(key, time)| (SleepKey(key), time)).collect();
            graph.edges.push(Edge {
                waker_awake,
                waker_asleep,
                is_by_timer: kind == Kind::Sleep,
                ..plain
            });
        }
        graph
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(15), cases: 2000, ..Default::default() })]

    /// The edges may claim more than their threads slept, and go round in cycles.
    #[test]
    fn no_time_is_invented_or_counted_twice(graph in graphs()) {
        let all = findings(&graph);
        let time = |on_cpu: bool| all.iter().filter(|it| (it.cause == Cause::Cpu) == on_cpu).map(|it| it.time).sum::<f64>();
        prop_assert!(time(true) <= graph.threads.iter().map(|it| it.cpu).sum::<f64>() + 1e-9);
        prop_assert!(time(false) <= graph.threads.iter().map(|it| it.asleep).sum::<f64>() + 1e-9);
        prop_assert!(all.iter().all(|it| it.time >= graph.floor() && !it.summary.contains("NaN")));
    }

    #[test]
    fn idle_threads_change_no_finding(mut graph in graphs(), wakers in vec(option::of(0..8usize), 1..40)) {
        // Beside others, the first is called the main thread.
        add_thread(&mut graph, 3, 0.0);
        let (before, count) = (findings(&graph), graph.threads.len() - 1);
        for waker in wakers {
            let idle = add_thread(&mut graph, 3, 0.0);
            graph.edges.push(edge(idle, Kind::Event, 99, waker.map(|it| Node(it % count)), ELAPSED));
        }
        prop_assert_eq!(findings(&graph), before);
    }
}

fn causes(graph: &Graph) -> Vec<(Cause, f64)> {
    findings(graph).iter().map(|it| (it.cause, it.time)).collect()
}

#[test]
fn workers_behind_one_dispatcher_do_not_multiply_its_time() {
    let mut graph = Graph { elapsed: ELAPSED, ..Graph::default() };
    let dispatcher = add_thread(&mut graph, 0, ELAPSED);
    for _ in 0..64 {
        let worker = add_thread(&mut graph, 1, 0.0);
        graph.edges.push(edge(worker, Kind::Event, 1, Some(dispatcher), ELAPSED));
    }
    assert_eq!(causes(&graph), [(Cause::Cpu, ELAPSED)]);
}

#[test]
fn threads_that_only_wait_for_each_other_are_idle() {
    let mut graph = Graph { elapsed: ELAPSED, ..Graph::default() };
    let nodes = [0, 1, 2].map(|pool| add_thread(&mut graph, pool, 0.1));
    graph.edges =
        (0..3).map(|at| edge(nodes[at], Kind::Event, 1, Some(nodes[(at + 1) % 3]), 9.9)).collect();
    assert_eq!(causes(&graph), []);
}

#[test]
fn a_queue_for_a_lock_is_blamed_on_the_thread_at_its_head() {
    let mut graph = Graph { elapsed: ELAPSED, ..Graph::default() };
    let nodes = [(0, 9.0), (1, 0.1), (1, 0.1), (1, 0.1)]
        .map(|(pool, cpu)| add_thread(&mut graph, pool, cpu));
    for at in 1..nodes.len() {
        let wait = edge(nodes[at], Kind::Lock, 7, Some(nodes[at - 1]), 9.0);
        let (waker_awake, waker_asleep) =
            if at == 1 { (9.0, Vec::new()) } else { (0.0, vec![(SleepKey(7), 9.0)]) };
        graph.edges.push(Edge { waker_awake, waker_asleep, ..wait });
    }
    let all = findings(&graph);
    assert_eq!(causes(&graph), [(Cause::Lock, 27.0)]);
    assert_eq!(
        (all[0].waiters.as_deref(), all[0].blocker.as_deref()),
        (Some("pool1 (3)"), Some("pool0 (pid 1)"))
    );
}
