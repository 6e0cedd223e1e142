//! Finds who had a CPU while a traced thread was waiting for it.
//!
//! Each CPU logs who runs on it, but only for a second after a traced thread has had to wait there.
//! So other processes' switches mostly cost nothing.
//!
//! Beyond a rate, and when only the scheduler is traced, times are rounded down to a tick. That samples who
//! runs at each tick: most runs and waits then have no length, and cost nothing either.

use aya_ebpf::{
    bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST},
    macros::map,
    maps::{HashMap, PerCpuArray},
};
use collector_common::{Contention, Loss, Nanos, Pid, QuickContention, mix};

use crate::{
    arch::store_fence,
    kernel::{Pointer, add, current_cpu, exchange, field, fresh, offset, opaque},
    maps::{borrow, control, lose, shared},
    task::Task,
    token_bucket::TokenBucket,
};

const LOGGING_TIME: Nanos = Nanos(1_000_000_000);
const LOG_LEN: u64 = 32;
/// Runs of one process that lie this close together share an entry.
const MERGED_WITHIN: Nanos = Nanos(1_000_000);
const MERGED_ENTRIES: u64 = 4;

/// About 1 ms, which drifts against the kernel's tick and programs' timers.
const TICK: u64 = 1 << 20;
type ExactWaits = TokenBucket<200, 1000>;

/// One or more runs of one process.
struct Entry {
    /// Its global pid, which tells apart even those that the agent cannot see.
    key: u32,
    pid: Pid,
    name: [u64; 2],
    start: Nanos,
    end: Nanos,
    on_cpu: Nanos,
    /// The gap before its last run, which is empty if there is only one.
    gap_start: Nanos,
    gap_end: Nanos,
}

impl Entry {
    /// The runs before the last are taken to be spread evenly.
    #[inline(always)]
    fn on_cpu_since(&self, from: Nanos) -> u64 {
        /// A share is in this many, so that nothing overflows.
        const PARTS: u64 = 1024;
        if from <= self.start {
            return self.on_cpu.0;
        }
        let earlier = self.on_cpu.since(self.end.since(self.gap_end)).0;
        let share = earlier * PARTS / self.gap_start.since(self.start).0.max(1);
        self.end.since(self.gap_end.max(from)).0 + self.gap_start.since(from).0 * share / PARTS
    }
}

#[repr(C)]
pub struct Log {
    /// Zero while nothing is logged.
    until: Nanos,
    last_switch: Nanos,
    /// The bits that times lose.
    rounding: u64,
    exact_waits: ExactWaits,
    newest: u64,
    /// A count of [`blame`]'s. In a map, the verifier does not follow each of its values.
    too_old: u64,
    entries: [Entry; LOG_LEN as usize],
}

#[map]
static RUN_LOG: PerCpuArray<Log> = PerCpuArray::with_max_entries(1, 0);

/// The agent empties it every second.
#[map]
static CONTENTION: HashMap<Contention, u64> = HashMap::with_max_entries(16_384, BPF_F_NO_PREALLOC);

#[inline(always)]
fn log() -> Option<&'static mut Log> {
    borrow(RUN_LOG.get_ptr_mut(0))
}

impl Log {
    #[inline(always)]
    fn round(&self, time: Nanos) -> Nanos {
        Nanos(time.0 & !self.rounding)
    }

    /// 0 is the newest.
    #[inline(always)]
    fn entry(&mut self, age: u64) -> &mut Entry {
        &mut self.entries[(opaque(self.newest.wrapping_sub(age)) % LOG_LEN) as usize]
    }

    /// A run goes on from one thread to another of its process.
    #[inline(always)]
    pub fn add_switch(&mut self, prev: Task, next: Task, now: Nanos) {
        let now = self.round(now);
        if now <= self.last_switch {
            return;
        }
        let key: u32 = prev.0.load(field!(task_pid));
        if key == 0 {
            self.last_switch = now;
        } else if key != next.0.load(field!(task_pid)) {
            self.add_run(prev, now);
        }
    }

    /// Logs the run of the current `task`'s process up to `now`.
    #[inline(always)]
    fn add_run(&mut self, task: Task, now: Nanos) {
        let start = core::mem::replace(&mut self.last_switch, now);
        if now > self.until {
            (self.until, self.rounding) = (Nanos(0), 0);
        }
        let key: u32 = task.0.load(field!(task_pid));
        if key == 0 {
            // The CPU was idle.
            return;
        }
        for age in 0..MERGED_ENTRIES {
            let entry = self.entry(age);
            if entry.key == key && (entry.end == start || now.since(entry.start) < MERGED_WITHIN) {
                if entry.end != start {
                    (entry.gap_start, entry.gap_end) = (entry.end, start);
                }
                (entry.end, entry.on_cpu) = (now, Nanos(entry.on_cpu.0 + now.since(start).0));
                return;
            }
        }
        self.add_entry(task, start, now);
    }

    #[inline(never)]
    fn add_entry(&mut self, task: Task, start: Nanos, end: Nanos) {
        self.newest = self.newest.wrapping_add(1);
        let entry = self.entry(0);
        (entry.start, entry.end, entry.on_cpu) = (start, end, end.since(start));
        (entry.gap_start, entry.gap_end) = (start, start);
        (entry.key, entry.pid) = (task.0.load(field!(task_pid)), task.pid());
        entry.name = process_name(task);
    }
}

#[inline(always)]
fn process_name(task: Task) -> [u64; 2] {
    let leader = Pointer(task.0.plain().word(offset!(task_leader)));
    [leader.word(offset!(task_comm)), leader.word(offset!(task_comm) + 8)]
}

#[inline(always)]
fn contention(waiter: Pid, contender: Task) -> Contention {
    let name = bytemuck::must_cast(process_name(contender));
    Contention { waiter, contender: contender.pid(), name }
}

/// This CPU's log, if it is being kept.
#[inline(always)]
pub fn active_log() -> Option<&'static mut Log> {
    log().filter(|log| log.until != Nanos(0))
}

#[inline(always)]
pub fn keep_logging(now: Nanos) {
    let Some(log) = log() else { return };
    if core::mem::replace(&mut log.until, Nanos(now.0 + LOGGING_TIME.0)) == Nanos(0) {
        // Of the past, only the run that is ending is known.
        let task = Task::current().0;
        let runtime = Nanos(task.load(field!(task_runtime)));
        log.last_switch = now.since(runtime.since(Nanos(task.load(field!(task_runtime_at_pick)))));
        log_run(now.0);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn log_run(now: u64) -> u32 {
    if let Some(log) = log() {
        log.add_run(Task::current(), Nanos(now));
    }
    0
}

/// A thread of `waiter` gets this CPU, after it has `waited` in the run queue.
#[inline(always)]
pub fn take_wait(waiter: Pid, now: Nanos, waited: Nanos) {
    let Some(log) = log() else { return };
    let (from, now) = (log.round(now.since(waited)), log.round(now));
    if from != now {
        blame(waiter.0, from.0, now.0);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn blame(waiter: u32, from: u64, now: u64) -> u32 {
    keep_logging(Nanos(now));
    let (Some(log), from) = (log(), Nanos(from)) else { return 0 };
    let is_exact = control().traces_calls() || log.exact_waits.take(Nanos(now));
    log.rounding = if is_exact { 0 } else { TICK - 1 };
    // Mostly the run that goes on began before the wait, and there is no other to look for.
    if log.last_switch <= from
        && let Some(total) = quick_total(contention(Pid(waiter), Task::current()))
    {
        add(total, Nanos(now).since(from).0);
        return 0;
    }
    if log.last_switch < Nanos(now) {
        log_run(now);
    }
    // An entry may have been extended after the next few were made.
    log.too_old = 0;
    for age in 0..LOG_LEN {
        if fresh(&log.entry(age).end) > from {
            blame_entry(waiter, age, from.0);
        } else if fresh(&log.too_old) >= MERGED_ENTRIES {
            break;
        } else {
            log.too_old = fresh(&log.too_old).wrapping_add(1);
        }
    }
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn blame_entry(waiter: u32, age: u64, from: u64) -> u32 {
    let Some(log) = log() else { return 0 };
    let entry = log.entry(age);
    let time = entry.on_cpu_since(Nanos(from));
    let name = bytemuck::must_cast(entry.name);
    let key = Contention { waiter: Pid(waiter), contender: entry.pid, name };
    if let Some(total) = quick_total(key).or_else(|| borrow(CONTENTION.get_ptr_mut(key))) {
        add(total, time);
        return 0;
    }
    let _ = CONTENTION.insert(key, 0, BPF_NOEXIST.into());
    match borrow(CONTENTION.get_ptr_mut(key)) {
        Some(total) => add(total, time),
        None => lose(Loss::CONTENDER),
    }
    0
}

/// `None` if another key has its place.
#[inline(always)]
fn quick_total(key: Contention) -> Option<&'static mut u64> {
    let words: [u64; 3] = bytemuck::must_cast(key);
    let [pids, name @ ..] = words;
    let index = mix(current_cpu().into(), pids) as u32 % QuickContention::COUNT;
    let quick = &mut shared().contention[index as usize];
    if fresh(&quick.key[0]) == QuickContention::FREE
        && exchange(&mut quick.key[0], QuickContention::FREE, QuickContention::CLAIMED)
    {
        (quick.key[1], quick.key[2], quick.total) = (name[0], name[1], 0);
        store_fence(&mut quick.total);
        quick.key[0] = pids;
    }
    let differs = (0..words.len()).fold(0, |bits, at| bits | fresh(&quick.key[at]) ^ words[at]);
    (differs == 0).then_some(&mut quick.total)
}
