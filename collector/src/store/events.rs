//! Single waits: how they come in, and the rings that keep the latest.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytemuck::{Pod, Zeroable};
use collector_common::{Address, Nanos, Op, Pid, Tid};

use super::{Handle, IoObject, Label, Store, ThreadId, variables::Variable};
use crate::instrument::{InstrumentId, IoKind};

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
}

pub enum Subject<'a> {
    None,
    Lock(Address),
    Io(&'a mut IoObject),
}

/// A wait, as the writer is told of it.
#[derive(Clone, Copy, Debug)]
pub struct Observed {
    pub tid: Tid,
    pub instrument: InstrumentId,
    pub op: Op,
    /// Start and end, if it was timed.
    pub times: Option<(Nanos, Nanos)>,
    pub outcome: Outcome,
    pub bytes: Option<u64>,
    pub site: Handle,
    pub stack: Handle,
    /// The lock's owner, or else the thread that ended the wait.
    pub blocker: ThreadId,
    /// More of a wait that has already been counted.
    pub continued: bool,
}

impl Observed {
    pub(super) fn length(&self) -> Option<Nanos> {
        self.times.map(|(start, end)| end.since(start))
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub thread: ThreadId,
    pub id: EventId,
    start: Nanos,
    end: Nanos,
    /// A lock's address, or the bits of the handle of a file, socket or pipe.
    object: u64,
    pub site: Handle,
    pub blocker: ThreadId,
    bytes: u64,
    pub instrument: InstrumentId,
    pub pid: Pid,
    pub tid: Tid,
    pub outcome: Outcome,
    pub op: Op,
    timed: u8,
    sized: u8,
    /// One more than the [`IoKind`] of the object, if it has one.
    io_kind: u8,
    padding: u32,
}

impl Event {
    #[inline]
    pub(super) fn new(wait: &Observed, thread: ThreadId, pid: Pid, id: EventId) -> Self {
        let (start, end) = wait.times.unwrap_or_default();
        Self {
            thread,
            id,
            start,
            end,
            site: wait.site,
            blocker: wait.blocker,
            bytes: wait.bytes.unwrap_or(0),
            instrument: wait.instrument,
            pid,
            tid: wait.tid,
            outcome: wait.outcome,
            op: wait.op,
            timed: wait.times.is_some().into(),
            sized: wait.bytes.is_some().into(),
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn set_subject(&mut self, subject: &Subject<'_>) {
        match subject {
            Subject::None => {}
            Subject::Lock(address) => self.object = address.0,
            Subject::Io(object) => {
                self.object = bytemuck::must_cast(object.instance);
                self.io_kind = object.kind as u8 + 1;
            }
        }
    }

    pub fn times(&self) -> Option<(Nanos, Nanos)> {
        (self.timed != 0).then_some((self.start, self.end))
    }

    pub fn bytes(&self) -> Option<u64> {
        (self.sized != 0).then_some(self.bytes)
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

/// A wait that has not ended.
#[derive(Clone, Debug)]
pub struct InProgress {
    pub event: Event,
    pub object: Option<Arc<Label>>,
    pub stack: Handle,
    /// The lock's owner, even if it is not traced.
    pub blocker: Option<Tid>,
    /// The number of the cycle of waits that this one lies on.
    pub deadlock: Option<u64>,
}

impl Store {
    fn history_range(&self, thread: Handle) -> std::ops::Range<usize> {
        let size = self.variables.capacity(Variable::HistorySize);
        thread.index() * size..(thread.index() + 1) * size
    }

    pub(super) fn clear_events_of(&self, thread: Handle) {
        self.latest.clear([thread.index()].into_iter());
        self.history.clear(self.history_range(thread));
    }

    /// The last finished wait of each thread.
    pub fn latest_events(&self) -> Vec<Event> {
        self.latest.iter().map(|(_, _, event)| event).collect()
    }

    pub fn history_events(&self) -> Vec<Event> {
        let mut events: Vec<_> = self.history.iter().map(|(_, _, event)| event).collect();
        events.sort_unstable_by_key(|event| (event.thread, event.id));
        events
    }

    /// Oldest first, unless the writer overtakes the reader.
    pub fn history_long_events(&self) -> Vec<Event> {
        let next = self.history_long_next.load(Relaxed);
        let indexes = (next..self.history_long.capacity()).chain(0..next);
        indexes.filter_map(|index| Some(self.history_long.read(index)?.1)).collect()
    }

    #[inline]
    pub(super) fn push_history(&self, thread: Handle, count: usize, event: &Event) {
        let range = self.history_range(thread);
        if !range.is_empty() {
            self.history.write(range.start + count % range.len(), event);
        }
    }

    #[inline]
    pub(super) fn push_history_long(&self, event: &Event) {
        let index = self.history_long_next.load(Relaxed);
        self.history_long.write(index, event);
        let next = if index + 1 < self.history_long.capacity() { index + 1 } else { 0 };
        self.history_long_next.store(next, Relaxed);
    }
}
