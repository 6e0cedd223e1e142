//! The findings about threads that could run and were not let: by other processes, or by a quota.

use hashbrown::HashSet;

use super::{
    finding::{Cause, Finding},
    graph::Graph,
    tally::{Tally, group_by},
    words::{self, Words},
};

/// Waiting behind the targets' own threads is a part of their time on a CPU.
pub fn run_queue(graph: &Graph, words: Words<'_>) -> Option<Finding> {
    let others: Vec<_> = graph.contenders.iter().filter(|it| !it.is_traced).collect();
    let pids: HashSet<_> = others.iter().map(|it| Some(it.waiter)).collect();
    let waiters =
        graph.nodes().filter(|&it| graph[it].pid.is_none() || pids.contains(&graph[it].pid));
    let waiters: Tally<_> = waiters.map(|it| (it, graph[it].queued)).collect();
    let time = others.iter().map(|it| it.time).sum::<f64>().min(waiters.total());
    // Every wake-up may wait a little, so a small share says only that the machine has other work.
    if time < 2.0 * graph.floor() {
        return None;
    }
    let names: Tally<_> = others.iter().map(|it| (&it.name, it.time)).collect();
    let describe = |name: &std::sync::Arc<str>| {
        let pids: Tally<_> =
            others.iter().filter(|it| &it.name == name).map(|it| (it.pid, it.time)).collect();
        match pids.leaders()[..] {
            [Some(pid)] => format!("{name} (pid {pid})"),
            [None] => name.to_string(),
            ref several => format!("{} processes ({name})", several.len()),
        }
    };
    let rivals: Vec<_> = names.leaders().into_iter().take(3).map(describe).collect();
    let (waiters, rivals) = (waiters.leaders(), words::list(&rivals));
    let summary = format!(
        "{} waited {} for a CPU, behind {rivals}.",
        words.threads(&waiters),
        words::time(time)
    );
    Some(Finding {
        object: names.top().map(|it| it.0.to_string()),
        waiters: words.waiters(&waiters),
        blocker: Some(rivals),
        ..Finding::new(Cause::CpuQueue, time, summary)
    })
}

pub fn throttling(graph: &Graph, words: Words<'_>) -> Vec<Finding> {
    let throttled = graph.nodes().filter(|&it| graph[it].throttled > 0.0);
    let cgroups = group_by(throttled, |&it| graph[it].quota.as_ref().map(|quota| &quota.0));
    let tallies = cgroups
        .into_values()
        .map(|nodes| nodes.into_iter().map(|it| (it, graph[it].throttled)).collect::<Tally<_>>());
    let describe = |threads: Tally<_>| {
        let (time, threads) = (threads.total(), threads.leaders());
        let quota = graph[threads[0]].quota.as_ref();
        let by = quota.map_or("A cgroup's CPU quota".to_owned(), |(cgroup, cpus)| {
            let allowed = if *cpus < 1.0 {
                format!("{:.0}% of a CPU", cpus * 100.0)
            } else {
                format!("{cpus:.1} CPUs")
            };
            format!("The CPU quota of the cgroup {cgroup}, which allows {allowed},")
        });
        let summary =
            format!("{by} held back {} for {}.", words.threads(&threads), words::time(time));
        Finding {
            object: quota.map(|it| it.0.to_string()),
            waiters: words.waiters(&threads),
            ..Finding::new(Cause::Throttled, time, summary)
        }
    };
    super::largest(tallies, Tally::total, graph.floor()).into_iter().map(describe).collect()
}
