//! Samples the frames of sleeps for Python's GIL, when only the scheduler is traced.
//!
//! A threaded server sleeps for the GIL after each system call, and reading the frames costs more than
//! all the rest of a sleep. So each CPU remembers the GIL's futexes, and beyond a rate it reads the
//! frames of a random few. Every sleep is still an event, with its time and its waker.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use collector_common::{
    Address, CallNumber, CallSiteId, ChainHash, Class, ClassSet, FutexCommand, FutexSleep,
    GIL_SKIPPED, GilState, Nanos, Op, Pid, Slot, State, UnwindRule, Wait, WaitFlags, Waiting,
    WakeFlags, WakeKind, mix,
};

use crate::{
    arch::{Regs, SYS_FUTEX, store_fence},
    cpu_ring, decode,
    kernel::{barrier, fresh},
    maps::{Global, borrow, control},
    sleep_cause, slot,
    task::Task,
    token_bucket::TokenBucket,
};

/// Python's switch interval, after which a sleep for the GIL times out. A lower `stack_threshold`
/// asks for the stacks of these sleeps.
const LONGEST_SLEEP: Nanos = Nanos(5_000_000);

const FUTEXES: u64 = 128;

struct Sampler {
    /// While it lasts, all frames are read.
    reads: TokenBucket<1000, 1000>,
    /// From a futex to a call site that sleeps on it.
    sites: [UnwindRule; FUTEXES as usize],
}

#[map]
static GIL_SAMPLER: PerCpuArray<Sampler> = PerCpuArray::with_max_entries(1, 0);

/// Until it is set, a wake-up need not look for a skipped sleep.
static HAS_SKIPPED: Global<u32> = Global::zeroed();

#[inline(always)]
pub fn has_skipped() -> bool {
    fresh(HAS_SKIPPED.get()) != 0
}

/// `None` unless every futex wait is one sleep, and is timed.
#[inline(always)]
fn sampler() -> Option<&'static mut Sampler> {
    let config = &control().config;
    let is_on = !control().traces_calls()
        && config.enabled.and(config.timed).contains(Class::ANY_SYNCH)
        && config.draining == ClassSet::EMPTY
        && config.stack_threshold >= LONGEST_SLEEP;
    if is_on { borrow(GIL_SAMPLER.get_ptr_mut(0)) } else { None }
}

#[inline(always)]
fn key(pid: Pid, ip: Address, word: Address) -> ChainHash {
    ChainHash::begin(pid, 0).then(ip).then(word)
}

impl Sampler {
    #[inline(always)]
    fn entry(&mut self, key: ChainHash) -> &mut UnwindRule {
        &mut self.sites[(key.0 % FUTEXES) as usize]
    }

    #[inline(always)]
    fn pick(&mut self, now: Nanos, seed: u32) -> GilState {
        let random = mix(seed.into(), now.0) >> u32::BITS;
        if self.reads.take(now) {
            GilState::READ
        } else if random.is_multiple_of(u64::from(GIL_SKIPPED) + 1) {
            GilState::SAMPLED
        } else {
            GilState::SKIPPED
        }
    }
}

/// Begins the current thread's wait, if that is for the GIL and its frames are skipped.
#[inline(always)]
pub fn begin_skipped(slot: &mut Slot, task: Task, regs: Regs, now: Nanos) -> bool {
    if slot.gil != GilState::UNUSED {
        try_begin(slot, task, regs, now);
        barrier();
    }
    slot.gil == GilState::SKIPPED
}

#[inline(always)]
fn try_begin(slot: &mut Slot, task: Task, regs: Regs, now: Nanos) -> Option<()> {
    let follows_timeout =
        core::mem::replace(&mut slot.gil, GilState::NOT_WAITING) == GilState::TIMED_OUT;
    let is_in_futex =
        regs.call_number() == SYS_FUTEX && sleep_cause::sleeps_in_call(task, regs, SYS_FUTEX);
    if follows_timeout || !is_in_futex {
        return None;
    }
    let (sampler, pid, word) = (sampler()?, task.pid(), Address(regs.arg(0)));
    let key = key(pid, regs.ip(), word);
    let site = Some(*sampler.entry(key)).filter(|it| it.is_for(key))?.call_site();
    slot.gil = sampler.pick(now, slot.accounting.version);
    if slot.gil != GilState::SKIPPED {
        return None;
    }
    let last = &slot.wait;
    // The last such wait is as it began, if it was pushed by [`end`].
    if !last.call_site.lacks_frames()
        || last.blocked != Nanos(0)
        || last.generation != control().config.generation
    {
        prepare(slot, task, regs);
    } else {
        slot::reuse(slot, regs);
    }
    let wait = &mut slot.wait;
    decode::futex_arguments(
        wait,
        FutexCommand::from_op(regs.arg(1)),
        word.0,
        regs.arg(2),
        regs.arg(3),
    );
    (wait.chain, wait.call_site, wait.start) = (wait.sequence, site.without_frames(), now);
    store_fence(&mut slot.wait.start.0);
    slot.waiting = Waiting::ASLEEP;
    Some(())
}

/// For a wake-up that overtakes its sleep. Amid skipped sleeps that one is nearly always for the GIL, and
/// it ends at once whatever it is for.
#[inline(always)]
pub fn would_skip(slot: &Slot, now: Nanos) -> bool {
    slot.gil != GilState::UNUSED
        && slot.accounting.state == State::RUNNING
        && sampler().is_some_and(|it| it.reads.is_empty(now))
}

#[inline(never)]
fn prepare(slot: &mut Slot, task: Task, regs: Regs) {
    if !has_skipped() {
        *HAS_SKIPPED.get() = 1;
    }
    slot::prepare(slot, task.pid(), task.tid(), regs, Class::FUTEX, Op::WAIT);
    decode::clear_lock_memory(&mut slot.wait);
    (slot.wait.call, slot.wait.flags) = (CallNumber(SYS_FUTEX as u16), WaitFlags::TIMED);
}

/// Call once the call site of any other sleep has been looked for.
#[inline(always)]
pub fn learn(slot: &mut Slot) {
    let Wait { call_site, class, .. } = slot.wait;
    if call_site != CallSiteId(0)
        && call_site.is_gil() != slot.gil.is_waiting()
        && class == Class::FUTEX
    {
        update_futex(slot);
    }
}

#[inline(never)]
fn update_futex(slot: &mut Slot) {
    let Some(sampler) = sampler() else { return };
    let wait = &slot.wait;
    let key = key(wait.pid, wait.registers.ip, wait.lock().word);
    let entry = sampler.entry(key);
    if slot.gil.is_waiting() {
        // An interpreter has ended, and another lock has its GIL's address.
        (slot.gil, *entry) = (GilState::NOT_WAITING, UnwindRule::EMPTY);
    } else {
        slot.gil = GilState::READ;
        // The agent adds up the skipped sleeps by this site, so it should not keep changing.
        if !entry.is_for(key) {
            *entry = UnwindRule::ending_at(key, wait.call_site).unwrap_or(UnwindRule::EMPTY);
        }
    }
}

/// Call as a sleep ends. True if its wait has been pushed.
#[inline(always)]
pub fn end(slot: &mut Slot, asleep: Nanos, now: Nanos, is_in_switch: bool) -> bool {
    let state = slot.gil;
    if !state.is_waiting() {
        return false;
    }
    let (wake, wait) = (&mut slot.wake, &slot.wait);
    let has_timed_out = wake.kind == WakeKind::TIMER;
    slot.gil = if has_timed_out { GilState::TIMED_OUT } else { GilState::NOT_WAITING };
    // A waker that came just before the sleep did not know of this state.
    wake.skipped = if state == GilState::SAMPLED { GIL_SKIPPED } else { 0 };
    if state != GilState::SKIPPED {
        return false;
    }
    wake.call_site = CallSiteId(0);
    wake.flags.set(WakeFlags::STACK_SENT, false);
    let pushed = FutexSleep::can_hold_wake(wake, wait.pid)
        && now.since(wait.start) < LONGEST_SLEEP
        && cpu_ring::push(is_in_switch, |it| it.fill(wait, wake, now, Nanos(asleep.0.max(1))));
    if pushed {
        slot.waiting = Waiting::NO;
    }
    pushed
}
