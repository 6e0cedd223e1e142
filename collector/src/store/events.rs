//! Single events: how they come in, and how they are kept.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use collector_common::{Address, CallNumber, Nanos, Op, Pid, Tid};

use super::{Handle, Hint, IoObject, Label, Statement, ThreadId};
use crate::instrument::{InstrumentId, IoKind, Tier};

/// Counts a thread's events from 1. Zero is an event that was not kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct EventId(pub u64);

/// How a wait ended: one of the constants, or else an errno.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Outcome(pub i32);

impl Outcome {
    pub const OK: Self = Self(0);
    pub const TIMEOUT: Self = Self(-1);
    pub const UNKNOWN: Self = Self(-2);
    pub const INTERRUPTED: Self = Self(nix::libc::EINTR);
}

/// The kernel function that a long wait slept in. Zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct KernelFunctionId(u16);

impl KernelFunctionId {
    pub const NONE: Self = Self(0);
    pub(super) const CAPACITY: usize = 4096;

    /// They are never recycled.
    pub(super) fn of(handle: Handle) -> Self {
        Self(handle.index() as u16 + 1)
    }

    pub(super) fn handle(self) -> Option<Handle> {
        Some(Handle::first_at(self.0.checked_sub(1)?.into()))
    }

    pub fn or(self, other: Self) -> Self {
        if self == Self::NONE { other } else { self }
    }
}

pub enum Subject<'a> {
    None,
    Lock(Address),
    Io(&'a mut IoObject),
    Statement(&'a Arc<Statement>),
}

/// The [`Subject`] of a wait, kept for later.
#[derive(Clone, Debug, Default)]
pub enum OwnedSubject {
    #[default]
    None,
    Lock(Address),
    Io(IoObject),
}

impl OwnedSubject {
    pub(super) fn of(subject: &Subject<'_>) -> Self {
        match subject {
            Subject::Lock(address) => Self::Lock(*address),
            Subject::Io(object) => Self::Io(IoObject::clone(object)),
            Subject::None | Subject::Statement(_) => Self::None,
        }
    }

    pub fn borrow(&mut self) -> Subject<'_> {
        match self {
            Self::None => Subject::None,
            Self::Lock(address) => Subject::Lock(*address),
            Self::Io(object) => Subject::Io(object),
        }
    }
}

/// An event, as the writer is told of it.
#[derive(Clone, Copy, Debug)]
pub struct Observed {
    pub tid: Tid,
    pub instrument: InstrumentId,
    pub op: Op,
    /// Start and end, if it was timed.
    pub times: Option<(Nanos, Nanos)>,
    pub outcome: Outcome,
    pub bytes: Option<u64>,
    /// The time spent asleep, which is zero only if it never slept. `None` for a function's call.
    pub blocked: Option<Nanos>,
    /// The futex calls of a lock's acquisition beyond the first, if they can be told.
    pub spins: Option<u32>,
    pub kernel_function: KernelFunctionId,
    pub site: Handle,
    pub stack: Handle,
    /// The lock's owner, or else the thread that ended the wait.
    pub blocker: ThreadId,
    /// More of a wait that has already been counted.
    pub continued: bool,
    /// That earlier part slept.
    pub had_slept: bool,
    /// What it adds to its lock's count of calls that did not block: 1, 0, or -1 if such a call
    /// turns out to have blocked after all.
    pub unblocked: i8,
    /// Taken when it began, if other events can nest in it.
    pub id: Option<EventId>,
    pub parent: Option<(Tier, EventId)>,
}

impl Observed {
    /// Untimed, with no site.
    pub fn new(tid: Tid, instrument: InstrumentId, op: Op) -> Self {
        Self {
            tid,
            instrument,
            op,
            times: None,
            outcome: Outcome::OK,
            bytes: None,
            blocked: None,
            spins: None,
            kernel_function: KernelFunctionId::NONE,
            site: Handle::NONE,
            stack: Handle::NONE,
            blocker: ThreadId(0),
            continued: false,
            had_slept: false,
            unblocked: 0,
            id: None,
            parent: None,
        }
    }

    #[inline]
    pub fn slept(&self) -> bool {
        self.blocked > Some(Nanos(0))
    }

    #[inline]
    pub(super) fn length(&self) -> Option<Nanos> {
        self.times.map(|(start, end)| end.since(start))
    }
}

/// Which of an [`Event`]'s fields are set.
mod known {
    pub const TIMES: u8 = 1;
    pub const BLOCKED: u8 = 1 << 1;
    pub const BYTES: u8 = 1 << 2;
    pub const SPINS: u8 = 1 << 3;

    #[inline(always)]
    pub fn bit<T>(field: &Option<T>, bit: u8) -> u8 {
        if field.is_some() { bit } else { 0 }
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub thread: ThreadId,
    pub id: EventId,
    /// The last that the thread had issued when it ended.
    pub end_id: EventId,
    parent: EventId,
    start: Nanos,
    end: Nanos,
    /// A lock's address, or the bits of the handle of a file, socket or pipe.
    object: u64,
    pub site: Handle,
    pub blocker: ThreadId,
    /// The bytes of I/O, or the spins of a lock.
    amount: u64,
    blocked: Nanos,
    pub instrument: InstrumentId,
    pub pid: Pid,
    pub tid: Tid,
    pub outcome: Outcome,
    pub op: Op,
    known: u8,
    /// One more than the [`IoKind`] of the object, if it has one.
    io_kind: u8,
    tier: u8,
    parent_tier: u8,
    padding: u8,
    pub kernel_function: KernelFunctionId,
}

impl Event {
    #[inline]
    pub(super) fn new(
        wait: &Observed,
        thread: ThreadId,
        pid: Pid,
        id: EventId,
        tier: Tier,
    ) -> Self {
        let (parent_tier, parent) = wait.parent.unwrap_or((Tier::Wait, EventId(0)));
        let (start, end) = wait.times.unwrap_or_default();
        Self {
            thread,
            id,
            parent,
            tier: tier as u8,
            parent_tier: parent_tier as u8,
            start,
            end,
            site: wait.site,
            blocker: wait.blocker,
            amount: wait.bytes.or(wait.spins.map(u64::from)).unwrap_or(0),
            blocked: wait.blocked.unwrap_or_default(),
            kernel_function: wait.kernel_function,
            instrument: wait.instrument,
            pid,
            tid: wait.tid,
            outcome: wait.outcome,
            op: wait.op,
            known: known::bit(&wait.times, known::TIMES)
                | known::bit(&wait.blocked, known::BLOCKED)
                | known::bit(&wait.bytes, known::BYTES)
                | known::bit(&wait.spins, known::SPINS),
            ..Self::default()
        }
    }

    /// Another of its kind, with no id yet.
    #[inline(always)]
    pub(super) fn repeated(&self, repeat: &Repeat) -> Self {
        let (start, end) = repeat.times.unwrap_or_default();
        Self {
            id: EventId(0),
            start,
            end,
            amount: repeat.bytes.unwrap_or(0),
            blocked: repeat.blocked,
            kernel_function: KernelFunctionId::NONE,
            outcome: repeat.outcome,
            known: known::bit(&repeat.times, known::TIMES)
                | known::BLOCKED
                | known::bit(&repeat.bytes, known::BYTES),
            ..*self
        }
    }

    #[inline]
    pub(super) fn set_subject(&mut self, subject: &Subject<'_>) {
        match subject {
            Subject::None | Subject::Statement(_) => {}
            Subject::Lock(address) => self.object = address.0,
            Subject::Io(object) => {
                self.object = bytemuck::must_cast(object.instance);
                self.io_kind = object.kind as u8 + 1;
            }
        }
    }

    pub fn times(&self) -> Option<(Nanos, Nanos)> {
        (self.known & known::TIMES != 0).then_some((self.start, self.end))
    }

    /// For a wait in progress, whose thread has slept on.
    pub fn prolong(&mut self, more: Nanos) {
        (self.end.0, self.blocked.0) = (self.end.0 + more.0, self.blocked.0 + more.0);
    }

    pub fn blocked(&self) -> Option<Nanos> {
        let (start, end) = self.times().filter(|_| self.known & known::BLOCKED != 0)?;
        Some(self.blocked.min(end.since(start)))
    }

    pub fn spins(&self) -> Option<u64> {
        (self.known & known::SPINS != 0).then_some(self.amount)
    }

    pub fn tier(&self) -> Tier {
        Tier::ALL[usize::from(self.tier)]
    }

    pub fn parent(&self) -> Option<(Tier, EventId)> {
        (self.parent != EventId(0))
            .then_some((Tier::ALL[usize::from(self.parent_tier)], self.parent))
    }

    pub fn bytes(&self) -> Option<u64> {
        (self.known & known::BYTES != 0).then_some(self.amount)
    }

    pub fn io_instance(&self) -> Option<(IoKind, Handle)> {
        let kind = IoKind::ALL.get(usize::from(self.io_kind).checked_sub(1)?)?;
        Some((*kind, bytemuck::must_cast(self.object)))
    }

    /// The OBJECT_INSTANCE_BEGIN column.
    pub fn instance_number(&self) -> u64 {
        self.io_instance().map_or(self.object, |(kind, handle)| kind.instance_number(handle))
    }
}

impl IoKind {
    /// Stands in for an address: unique among files, sockets and pipes, or zero for a lost one.
    pub fn instance_number(self, handle: Handle) -> u64 {
        if handle.is_none() { 0 } else { handle.number() | (self as u64) << 30 }
    }
}

/// An event that has not ended.
#[derive(Clone, Debug)]
pub struct InProgress {
    pub event: Event,
    pub object: Option<Arc<Label>>,
    pub statement: Option<Arc<Statement>>,
    pub stack: Handle,
    /// The lock's owner, even if it is not traced.
    pub blocker: Option<Tid>,
    pub call: CallNumber,
    pub hint: Hint,
    /// For how long its thread has been off its CPU and traced.
    pub asleep: Nanos,
    /// The number of the cycle of waits that this one lies on.
    pub deadlock: Option<u64>,
    /// What a server's process and its blocker are running, under `runtime_statements`.
    pub queries: [Option<Arc<str>>; 2],
}

/// The fields in which the waits of one aggregate differ.
#[derive(Clone, Copy)]
pub struct Repeat {
    pub times: Option<(Nanos, Nanos)>,
    pub outcome: Outcome,
    pub bytes: Option<u64>,
    pub blocked: Nanos,
}

impl Repeat {
    #[inline(always)]
    pub(super) fn length(&self) -> Option<Nanos> {
        self.times.map(|(start, end)| end.since(start))
    }
}
