//! Who waited for whom: the edges of the wait-for graph.

use std::{
    hash::{BuildHasher as _, Hash, Hasher},
    sync::Arc,
};

use bytemuck::{Pod, Zeroable};
use collector_common::{Address, CallNumber, Nanos, Op, Pid};

use super::{
    Handle, Head, KernelFunctionId, Label, Stat, ThreadId, TimeStat, pool::pooled, summary::Summed,
};
use crate::{instrument::InstrumentId, memory::Charge, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WakerKind {
    Thread,
    Timer,
    Disk,
    Network,
    Signal,
    Other,
}

impl WakerKind {
    pub const fn name(self) -> &'static str {
        ["thread", "timer", "disk", "network", "signal", "other"][self as usize]
    }
}

/// One end of an edge.
#[derive(Clone, Debug)]
pub enum Party {
    Thread(ThreadId, Pid),
    /// The ended threads of one program whose names differ only in their numbers. The label is
    /// that of one of them.
    Ended(Arc<Label>),
    /// A process that is not traced.
    Outside(Pid, Arc<Label>),
}

impl Hash for Party {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Thread(id, _) => (0, id).hash(state),
            Self::Ended(label) => {
                (1, text::without_numbers(&label.name), &label.detail).hash(state)
            }
            Self::Outside(pid, label) => (2, pid, &label.name).hash(state),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub enum Object {
    #[default]
    None,
    Lock(Address),
    /// With its instance's number.
    Io(Arc<Label>, u64),
}

impl Hash for Object {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::None => {}
            Self::Lock(address) => address.hash(state),
            Self::Io(label, _) => label.endpoint().hash(state),
        }
    }
}

/// What is known of a sleep beyond its instrument.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Hint {
    #[default]
    None,

    /// It expected 2 in its word, which is how most futex mutexes say "contended".
    Contended,
    /// It lay between two failed tries to lock its object.
    Retry,
    /// A timeout or a signal ended this wait for a lock, whose owner is known.
    GivenUp,
}

impl Hint {
    /// Whether the edge leads to a lock's holder, which did not end the sleep.
    pub fn names_holder(self) -> bool {
        matches!(self, Self::Retry | Self::GivenUp)
    }
}

/// What a thread slept in.
#[derive(Clone, Debug)]
pub struct Sleep {
    pub instrument: InstrumentId,
    pub op: Op,
    pub call: CallNumber,
    pub site: Handle,
    pub object: Object,
    pub hint: Hint,
}

/// Tells a thread's kinds of sleep apart, whoever ends them. Zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct SleepId(pub u64);

impl Sleep {
    pub fn id(&self) -> SleepId {
        let key = (self.instrument, self.op, self.site, &self.object);
        SleepId(foldhash::quality::FixedState::default().hash_one(key) | 1)
    }
}

#[derive(Clone, Debug)]
pub struct Edge {
    pub waiter: Party,
    pub sleep: Sleep,
    /// `None` if the wake-up was not seen, or is yet to come.
    pub waker_kind: Option<WakerKind>,
    /// Or a lock's holder: see [`Hint::names_holder`].
    pub waker: Option<Party>,
    pub waker_site: Handle,
}

impl Hash for Edge {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { waiter, sleep, waker_kind, waker, waker_site } = self;
        (waiter, sleep.id(), sleep.hint, waker_kind, waker, waker_site).hash(state);
    }
}

pub struct EdgeLabel {
    pub edge: Edge,
    pub(super) _charge: Charge,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Overlap {
    pub sleep: SleepId,
    pub time: Nanos,
}

/// What the waker was doing while the waiter slept. Of the rest of that time nothing is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Meanwhile {
    pub awake: Nanos,
    /// The sleeps that took most of it.
    pub asleep: [Overlap; 4],
}

impl Meanwhile {
    #[inline]
    pub fn add_sleep(&mut self, more: Overlap) {
        if let Some(own) = self.asleep.iter_mut().find(|it| it.sleep == more.sleep) {
            own.time.0 = own.time.0.saturating_add(more.time.0);
        } else if let Some(least) = self.asleep.iter_mut().min_by_key(|it| it.time)
            && least.time < more.time
        {
            *least = more;
        }
    }

    fn add(&mut self, other: &Self) {
        self.awake.0 = self.awake.0.saturating_add(other.awake.0);
        other.asleep.into_iter().for_each(|it| self.add_sleep(it));
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct EdgeStat {
    pub(super) head: Head,
    /// Of the time asleep, or of the time to each reply.
    pub stat: Stat,
    pub meanwhile: Meanwhile,
    /// Of replies: the time for which at least one was due.
    pub outstanding: Nanos,
    /// The sleeps just before these, for the same lock, that a timeout ended. Each has its own edge.
    pub timed_out: Nanos,
    /// An estimate of the sleeps that have no waker's site, since these are their samples.
    pub skipped: Nanos,
    /// Of one of the long waits.
    pub stack: Handle,
    pub kernel_function: KernelFunctionId,
    padding: [u16; 3],
}

impl EdgeStat {
    pub fn of(stat: Stat) -> Self {
        Self { stat, ..Self::default() }
    }
}

impl Summed for EdgeStat {
    fn add(&mut self, other: &Self) {
        self.stat.add(&other.stat);
        self.meanwhile.add(&other.meanwhile);
        self.outstanding.0 = self.outstanding.0.saturating_add(other.outstanding.0);
        self.timed_out.0 = self.timed_out.0.saturating_add(other.timed_out.0);
        self.skipped.0 = self.skipped.0.saturating_add(other.skipped.0);
        self.stack = if self.stack.is_none() { other.stack } else { self.stack };
        self.kernel_function = self.kernel_function.or(other.kernel_function);
    }
}

/// The threads of a [`Party::Ended`] whose own records have been recycled.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct EndedThreads {
    pub(super) head: Head,
    pub times: TimeStat,
    pub count: u64,
    /// Who started the latest.
    pub parent: ThreadId,
}

impl Summed for EndedThreads {
    fn add(&mut self, other: &Self) {
        self.times.add(&other.times);
        (self.count, self.parent) = (self.count + other.count, other.parent);
    }
}

pooled!(EdgeStat, EndedThreads);
