//! Turns the probes' running totals of one thread into changes to the store's.

use collector_common::{CallNumber, Class, Nanos, State, ThreadTimes};

use crate::{
    event::Waker,
    store::{self, Hint, Observed, OwnedSubject, ThreadState, TimeStat, Writer},
};

/// The sleep that a thread was in when it was first traced.
#[derive(Default)]
pub struct FirstSleep {
    pub is_idle: bool,
    /// `None` if it is not known, or its instrument is disabled.
    pub wait: Option<(Observed, OwnedSubject)>,
    pub class: Class,
    pub call: CallNumber,
    pub hint: Hint,
}

/// A [`FirstSleep`] that has ended, with the times of its traced part.
pub struct Remainder {
    pub wait: (Observed, OwnedSubject),
    pub waker: Option<Waker>,
    pub call: CallNumber,
    pub hint: Hint,
}

/// Time that the probes counted in the wrong state, as they do until they know a wait's call site.
#[derive(Clone, Copy, Default)]
pub struct Correction {
    pub to_idle: Nanos,
    pub to_blocked: Nanos,
}

impl Correction {
    pub fn of(was_idle: bool, is_idle: bool, time: Nanos) -> Self {
        let only_if = |is_moved| if is_moved { time } else { Nanos(0) };
        Self { to_idle: only_if(is_idle && !was_idle), to_blocked: only_if(was_idle && !is_idle) }
    }

    pub fn add(&mut self, other: Self) {
        self.to_idle.0 += other.to_idle.0;
        self.to_blocked.0 += other.to_blocked.0;
    }
}

pub struct Ledger {
    /// Tells this count from an earlier one of a thread with the same id.
    pub started: Nanos,
    /// The thread's last times have come through the ring.
    pub is_complete: bool,
    read_at: Nanos,
    credited: store::ThreadTimes,
    /// Of the finished waits.
    pub correction: Correction,
    /// Whether the wait with this sequence number, which was in progress, is idle.
    pub current: Option<(u32, bool)>,
    /// If the thread woke before this could be read, that time is left out.
    pub first_sleep: Option<Box<FirstSleep>>,
}

impl Ledger {
    pub fn new(started: Nanos) -> Self {
        Self {
            started,
            is_complete: false,
            read_at: started,
            credited: store::ThreadTimes::default(),
            correction: Correction::default(),
            current: None,
            first_sleep: None,
        }
    }

    /// `correction` is that of the wait in progress.
    pub fn credit(
        &mut self,
        writer: &mut Writer,
        reading: &ThreadTimes,
        mut correction: Correction,
    ) {
        // A record in the ring can be older than the last reading of the slot.
        if reading.until < self.read_at {
            return;
        }
        let of = |state| reading.times.of(state).0;
        correction.add(self.correction);
        let (to_idle, to_blocked) = (
            correction.to_idle.0.min(of(State::BLOCKED)),
            correction.to_blocked.0.min(of(State::IDLE)),
        );
        let first = |is_idle| match &self.first_sleep {
            Some(sleep) if sleep.is_idle == is_idle => of(State::FIRST_SLEEP),
            _ => 0,
        };
        let in_state = ThreadState::ALL.map(|state| {
            Nanos(match state {
                ThreadState::Cpu => of(State::RUNNING),
                ThreadState::Runqueue => of(State::RUNNABLE),
                ThreadState::Throttled => of(State::THROTTLED),
                ThreadState::Blocked => of(State::BLOCKED) - to_idle + to_blocked + first(false),
                ThreadState::Idle => of(State::IDLE) - to_blocked + to_idle + first(true),
            })
        });
        let times = store::ThreadTimes { in_state, sleeps: reading.times.sleeps };
        let change = TimeStat::change(&self.credited, &times);
        writer.record_times(reading.pid, reading.tid, &change, (self.read_at, reading.until));
        (self.credited, self.read_at) = (times, reading.until);
    }

    /// Adds the traced part of the first sleep, which has ended, to the summaries of its wait.
    pub fn end_first_sleep(
        &mut self,
        writer: &mut Writer,
        reading: &ThreadTimes,
        threshold: Nanos,
    ) -> Option<Remainder> {
        let FirstSleep { wait, class, call, hint, .. } = &mut **self.first_sleep.as_mut()?;
        let (mut wait, mut subject) = wait.take()?;
        writer.flags(wait.instrument, writer.setup().generation).timed.then_some(())?;
        let length = reading.times.of(State::FIRST_SLEEP);
        wait.times = Some((self.started, Nanos(self.started.0 + length.0)));
        wait.blocked = Some(length);
        if length < threshold {
            wait.stack = store::Handle::NONE;
        }
        writer.record_remainder(&wait, subject.borrow());
        let waker = Waker::decode(&reading.wake, *class, matches!(subject, OwnedSubject::Io(_)));
        Some(Remainder { wait: (wait, subject), waker, call: *call, hint: *hint })
    }
}
