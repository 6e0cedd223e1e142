//! Retries within one acquisition, and holds.

use std::ops::Range;

use collector_common::{
    Address, Class, ClassSet, FutexCommand, Op, Slot, Wait, WaitFlags, Wake, WakeKind,
};

use super::{MAIN, Replay, WORKER, sleep, wait};

const MUTEX: Address = Address(0x1000);
const HOLDS: &str = "SELECT COUNT_HOLD, SUM_TIMER_HOLD DIV 1000 FROM events_waits_summary_by_instance \
    WHERE EVENT_NAME LIKE '%mutex%'";

fn with_uprobes() -> Replay {
    let (replay, families) = (Replay::new(), ClassSet::of(&[Class::MUTEX, Class::COND]));
    replay.agent.caught_up().0.set_families(families, families);
    replay
}

/// What a uprobe sends.
fn call(op: Op, at: u64, chain: u32) -> Wait {
    let mut call = Wait { chain, ..wait(MAIN, Class::MUTEX, op, at..at) };
    call.lock_mut().lock = MUTEX;
    call.flags.set(WaitFlags::RELEASE, op == Op::UNLOCK);
    call
}

/// A futex wait within the lock call `chain`.
fn retry(times: Range<u64>, chain: u32) -> Wait {
    let mut retry = Wait {
        chain,
        futex: FutexCommand::WAIT,
        wake: Wake { kind: WakeKind::THREAD, pid: super::PID, tid: WORKER, ..Wake::default() },
        ..wait(MAIN, Class::MUTEX, Op::LOCK, times)
    };
    (retry.lock_mut().word, retry.lock_mut().lock) = (MUTEX, MUTEX);
    retry.flags |= WaitFlags::COUNTED;
    retry
}

#[test]
fn the_futex_waits_of_one_lock_call_are_one_event() {
    let replay = with_uprobes();
    for record in [
        call(Op::LOCK, 10, 1),
        retry(11..20, 1),
        retry(21..50, 1),
        call(Op::LOCK, 60, 4),
        sleep(MAIN, 70..71),
    ] {
        replay.push(record);
    }
    assert_eq!(
        replay.rows("SELECT OPERATION, TIMER_WAIT DIV 1000, BLOCKING_THREAD_ID FROM events_waits_history_long"),
        ["lock 40 2", "lock 0 NULL", "idle 1 NULL"]
    );
}

#[test]
fn a_query_between_two_tries_counts_nothing_twice() {
    let replay = with_uprobes();
    [call(Op::LOCK, 10, 1), retry(11..20, 1)].into_iter().for_each(|it| replay.push(it));
    assert_eq!(replay.totals(), ["wait/synch/mutex/pthread/anonymous 1 10"]);
    replay.push(retry(20..50, 1));
    assert_eq!(replay.totals(), ["wait/synch/mutex/pthread/anonymous 1 40"]);
}

#[test]
fn an_acquisition_is_in_progress_from_its_first_try() {
    let replay = with_uprobes();
    [call(Op::LOCK, 10, 1), retry(11..20, 1)].into_iter().for_each(|it| replay.push(it));
    let wait = Wait { generation: replay.kernel.state().control.calls_since, ..retry(21..21, 1) };
    let slot =
        Slot { wait, waiting: collector_common::Waiting::IN_CALL, ..bytemuck::Zeroable::zeroed() };
    replay.kernel.state().slots.insert(MAIN, slot);
    replay.kernel.state().now.0 = 100;
    assert_eq!(replay.rows("SELECT TIMER_ELAPSED DIV 1000 FROM lock_waits"), ["90"]);
    assert!(replay.totals().is_empty());
}

#[test]
fn a_hold_runs_from_the_last_wake_up_to_the_unlock() {
    let replay = with_uprobes();
    [call(Op::LOCK, 10, 1), retry(11..50, 1), call(Op::UNLOCK, 57, 3)]
        .into_iter()
        .for_each(|it| replay.push(it));
    assert_eq!(replay.rows(HOLDS), ["1 7"]);
}

#[test]
fn a_condition_wait_splits_the_hold_of_its_mutex() {
    let replay = with_uprobes();
    let mut cond = Wait { class: Class::COND, ..call(Op::WAIT, 15, 2) };
    (cond.lock_mut().lock, cond.lock_mut().cond_mutex) = (Address(0x2000), MUTEX);
    let mut asleep = Wait { class: Class::COND, op: Op::WAIT, ..retry(16..100, 2) };
    asleep.lock_mut().lock = Address(0x2000);
    [call(Op::LOCK, 10, 1), cond, asleep, call(Op::UNLOCK, 103, 4)]
        .into_iter()
        .for_each(|it| replay.push(it));
    assert_eq!(replay.rows(HOLDS), ["2 8"]);
}

#[test]
fn a_hold_whose_unlock_may_have_been_lost_is_dropped() {
    let replay = with_uprobes();
    replay.push(call(Op::LOCK, 10, 1));
    for record in [call(Op::LOCK, 500, 3), call(Op::UNLOCK, 502, 4)] {
        replay.push(Wait { dropped: 1, ..record });
    }
    assert_eq!(replay.rows(HOLDS), ["1 2"]);
}
