//! The findings about the locks that goroutines wait for. No thread sleeps meanwhile.

use super::{
    finding::{Cause, Finding},
    graph::{GoroutineWaits, Graph},
    tally::group_by,
    words::{self, Words, after, capitalised},
};

pub fn findings(graph: &Graph, words: Words<'_>) -> Vec<Finding> {
    let time = |waits: &Vec<&GoroutineWaits>| waits.iter().map(|it| it.time).sum::<f64>();
    let describe = |waits: Vec<&GoroutineWaits>| {
        let GoroutineWaits { pid, program, title, .. } = waits[0];
        let source = words.places(&waits.iter().map(|it| (Some(it.place), it.time)).collect());
        let releases = waits.iter().filter(|it| it.released_at.is_some());
        let blocker_source = words.places(&releases.map(|it| (it.released_at, it.time)).collect());
        let summary = format!(
            "{} held up goroutines of {program} (pid {pid}) for {}{}. {}.",
            capitalised(title),
            words::time(time(&waits)),
            after(", in ", source.as_deref()),
            blocker_source
                .as_ref()
                .map_or("Its holder is not known".to_owned(), |it| format!("It was held in {it}")),
        );
        Finding {
            object: Some(title.to_string()),
            waiters: Some("goroutines".to_owned()),
            source,
            blocker: blocker_source.is_some().then(|| format!("{program} (pid {pid})")),
            blocker_source,
            ..Finding::new(Cause::Lock, time(&waits), summary)
        }
    };
    let locks = group_by(&graph.goroutines, |it| (it.pid, &it.title, it.group));
    super::largest(locks.into_values(), time, graph.floor()).into_iter().map(describe).collect()
}
