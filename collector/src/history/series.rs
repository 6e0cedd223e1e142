//! What a history keeps amounts of. These types are its format: append variants, and change nothing else.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{analysis::graph::Kind, store::WaitName};

pub type Text = Arc<str>;

macro_rules! format_types {
    ($($item:item)+) => { $(#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)] $item)+ };
}

format_types! {
    /// A chain of frames, by its innermost. Zero is the empty one.
    #[derive(Copy, Default)]
    pub struct StackId(pub u32);

    /// Tells a thread from all others, also from those of the agent's other runs.
    #[derive(Copy)]
    pub struct ThreadKey(pub u64);

    #[derive(Default)]
    pub struct Process { pub pid: u32, pub name: Text, pub program: Option<Text> }

    pub struct Thread {
        pub key: ThreadKey,
        pub parent: ThreadKey,
        pub pid: u32,
        pub tid: u32,
        pub name: Text,
        pub process: Text,
        /// The cgroup that throttled it, and the thousandths of a CPU that it allows.
        pub quota: Option<(Text, u32)>,
    }

    pub struct Site { pub source: Option<Text>, pub frames: StackId, pub lock_name: Option<Text> }

    pub enum Waker { Thread(ThreadKey), Outside { pid: u32, name: Text, is_busy: bool } }

    /// See [`crate::analysis::graph::Edge`].
    pub struct Edge {
        /// The same for the rows that differ only in their stacks.
        pub id: u64,
        pub waiter: ThreadKey,
        /// An index into [`KINDS`].
        pub kind: u8,
        pub sleep: u64,
        pub what: Text,
        pub name: WaitName,
        pub call: Option<Text>,
        pub object: Option<Text>,
        pub address: Option<u64>,
        pub title: Option<Text>,
        pub is_grouped: bool,
        pub site: Option<Site>,
        pub stack: StackId,
        pub kernel_function: Option<Text>,
        pub waker: Option<Waker>,
        pub waker_kind: Option<Text>,
        pub waker_site: Option<Site>,
        pub is_retry: bool,
        pub is_in_progress: bool,
        pub deadlock: Option<u64>,
    }

    pub struct Sample {
        /// Without its numbers.
        pub thread: Text,
        pub process: Text,
        pub mode: u8,
        pub call: Option<Text>,
        /// That of a page fault, or of a call that does I/O.
        pub file: Option<Text>,
        /// Functions, with a line only in the innermost.
        pub stack: StackId,
        pub own_frame: StackId,
    }

    pub enum Setting { Light, Disabled(Text), Untimed(Text), ConsumerOff(Text), Runtime { name: Text, version: Option<Text>, reason: Option<Text> } }

    pub enum Series {
        Process(Process),
        Waits { pid: u32, name: WaitName },
        Thread(Thread),
        Site { name: WaitName, source: Option<Text>, lock_name: Option<Text> },
        /// `direction` is read, write, sync or other, from 0. `server` is the process that accepted a connection.
        /// `source` is that of the second's longest wait.
        Object { instrument: Text, name: Option<Text>, direction: u8, server: Option<u32>, source: Option<Text> },
        Stack { instrument: Text, stack: StackId },
        Edge(Box<Edge>),
        /// The part of an edge's time that its waker spent in this sleep.
        Overlap { edge: u64, sleep: u64 },
        Replies { thread: ThreadKey, peer: Text, site: Option<Site> },
        Goroutines { pid: u32, program: Text, title: Text, site: Site, released_at: Option<Site> },
        Sample(Sample),
        Contender { waiter: u32, pid: u32, name: Text, is_target: bool },
        Lost(Text),
        Setting(Setting),
    }
}

#[rustfmt::skip]
pub const KINDS: [Kind; 16] = [
    Kind::Lock, Kind::Futex { is_contended: false }, Kind::Futex { is_contended: true }, Kind::Event,
    Kind::Poll { is_epoll: false }, Kind::Poll { is_epoll: true }, Kind::Pipe { is_write: false }, Kind::Pipe { is_write: true },
    Kind::Work, Kind::Sleep, Kind::File, Kind::Fault, Kind::Peer { is_send: false }, Kind::Peer { is_send: true }, Kind::Kernel, Kind::Stopped,
];

impl Series {
    /// The nanoseconds to which its times are rounded.
    pub fn unit(&self) -> i64 {
        match self {
            Self::Process(_) | Self::Waits { .. } => 1,
            Self::Thread(_) | Self::Edge(_) | Self::Overlap { .. } | Self::Sample(_) => 100_000,
            _ => 1000,
        }
    }

    pub fn stacks(&mut self) -> Vec<&mut StackId> {
        match self {
            Self::Stack { stack, .. } => vec![stack],
            Self::Edge(edge) => {
                let sites = edge.site.iter_mut().chain(&mut edge.waker_site);
                sites.map(|it| &mut it.frames).chain([&mut edge.stack]).collect()
            }
            Self::Replies { site, .. } => site.iter_mut().map(|it| &mut it.frames).collect(),
            Self::Goroutines { site, released_at, .. } => {
                released_at.iter_mut().chain([site]).map(|it| &mut it.frames).collect()
            }
            Self::Sample(sample) => vec![&mut sample.stack, &mut sample.own_frame],
            _ => Vec::new(),
        }
    }
}
