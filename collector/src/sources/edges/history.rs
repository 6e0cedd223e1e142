//! Each thread's last few sleeps, which tell what a waker was doing while another waited for it.

use std::collections::VecDeque;

use collector_common::{Nanos, Tid};
use hashbrown::HashMap;

use crate::store::{Meanwhile, Overlap, SleepId};

const KEPT: usize = 8;
/// A joined thread or a child has ended by the time that its waiter runs.
const ENDED_KEPT: usize = 256;

#[derive(Clone, Copy, Default)]
struct Span {
    sleep: SleepId,
    start: Nanos,
    end: Nanos,
}

#[derive(Default)]
struct History {
    spans: [Span; KEPT],
    count: usize,
    /// The end of the last sleep that was overwritten.
    known_since: Nanos,
}

#[derive(Default)]
pub struct Histories {
    threads: HashMap<Tid, History>,
    ended: VecDeque<Tid>,
}

impl Histories {
    #[inline]
    pub fn push(&mut self, tid: Tid, sleep: SleepId, (start, end): (Nanos, Nanos)) {
        let history = self.threads.entry(tid).or_default();
        let oldest = &mut history.spans[history.count % KEPT];
        history.known_since = std::mem::replace(oldest, Span { sleep, start, end }).end;
        history.count += 1;
    }

    /// Adds what `waker` did from `from` to `until`.
    #[inline]
    pub fn compare(&self, waker: Tid, (from, until): (Nanos, Nanos), meanwhile: &mut Meanwhile) {
        let history = self.threads.get(&waker);
        let from = history.map_or(from, |it| from.max(it.known_since));
        let mut awake = until.since(from);
        if let Some(History { spans, count, .. }) = history {
            let newest_first =
                (count.saturating_sub(KEPT)..*count).rev().map(|at| &spans[at % KEPT]);
            for span in newest_first.take_while(|it| it.end > from) {
                let time = span.end.min(until).since(span.start.max(from)).min(awake);
                meanwhile.add_sleep(Overlap { sleep: span.sleep, time });
                awake = awake.since(time);
            }
        }
        meanwhile.awake.0 += awake.0;
    }

    pub fn end(&mut self, tid: Tid) {
        self.ended.push_back(tid);
        if self.ended.len() > ENDED_KEPT {
            self.ended.pop_front().map(|oldest| self.threads.remove(&oldest));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compared(sleeps: u64, from: u64, until: u64) -> (u64, u64) {
        let (mut histories, mut meanwhile) = (Histories::default(), Meanwhile::default());
        for start in (0..sleeps).map(|at| 100 * at) {
            histories.push(Tid(1), SleepId(7), (Nanos(start), Nanos(start + 70)));
        }
        histories.compare(Tid(1), (Nanos(from), Nanos(until)), &mut meanwhile);
        (meanwhile.awake.0, meanwhile.asleep[0].time.0)
    }

    #[test]
    fn only_the_overlap_counts_and_what_was_overwritten_is_not_called_awake() {
        assert_eq!(compared(0, 50, 300), (250, 0));
        assert_eq!(compared(3, 50, 290), (80, 160));
        assert_eq!(compared(100, 0, 10_000), (270, 560));
    }
}
