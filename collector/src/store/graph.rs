//! A copy of all that the findings rest on, as of one moment.

use std::sync::Arc;

use collector_common::{Nanos, Pid};
use hashbrown::{HashMap, HashSet};

use super::{
    Actor, Edge, EdgeLabel, EdgeStat, EndedThreads, InProgress, Label, Level, Store, ThreadId,
};

/// The tightest CPU quota on a process.
#[derive(Clone, Debug, PartialEq)]
pub struct CpuQuota {
    pub cgroup: String,
    pub cpus: f64,
}

/// A request that has had no reply yet.
pub struct Unanswered {
    pub thread: ThreadId,
    pub peer: Arc<Label>,
    pub time: Nanos,
}

#[derive(Default)]
pub struct GraphCopy {
    pub elapsed: Nanos,
    pub threads: Vec<(Actor, Arc<Label>)>,
    pub ended: Vec<(EndedThreads, Arc<Label>)>,
    pub edges: Vec<(EdgeStat, Arc<EdgeLabel>)>,
    pub replies: Vec<(EdgeStat, Arc<EdgeLabel>)>,
    pub goroutines: Vec<(EdgeStat, Edge)>,
    pub in_progress: Arc<Vec<InProgress>>,
    pub unanswered: Vec<Unanswered>,
    /// Of the processes that were throttled.
    pub quotas: HashMap<Pid, CpuQuota>,
    /// The untraced processes at the other end of a pipe that were mostly on a CPU.
    pub busy_outsiders: HashSet<Pid>,
}

impl GraphCopy {
    /// Only on the writer's thread: otherwise a wait could be both in progress and in an edge.
    pub fn of(store: &Store) -> Self {
        fn all<T, L>(records: impl Iterator<Item = (super::Handle, T, L)>) -> Vec<(T, L)> {
            records.map(|(_, record, label)| (record, label)).collect()
        }
        Self {
            elapsed: store.times.load().elapsed(),
            threads: all(store.actors(Level::Thread).labelled()),
            ended: all(store.ended_threads.records.labelled()),
            edges: all(store.edges.records.labelled()),
            replies: all(store.replies.records.labelled()),
            goroutines: store
                .goroutines
                .records
                .labelled()
                .map(|(_, it, label)| (it, label.edge.clone()))
                .collect(),
            in_progress: store.in_progress.load_full(),
            unanswered: Vec::new(),
            quotas: HashMap::new(),
            busy_outsiders: HashSet::new(),
        }
    }
}
