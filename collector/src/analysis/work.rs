//! The findings about what the pressed threads spend their own time on: the CPU, files, page faults
//! and the kernel.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    dependents::dependents,
    finding::{Cause, Finding},
    flow::Flow,
    graph::{Edge, Kind, Node, PlaceId, PoolId, Running, Samples, share},
    locks::Doing,
    tally::{Tally, group_by},
    words::{self, Words, after},
};
use crate::frame::Frame;

/// Some of one thread's time.
#[derive(Clone)]
struct Piece<'g> {
    cause: Cause,
    thread: Node,
    what: &'static str,
    object: Option<&'g Arc<str>>,
    place: Option<PlaceId>,
    /// `None` for time on a CPU.
    edge: Option<&'g Edge>,
    time: f64,
    /// The part that a lock's finding already tells of.
    explained: f64,
}

/// The time on a CPU in a file's I/O or in a fault on it belongs to that cause.
fn cause_of(running: &Running) -> (Cause, &'static str, Option<&Arc<str>>) {
    match running {
        Running::Call(call, Some(file)) => (Cause::File, call, Some(file)),
        Running::Fault(file) => (Cause::PageFault, "", file.as_ref()),
        Running::User | Running::Call(..) => (Cause::Cpu, "", None),
    }
}

type ByPool<'g> = BTreeMap<PoolId, Vec<&'g Samples>>;

fn pieces<'g>(flow: &Flow<'g>, samples: &ByPool<'g>, explained: &Tally<Doing>) -> Vec<Piece<'g>> {
    /// Of a pool's samples. The time of the rest stays with the CPU.
    const MOST_KINDS: usize = 8;
    let (graph, mut pieces) = (flow.graph, Vec::new());
    let mix = |samples: &Vec<&'g Samples>| {
        let all = samples.iter().map(|it| it.count).sum::<u64>() as f64;
        let kinds =
            samples.iter().map(|it| ((cause_of(&it.running), it.stack), it.count as f64 / all));
        let kinds: Tally<_> = kinds.filter(|it| it.0.0.0 != Cause::Cpu).collect();
        kinds.ranked().into_iter().take(MOST_KINDS).collect::<Vec<_>>()
    };
    let mixes: BTreeMap<_, _> = samples.iter().map(|(&pool, it)| (pool, mix(it))).collect();
    // Samples go by pool. Where only some of its threads sleep in I/O, the samples of I/O are theirs.
    let does_io = |node: Node| {
        let io = flow.edges_of(node).filter(|it| matches!(it.1.kind, Kind::File | Kind::Fault));
        io.map(|it| it.1.time).sum::<f64>() > 0.1 * graph[node].cpu
    };
    let cpu_of = |node: Node| (graph[node].pool, graph[node].cpu);
    let all_cpu: Tally<_> = graph.nodes().map(cpu_of).collect();
    let io_cpu: Tally<_> = graph.nodes().filter(|&it| does_io(it)).map(cpu_of).collect();
    for thread in graph.nodes() {
        let (is_pressed, cpu) = (flow.is_pressed[thread.0], graph[thread].cpu);
        // One slow call can be what the user is after, even in a thread that is mostly idle.
        let counts = |edge: &Edge| is_pressed || edge.longest >= graph.floor().max(0.5);
        for (_, edge) in flow.edges_of(thread).filter(|it| it.1.kind.is_cause() && counts(it.1)) {
            let cause = match edge.kind {
                Kind::File => Cause::File,
                Kind::Fault => Cause::PageFault,
                _ => Cause::Kernel,
            };
            let like = flow.with_key(thread, edge.key);
            let explained = explained.of(&Doing::Sleeping(like[0])) / like.len() as f64;
            let (what, object, place, time) =
                (edge.what, edge.object.as_ref(), edge.place, edge.time);
            pieces.push(Piece {
                cause,
                thread,
                what,
                object,
                place,
                edge: Some(edge),
                time,
                explained,
            });
        }
        if !is_pressed {
            continue;
        }
        let explained =
            share(explained.of(&Doing::Running(thread)), graph[thread].awake()).min(1.0);
        let running = |(cause, what, object), place, time: f64| Piece {
            cause,
            thread,
            what,
            object,
            place,
            edge: None,
            time,
            explained: time * explained,
        };
        let mix = mixes.get(&graph[thread].pool).map_or(&[][..], Vec::as_slice);
        let (pool, sampled) = (&graph[thread].pool, mix.iter().map(|it| it.1).sum::<f64>());
        let scale = match io_cpu.of(pool) {
            0.0 => 1.0,
            _ if !does_io(thread) => 0.0,
            io => (all_cpu.of(pool) / io).min(share(1.0, sampled)),
        };
        pieces.extend(
            mix.iter().map(|&((kind, stack), part)| running(kind, Some(stack), cpu * part * scale)),
        );
        let rest = (1.0 - sampled * scale).max(0.0);
        pieces.push(running((Cause::Cpu, "", None), None, cpu * rest));
    }
    pieces
}

fn time_of(pieces: &[Piece<'_>]) -> f64 {
    pieces.iter().map(|it| it.time).sum()
}

/// A file with little of its program's time goes together with the others like it.
fn by_object(pieces: Vec<Piece<'_>>) -> Vec<Vec<Piece<'_>>> {
    let least = 0.25 * time_of(&pieces);
    let objects =
        group_by(pieces, |it| (it.object, (it.cause == Cause::Kernel).then_some(it.what)));
    let (mut large, small): (Vec<_>, Vec<_>) =
        objects.into_values().partition(|it| time_of(it) >= least);
    large.extend(
        group_by(small.concat(), |it| (it.cause == Cause::Kernel).then_some(it.what)).into_values(),
    );
    large
}

pub fn findings(flow: &Flow<'_>, words: Words<'_>, explained: &Tally<Doing>) -> Vec<Finding> {
    let graph = flow.graph;
    let samples = group_by(&graph.samples, |it| it.pool);
    let key = |it: &Piece<'_>| {
        let thread = &graph[it.thread];
        (it.cause, &thread.program, (it.cause == Cause::Cpu).then_some(thread.pool))
    };
    let groups = group_by(pieces(flow, &samples, explained), key).into_values().flat_map(by_object);
    let is_news = |pieces: &Vec<Piece<'_>>| {
        let explained: f64 = pieces.iter().map(|it| it.explained).sum();
        explained < 0.7 * time_of(pieces)
    };
    let describe = |pieces: Vec<Piece<'_>>| {
        let threads = pieces.iter().map(|it| (it.thread, it.time)).collect::<Tally<_>>().leaders();
        match pieces[0].cause {
            Cause::Cpu => {
                let samples = samples.get(&graph[threads[0]].pool).map_or(&[][..], Vec::as_slice);
                on_cpu(flow, words, &threads, time_of(&pieces), samples)
            }
            _ => in_kernel(flow, words, &threads, &pieces),
        }
    };
    super::largest(groups.filter(is_news), |it| time_of(it), graph.floor())
        .into_iter()
        .map(describe)
        .collect()
}

/// The function that had most samples, at its hottest line, and its share of those with a place.
fn hottest(words: Words<'_>, samples: &[&Samples]) -> Option<(String, f64)> {
    /// Fewer are chance.
    const FEWEST: f64 = 3.0;
    const MOST_NAMED: usize = 500;
    let own = samples.iter().filter(|it| cause_of(&it.running).0 == Cause::Cpu);
    let stacks: Tally<_> = own.map(|it| (it.stack, it.count as f64)).collect();
    let stacks = stacks.ranked().into_iter().take(MOST_NAMED);
    let frames: Tally<Frame> = stacks
        .filter_map(|(it, count)| Some((words.places.frames(it).into_iter().next()?, count)))
        .collect();
    let frames = frames.ranked();
    let functions: Tally<_> =
        frames.iter().map(|(frame, count)| (frame.without_offset(), *count)).collect();
    let (function, count) = functions.top().filter(|it| it.1 >= FEWEST)?;
    let frame = &frames.iter().find(|it| it.0.without_offset() == function)?.0;
    let name = match frame {
        _ if *frame == Frame::unmapped() => {
            "code that has no file, such as a JIT compiler's".to_owned()
        }
        Frame { source, .. } => {
            words::frame(&Frame { function: function.to_owned(), source: source.clone() })
        }
    };
    Some((name, share(count, functions.total())))
}

fn on_cpu(
    flow: &Flow<'_>,
    words: Words<'_>,
    threads: &[Node],
    time: f64,
    samples: &[&Samples],
) -> Finding {
    let (graph, first) = (flow.graph, &flow.graph[threads[0]]);
    let has_others = || graph.threads.iter().any(|it| it.pid == first.pid && it.tid != first.tid);
    let who = match (threads.len(), words.noun(threads)) {
        (1, "processes") if has_others() => {
            format!("The main thread of {}", words.threads(threads))
        }
        _ => words.threads(threads),
    };
    let mut summary = format!("{who} ran on a CPU for {}", words::time(time));
    let place = hottest(words, samples);
    if let Some((name, part)) = place.as_ref().filter(|it| *it.0 != *first.program) {
        summary += &format!(", {} in {name}", if *part >= 0.5 { "mostly" } else { "most often" });
    }
    let of_calls = samples.iter().filter_map(|it| match it.running {
        Running::Call(call, None) => Some((call, it.count as f64)),
        _ => None,
    });
    let all = samples.iter().map(|it| it.count as f64).sum();
    if let Some((call, count)) = of_calls.collect::<Tally<_>>().top().filter(|it| it.1 >= 0.3 * all)
    {
        summary += &format!(", with {} of it in the kernel for {call}", words::percent(count, all));
    }
    let pids: hashbrown::HashSet<_> = threads.iter().filter_map(|&it| graph[it].pid).collect();
    let behind_own = graph.contenders.iter().filter(|it| it.is_traced && pids.contains(&it.waiter));
    let queued = behind_own
        .map(|it| it.time)
        .sum::<f64>()
        .min(threads.iter().map(|&it| graph[it].queued).sum());
    if queued >= 0.25 * time {
        summary +=
            &format!(", and waited {} for one behind other traced threads", words::time(queued));
    }
    let (dependents, place) = (dependents(flow, words, threads, time), place.map(|it| it.0));
    let is_alone = dependents.waiters.is_empty();
    Finding {
        object: Some(first.program.to_string()),
        waiters: words.waiters(if is_alone { threads } else { &dependents.waiters }),
        source: if is_alone { place.clone() } else { dependents.source },
        blocker: words.blocker(threads),
        blocker_source: place,
        ..Finding::new(Cause::Cpu, time, format!("{summary}.{}", dependents.sentence))
    }
}

fn in_kernel(flow: &Flow<'_>, words: Words<'_>, threads: &[Node], pieces: &[Piece<'_>]) -> Finding {
    let (cause, time) = (pieces[0].cause, time_of(pieces));
    let objects: Tally<_> = pieces.iter().filter_map(|it| Some((it.object?, it.time))).collect();
    let object = objects.top().map(|it| it.0.to_string());
    let on = match objects.len() {
        ..=1 => after(" on ", object.as_deref()),
        count => after(&format!(" on {count} files such as "), object.as_deref()),
    };
    let calls: Tally<_> = pieces.iter().map(|it| (it.what, it.time)).collect();
    let calls: Vec<_> =
        calls.ranked().iter().filter(|it| it.1 >= 0.2 * time).map(|it| it.0.to_owned()).collect();
    let longest = pieces.iter().filter_map(|it| it.edge).max_by(|a, b| a.time.total_cmp(&b.time));
    let source = words.places(&pieces.iter().map(|it| (it.place, it.time)).collect());
    let with_caller = longest.and_then(|it| words.place_and_caller(it));
    let place = with_caller
        .filter(|it| source.as_ref().is_some_and(|own| it.starts_with(own)))
        .or(source.clone());
    let (who, how_long) = (words.threads(threads), words::time(time));
    let mut summary = match cause {
        _ if longest.is_some_and(|it| it.kind == Kind::Stopped) => {
            format!("A signal, a debugger or a freezer stopped {who} for {how_long}")
        }
        Cause::PageFault if object.is_none() => {
            format!("{who} spent {how_long} in page faults on memory that has no file")
        }
        Cause::PageFault => format!("{who} spent {how_long} in page faults{on}"),
        _ if calls.is_empty() => format!("{who} spent {how_long} in system calls{on}"),
        _ => format!("{who} spent {how_long} in {}{on}", words::list(&calls)),
    };
    summary += &after(", in ", place.as_deref());
    let function = longest.filter(|it| cause == Cause::Kernel && it.kind != Kind::Stopped);
    summary +=
        &after(", asleep in the kernel's ", function.and_then(|it| it.kernel_function.as_deref()));
    let asleep: f64 = pieces.iter().filter(|it| it.edge.is_some()).map(|it| it.time).sum();
    if asleep < 0.5 * time {
        summary += ", mostly on a CPU";
    }
    summary = format!("{summary}.{}", dependents(flow, words, threads, time).sentence);
    Finding {
        object,
        waiters: words.waiters(threads),
        source,
        ..Finding::new(cause, time, summary)
    }
}
