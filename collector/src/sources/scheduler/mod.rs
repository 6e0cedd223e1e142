//! The source of each thread's time on a CPU, in the run queue, throttled, blocked and idle.
//!
//! Hooks: `sched_switch`, `sched_waking` and `page_fault_user`. The probes keep the sums in the
//! threads' slots, which are read when a client asks or a thread ends. Output: the `time_summary_`
//! tables and `cpu_contenders`. The sleeps themselves go to the lock and system-call sources.

mod ledger;

use collector_common::{
    CallSiteId, Class, ClassSet, DEEP_STACK, Loss, Nanos, Pid, SleepFlags, Slot, State,
    ThreadTimes, Tid,
};
use hashbrown::{HashMap, HashSet};

use self::ledger::{Correction, Ledger};
pub use self::ledger::{FirstSleep, Remainder};
use crate::{
    component::{Annotator, Context, Declaration, Role, TaskChange, TaskListener},
    event::{Wait, WaitEvent},
    process::Origin,
    store::{Counter, CpuQuota},
    text,
};

pub const DECLARATION: Declaration = Declaration {
    programs: &[
        ("sched_waking", Role::Scheduler),
        ("sched_switch", Role::Scheduler),
        ("page_fault_user", Role::WhileEnabled),
    ],
    instruments: ClassSet::of(&[Class::FAULT, Class::STOPPED, Class::OTHER_CALL]),
    losses: &[(Loss::FINAL_TIMES, Counter::FinalTimes), (Loss::CONTENDER, Counter::Contenders)],
};

#[derive(Default)]
pub struct Scheduler {
    ledgers: HashMap<Tid, Ledger>,
    /// The threads that were last read from their slots, and may yet leave final times. Each has
    /// the start of its count, and the time of that reading.
    closed: HashMap<Tid, (Nanos, Nanos)>,
    /// See [`Ledger::correction`], to which it is added at the next reading.
    corrections: HashMap<Tid, Correction>,
    /// The first sleeps that have ended since this was last emptied.
    pub remainders: Vec<Remainder>,
    /// Of the processes that have been throttled. They are kept after a process has ended.
    pub quotas: HashMap<Pid, CpuQuota>,
}

fn reading(pid: Pid, tid: Tid, slot: &Slot, now: Nanos) -> ThreadTimes {
    let (started, times) = (slot.accounting.started, slot.accounting.until(now));
    ThreadTimes { pid, tid, started, until: now, times, ..ThreadTimes::default() }
}

impl Scheduler {
    fn ledger(&mut self, tid: Tid, started: Nanos) -> &mut Ledger {
        let ledger = self.ledgers.entry(tid).or_insert_with(|| Ledger::new(started));
        if ledger.started != started {
            *ledger = Ledger::new(started);
        }
        ledger.correction.add(self.corrections.remove(&tid).unwrap_or_default());
        ledger
    }

    /// Reads the quota of a thread that has been throttled, while its process still runs.
    pub fn look_for_quota(&mut self, cx: &Context, pid: Pid, tid: Tid) {
        const MOST: usize = 4096;
        let was_throttled = |slot: Slot| slot.accounting.times.of(State::THROTTLED) > Nanos(0);
        if !self.quotas.contains_key(&pid) && cx.kernel.slot(tid).is_some_and(was_throttled) {
            if self.quotas.len() >= MOST {
                self.quotas.clear();
            }
            let quota = cx.proc.cpu_quota(pid).map(|(cgroup, cpus)| CpuQuota { cgroup, cpus });
            self.quotas.extend(quota.map(|quota| (pid, quota)));
        }
    }

    /// Until the probes know its call site, a futex wait is blocked to them, and a poll idle.
    /// True if this one needed a correction.
    #[inline]
    pub fn follow_wait(&mut self, wait: &Wait<'_>, origin: &Origin) -> bool {
        let (was_idle, is_idle) = (wait.is_counted_idle, origin.is_idle_in(wait.class));
        let is_wrong = was_idle != is_idle && (was_idle || wait.class == Class::FUTEX);
        if is_wrong {
            self.corrections.entry(wait.tid).or_default().add(Correction::of(
                was_idle,
                is_idle,
                wait.blocked,
            ));
        }
        is_wrong
    }

    /// The times of a thread that is awake, from the ring.
    pub fn take(&mut self, cx: &mut Context, times: &ThreadTimes) {
        let is_current = self.ledgers.get(&times.tid).is_none_or(|it| it.started <= times.started);
        if !cx.writer.tasks().has_thread(times.tid) {
            if times.is_last != 0 {
                self.take_unknown(cx, times);
            }
        } else if is_current {
            self.settle(cx, times);
            self.ledger(times.tid, times.started).is_complete = times.is_last != 0;
        }
    }

    /// The last times of a thread that is not on record, or no longer.
    fn take_unknown(&mut self, cx: &mut Context, times: &ThreadTimes) {
        if self.closed.remove(&times.tid).is_none_or(|(started, _)| started != times.started) {
            Ledger::new(times.started).credit(&mut cx.writer, times, Correction::default());
        }
    }

    fn settle(&mut self, cx: &mut Context, times: &ThreadTimes) {
        let (threshold, ledger) =
            (cx.config().stack_threshold, self.ledger(times.tid, times.started));
        ledger.credit(&mut cx.writer, times, Correction::default());
        let remainder = ledger.end_first_sleep(&mut cx.writer, times, threshold);
        self.remainders.extend(remainder);
    }

    /// The start of the thread's count, if it is in a first sleep that has not been looked into.
    pub fn unexamined_sleep(&self, cx: &Context, tid: Tid) -> Option<Nanos> {
        let slot = cx.kernel.slot(tid).filter(|slot| cx.is_counted(slot))?;
        let (started, ledger) = (slot.accounting.started, self.ledgers.get(&tid));
        let is_known = ledger.is_some_and(|it| it.started == started && it.first_sleep.is_some());
        (slot.accounting.state == State::FIRST_SLEEP && !is_known).then_some(started)
    }

    pub fn set_first_sleep(&mut self, tid: Tid, started: Nanos, sleep: FirstSleep) {
        self.ledger(tid, started).first_sleep = Some(Box::new(sleep));
    }

    /// Brings the times of every live thread up to now.
    pub fn update(&mut self, cx: &mut Context, annotator: &mut impl Annotator) {
        let mut refreshed = HashSet::new();
        for (pid, tid) in cx.writer.tasks().live_threads() {
            let Some(slot) = cx.slot(tid).filter(|slot| cx.is_counted(slot)) else { continue };
            let times = reading(pid, tid, &slot, cx.kernel.now());
            let ledger = self.ledger(tid, times.started);
            let correction = correction_of_current_wait(cx, annotator, ledger, &slot, times.until);
            ledger.credit(&mut cx.writer, &times, correction.unwrap_or_default());
            if slot.accounting.state != State::FIRST_SLEEP {
                let threshold = cx.config().stack_threshold;
                let remainder = ledger.end_first_sleep(&mut cx.writer, &times, threshold);
                self.remainders.extend(remainder);
            }
            if times.times.of(State::THROTTLED) > Nanos(0) && refreshed.insert(pid) {
                // It may have been changed.
                self.quotas.remove(&pid);
                self.look_for_quota(cx, pid, tid);
            }
        }
    }

    /// Counts those of the `ended` threads whose start and end the ring has both lost. Call with
    /// the ring drained since they were listed.
    pub fn sweep(&mut self, cx: &mut Context, ended: &[Tid], now: Nanos) {
        /// Far longer than a thread takes to exit.
        const KEPT: Nanos = Nanos(10_000_000_000);
        for &tid in ended {
            if !cx.writer.tasks().has_thread(tid)
                && let Some(times) = cx.kernel.take_final_times(tid)
            {
                self.take_unknown(cx, &times);
            }
        }
        self.closed.retain(|_, &mut (_, at)| now.since(at) < KEPT);
    }

    fn end_thread(&mut self, cx: &mut Context, tid: Tid) {
        if self.ledgers.get(&tid).is_some_and(|it| it.is_complete) {
            self.ledgers.remove(&tid);
            return;
        }
        // The slot first, since the probes leave the final times before they remove it.
        let slot = cx.slot(tid).filter(|slot| cx.is_counted(slot));
        let last = cx.kernel.take_final_times(tid).or_else(|| {
            let times = reading(cx.writer.tasks().process_of(tid)?, tid, &slot?, cx.kernel.now());
            self.closed.insert(tid, (times.started, times.until));
            Some(times)
        });
        let own = self.ledgers.get(&tid).map(|it| it.started);
        // Another start is that of another thread with this id, unless the count began anew.
        let is_own = |last: &ThreadTimes| {
            own.is_none_or(|it| it == last.started || it < cx.control().accounting_since)
        };
        if let Some(last) = last.filter(is_own) {
            self.settle(cx, &last);
        }
        self.ledgers.remove(&tid);
    }
}

/// For a wait in progress whose call site the probes did not know.
fn correction_of_current_wait(
    cx: &mut Context,
    annotator: &mut impl Annotator,
    ledger: &mut Ledger,
    slot: &Slot,
    now: Nanos,
) -> Option<Correction> {
    let wait = cx.wait_in(slot, now).filter(|it| it.call_site == CallSiteId(0))?;
    let was_idle = wait.sleep.contains(SleepFlags::IDLE);
    if was_idle { annotator.has_runtime(wait.pid) } else { wait.class == Class::FUTEX }
        .then_some(())?;
    if ledger.current.is_none_or(|(sequence, _)| sequence != wait.sequence) {
        let stack = cx.stack_of(&wait, DEEP_STACK)?;
        let event = WaitEvent::in_progress(wait, now, &stack, false, Default::default());
        ledger.current = Some((
            wait.sequence,
            annotator.call_site(cx, event.wait()).origin.is_idle_in(wait.class),
        ));
    }
    Some(Correction::of(was_idle, ledger.current?.1, wait.blocked))
}

pub fn take_contention(cx: &mut Context) {
    for (key, time) in cx.kernel.take_contention() {
        let name = text::from_c_string(&key.name);
        cx.writer.record_contention(key.waiter, key.contender, &name, time);
    }
}

impl TaskListener for Scheduler {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange) {
        if let TaskChange::ThreadEnding { tid, runs_on: false } = change {
            self.end_thread(cx, tid);
            self.corrections.remove(&tid);
        }
    }
}
