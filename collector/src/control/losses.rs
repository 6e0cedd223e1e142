//! Carries the probes' losses, and the runs that the kernel has skipped, into the lost counters.

use std::sync::atomic::Ordering::Relaxed;

use collector_common::{Loss, Nanos};
use hashbrown::HashMap;

use super::tracepoints::programs;
use crate::{
    component::{Context, Declaration, Role},
    instrument::InstrumentId,
    store::{Counter, Stat},
};

/// Reading every target's mappings is slow, and only a skipped `mmap` or `setuid` needs it.
const RECONCILE_INTERVAL: Nanos = Nanos(5_000_000_000);

/// What must be done about skipped runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SkipRecovery {
    /// Only system calls were skipped, so `/proc` can tell what is missing.
    Mappings,
    /// A fork, exec or exit was skipped, so the probes' maps are wrong too.
    Tasks,
}

pub struct Losses {
    declarations: &'static [Declaration],
    /// The kernel's totals, as last read.
    counted: HashMap<Counter, u64>,
    /// A skip is counted before its fork or exit is complete, so each is looked into twice.
    task_recoveries_due: u8,
    /// The count of skipped calls that has been made up for, and when.
    reconciled: (u64, Nanos),
}

impl Losses {
    pub(super) fn new(declarations: &'static [Declaration]) -> Self {
        Self {
            declarations,
            counted: HashMap::new(),
            task_recoveries_due: 0,
            reconciled: (0, Nanos(0)),
        }
    }

    fn total(&self, counter: Counter) -> u64 {
        self.counted.get(&counter).copied().unwrap_or(0)
    }

    pub fn has_skipped_calls(&self) -> bool {
        self.total(Counter::SkippedCalls) > 0
    }

    /// Returns whether the total has grown.
    fn advance(&mut self, cx: &Context, counter: Counter, total: u64) -> bool {
        let known = self.counted.entry(counter).or_default();
        let new = total.saturating_sub(*known);
        *known += new;
        cx.store.counter(counter).lost.fetch_add(new, Relaxed);
        new > 0
    }

    fn take_where(&mut self, cx: &Context, chosen: impl Fn(Loss) -> bool) -> bool {
        let losses =
            self.declarations.iter().flat_map(|it| it.losses).filter(|(loss, _)| chosen(*loss));
        losses.fold(false, |any, &(loss, counter)| {
            any | self.advance(cx, counter, cx.kernel.losses(loss))
        })
    }

    /// True if lifecycle records have been lost since the last call.
    pub fn take_lifecycle(&mut self, cx: &Context) -> bool {
        self.take_where(cx, |loss| loss == Loss::RING_LIFECYCLE)
    }

    /// Takes the other losses, and adds the waits that did not fit in the ring to the summaries.
    pub fn take_others(&mut self, cx: &mut Context) {
        self.take_where(cx, |loss| loss != Loss::RING_LIFECYCLE);
        if self.total(Counter::RingEvents) > 0 {
            let epoch = cx.control().overflow_epoch;
            for overflow in cx.kernel.take_overflow(epoch) {
                let Some(instrument) = InstrumentId::of_class(overflow.class) else { continue };
                let stat = Stat::new(overflow.count, overflow.sum, overflow.extremes)
                    .with_blocked(overflow.count_blocked, overflow.blocked);
                // Light tracing does not see what a call returns.
                let bytes =
                    Some(overflow.bytes).filter(|&it| it > 0 || cx.control().traces_calls());
                cx.writer.record_totals(instrument, overflow.direction, &stat, bytes);
            }
        }
    }

    /// `is_periodic` is false for a client's request, which may come right after the last call.
    pub fn take_skips(
        &mut self,
        cx: &Context,
        now: Nanos,
        is_periodic: bool,
    ) -> Option<SkipRecovery> {
        let skipped = |role| {
            programs(self.declarations, role).map(|it| cx.kernel.skipped_runs(it)).sum::<u64>()
        };
        let (calls, lifecycle) =
            (Role::PER_EVENT.into_iter().map(skipped).sum(), skipped(Role::Lifecycle));
        self.advance(cx, Counter::SkippedCalls, calls);
        if self.advance(cx, Counter::SkippedLifecycle, lifecycle) {
            self.task_recoveries_due = 2;
        }
        let (reconciled, at) = self.reconciled;
        let recovery = if self.task_recoveries_due > 0 {
            self.task_recoveries_due -= u8::from(is_periodic);
            SkipRecovery::Tasks
        } else if reconciled < calls && now.since(at) >= RECONCILE_INTERVAL {
            SkipRecovery::Mappings
        } else {
            return None;
        };
        self.reconciled = (calls, now);
        Some(recovery)
    }
}
