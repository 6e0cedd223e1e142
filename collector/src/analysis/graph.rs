//! What the analysis is given. Times are in seconds.

use std::{ops::Index, sync::Arc};

use collector_common::{Pid, Tid};

use crate::frame::Frame;

/// An index into [`Graph::threads`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(pub usize);

/// Shared by the threads of one program whose names differ only in their numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub usize);

/// A call site or a stack. It is named only if a finding needs it, which may load debug information.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PlaceId(pub usize);

pub trait Places {
    /// Those that are no library's, innermost first.
    fn frames(&self, place: PlaceId) -> Vec<Frame>;

    /// The type and member of the lock on the heap that is waited for there.
    fn lock_name(&self, place: PlaceId) -> Option<String>;
}

/// A thread, several that have ended, or a process that is not traced.
#[derive(Clone, Debug, Default)]
pub struct Thread {
    pub name: Arc<str>,
    pub program: Arc<str>,
    pub pool: PoolId,
    /// `None` if it stands for ended threads.
    pub pid: Option<Pid>,
    pub tid: Option<Tid>,
    pub count: u64,
    pub parent: Option<Node>,
    pub is_traced: bool,
    /// Of a process that is not traced: it was mostly on a CPU.
    pub is_busy: bool,
    pub cpu: f64,
    pub queued: f64,
    pub throttled: f64,
    pub asleep: f64,
    /// The cgroup that throttled it, and the CPUs that it allows.
    pub quota: Option<(Arc<str>, f64)>,
}

impl Thread {
    pub fn awake(&self) -> f64 {
        self.cpu + self.queued + self.throttled
    }

    pub fn traced(&self) -> f64 {
        self.awake() + self.asleep
    }
}

/// What a sleep was for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Anything that has an owner.
    Lock,
    /// A bare futex or a semaphore, which only its use can show to be a lock.
    Futex {
        /// It expected the value by which a mutex says "contended".
        is_contended: bool,
    },
    /// A condition, a join, a child, a message or a signal.
    #[default]
    Event,
    Poll {
        is_epoll: bool,
    },
    Pipe {
        is_write: bool,
    },
    /// A client's next connection or request, or input from a terminal.
    Work,
    /// For a set time.
    Sleep,
    File,
    Fault,
    /// On a connection that the target made, or for a client to take its data.
    Peer {
        is_send: bool,
    },
    Kernel,
    Stopped,
}

impl Kind {
    /// Whether its time is its own cause's, whoever ends it.
    pub fn is_cause(self) -> bool {
        matches!(self, Self::File | Self::Fault | Self::Kernel | Self::Stopped)
    }
}

/// Tells a thread's kinds of sleep apart, whoever ends them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SleepKey(pub u64);

/// The sleeps of one thread, at one call site and on one object, that one waker ended.
#[derive(Clone, Debug, Default)]
pub struct Edge {
    pub waiter: Node,
    pub kind: Kind,
    pub key: SleepKey,
    /// A system call's name, or for a lock `mutex` and the like.
    pub what: &'static str,
    /// A path, an address, or a lock's symbol.
    pub object: Option<Arc<str>>,
    /// Of a lock in memory.
    pub address: Option<u64>,
    /// What a runtime calls the lock, or whatever else is waited for: `the GIL`.
    pub title: Option<Arc<str>>,
    /// Of a lock that is known only by its call sites: one of them, the same for all of its waits.
    pub group: Option<PlaceId>,
    pub place: Option<PlaceId>,
    pub stack: Option<PlaceId>,
    pub kernel_function: Option<Arc<str>>,
    /// Of a lock, its holder.
    pub waker: Option<Node>,
    pub waker_place: Option<PlaceId>,
    pub is_by_timer: bool,
    /// The sleeps between failed tries on a lock.
    pub is_retry: bool,
    pub is_in_progress: bool,
    pub count: u64,
    pub time: f64,
    pub longest: f64,
    /// The sleeps for the same lock just before these, which timeouts ended and which have their own edges.
    pub timed_out: f64,
    /// An estimate of the waits that have no `waker_place`, or for the GIL no `place` either, since
    /// these are their samples.
    pub skipped: f64,
    /// The parts of `time` in which the waker was seen to be awake, and in sleeps of its own.
    pub waker_awake: f64,
    pub waker_asleep: Vec<(SleepKey, f64)>,
    /// Shared by the waits of one cycle.
    pub deadlock: Option<u64>,
    /// These three are for the tables of a history, and decide no finding.
    pub instrument: Arc<str>,
    pub call: Option<&'static str>,
    pub waker_kind: Option<&'static str>,
}

/// The requests of one thread to one peer.
#[derive(Clone, Debug)]
pub struct Replies {
    pub thread: Node,
    pub peer: Arc<str>,
    pub place: Option<PlaceId>,
    pub count: u64,
    pub time: f64,
    /// For which at least one reply was due.
    pub outstanding: f64,
}

/// The waits of one process's goroutines for a lock, at one call site.
#[derive(Clone, Debug)]
pub struct GoroutineWaits {
    pub pid: Pid,
    pub program: Arc<str>,
    pub title: Arc<str>,
    pub group: PlaceId,
    pub place: PlaceId,
    pub released_at: Option<PlaceId>,
    pub time: f64,
}

/// Where a thread was when it was found on a CPU.
#[derive(Clone, Debug, PartialEq)]
pub enum Running {
    User,
    /// With the call's name, and its file if it is I/O on one.
    Call(&'static str, Option<Arc<str>>),
    Fault(Option<Arc<str>>),
}

#[derive(Clone, Debug)]
pub struct Samples {
    pub pool: PoolId,
    pub running: Running,
    pub stack: PlaceId,
    pub count: u64,
}

/// A process that had a CPU while threads of `waiter` were in the run queue.
#[derive(Clone, Debug)]
pub struct Contender {
    pub waiter: Pid,
    pub pid: Option<Pid>,
    pub name: Arc<str>,
    pub is_traced: bool,
    pub time: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    pub elapsed: f64,
    pub threads: Vec<Thread>,
    pub edges: Vec<Edge>,
    pub replies: Vec<Replies>,
    pub goroutines: Vec<GoroutineWaits>,
    pub samples: Vec<Samples>,
    pub contenders: Vec<Contender>,
    /// The addresses on which traced processes have accepted connections.
    pub servers: Vec<(Arc<str>, Pid)>,
    /// Whether the calls that did not sleep were seen too, and so every request.
    pub has_all_calls: bool,
}

impl Index<Node> for Graph {
    type Output = Thread;

    fn index(&self, node: Node) -> &Thread {
        &self.threads[node.0]
    }
}

impl Graph {
    pub fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        (0..self.threads.len()).map(Node)
    }

    /// Less than this is no finding.
    pub fn floor(&self) -> f64 {
        (0.05 * self.elapsed).max(0.02)
    }

    /// Whether `ancestor` started the thread, or one that did.
    pub fn descends_from(&self, node: Node, ancestor: Node) -> bool {
        const GENERATIONS: usize = 8;
        let parents = std::iter::successors(self[node].parent, |&it| self[it].parent);
        parents.take(GENERATIONS).any(|it| it == ancestor)
    }

    /// A wait in progress has no waker's history, so the wait that its blocker is in stands for that.
    pub(super) fn link_waits_in_progress(&mut self) {
        let current = self.edges.iter().filter(|it| it.is_in_progress);
        let current: hashbrown::HashMap<_, _> =
            current.map(|it| (it.waiter, (it.key, it.time, it.place))).collect();
        for wait in self.edges.iter_mut().filter(|it| it.is_in_progress) {
            if let Some(&(key, time, place)) = wait.waker.and_then(|it| current.get(&it)) {
                (wait.waker_asleep, wait.waker_place) = (vec![(key, time.min(wait.time))], place);
            }
        }
    }

    /// Cuts the edges down to the time for which their threads were traced and asleep, and what a
    /// waker did to the length of the wait. A sleep from before a `TRUNCATE` is longer.
    pub(super) fn trim(&mut self) {
        let mut slept = vec![0.0; self.threads.len()];
        self.edges.iter().for_each(|it| slept[it.waiter.0] += it.time);
        for edge in &mut self.edges {
            let (slept, asleep) = (slept[edge.waiter.0], self.threads[edge.waiter.0].asleep);
            let seen = edge.waker_awake + edge.waker_asleep.iter().map(|it| it.1).sum::<f64>();
            edge.time *= share(asleep, slept.max(asleep));
            let scale = share(edge.time, seen.max(edge.time));
            edge.waker_asleep.iter_mut().for_each(|it| it.1 *= scale);
            let awake = edge.waker.map_or(0.0, |it| self.threads[it.0].awake());
            edge.waker_awake = (edge.waker_awake * scale).min(awake);
        }
    }
}

/// Zero if the whole is.
pub fn share(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}
