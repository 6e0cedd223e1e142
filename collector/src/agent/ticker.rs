//! When each second ends, and where it goes.

use std::{
    sync::mpsc::SyncSender,
    time::{Duration, SystemTime},
};

use collector_common::Nanos;

use crate::{
    component::Context,
    store::{Counter, Tick},
};

pub struct Ticker {
    last: Nanos,
    next: Nanos,
    /// To the recorder's thread.
    recorder: Option<SyncSender<Tick>>,
}

impl Ticker {
    pub fn start(cx: &mut Context, recorder: Option<SyncSender<Tick>>) -> Self {
        cx.writer.start_journal(recorder.is_some());
        Self { last: Nanos(0), next: Nanos(u64::MAX), recorder }
    }

    pub fn is_recording(&self) -> bool {
        self.recorder.is_some()
    }

    /// The first second begins, unless it has already.
    pub fn begin(&mut self, cx: &Context) {
        if self.last == Nanos(0) {
            self.restart(cx);
        }
    }

    pub fn time_left(&self, now: Nanos) -> Nanos {
        self.next.since(now)
    }

    /// Seconds end as the wall clock's do, so that a window can be chosen exactly.
    fn restart(&mut self, cx: &Context) {
        /// Reading so many threads' times takes 1 ms. Only a history must have every second.
        const THREADS_A_SECOND: usize = 2000;
        const SHORTEST: Duration = Duration::from_millis(100);
        let skipped = if self.is_recording() {
            0
        } else {
            cx.writer.tasks().thread_count() / THREADS_A_SECOND
        };
        let soon = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + SHORTEST;
        let left = Duration::from_secs(soon.as_secs() + 1 + skipped as u64) + SHORTEST - soon;
        self.last = cx.kernel.now();
        self.next = Nanos(self.last.0 + left.as_nanos() as u64);
    }

    /// `None` if no thread was traced, or no history is being recorded.
    pub fn end_second(&mut self, cx: &mut Context) -> Option<Tick> {
        let tick = cx.writer.take_tick(cx.kernel.now().since(self.last));
        self.restart(cx);
        tick.filter(|_| self.is_recording())
    }

    /// It never waits for the disk.
    pub fn send(&self, cx: &Context, tick: Tick) {
        if self.recorder.as_ref().is_some_and(|it| it.try_send(tick).is_err()) {
            cx.lose(Counter::HistorySeconds);
        }
    }
}
