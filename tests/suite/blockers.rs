//! Who blocks whom, deadlocks, and the process that hung before the agent came.

use crate::harness::site;

const WAITS: &str =
    "WAITING_THREAD_OS_ID, BLOCKING_THREAD_OS_ID, EVENT_NAME, SOURCE, TIMER_ELAPSED IS NULL";

fn at(marker: &str) -> String {
    site("tangle.c", marker)
}

#[test]
fn a_deadlock_from_before_the_attach_is_named_at_once() {
    let lab = lab!();
    for flags in [&["-g"][..], &["-g", "-static"]] {
        let mut puppet = lab.start(&lab.compile("tangle", flags));
        puppet.step("cycle 2");
        let [first, second] = ["id 0", "id 1"].map(|step| puppet.step(step));
        let agent = lab.attach(puppet.pid(), &[]);
        assert_rows!(
            agent,
            format!("SELECT DEADLOCK_ID, {WAITS} FROM deadlocks ORDER BY EVENT_NAME DESC"),
            [
                [1, first, second, "wait/synch/mutex/tangle/lock_b", at("first"), 1],
                [1, second, first, "wait/synch/mutex/tangle/lock_a", at("second"), 1]
            ]
        );
        let report = agent.print(&["report"]);
        let opening: Vec<_> =
            report.lines().skip_while(|it| !it.starts_with("DEADLOCK")).take(5).collect();
        assert!(report.contains("\n1. 2 threads have been deadlocked for "), "{report}");
        assert_eq!(
            opening,
            [
                "DEADLOCK of 2 threads".to_owned(),
                format!("  ╭─▶ tangle (thread {first})"),
                format!("  │     waits for mutex lock_b at {}, held by {second}", at("first")),
                format!("  │   tangle (thread {second})"),
                format!("  ╰──── waits for mutex lock_a at {}, held by {first}", at("second")),
            ]
        );
        assert_rows!(
            agent,
            format!(
                "SELECT EVENT_NAME, OPERATION, TIMER_START FROM events_waits_current WHERE THREAD_OS_ID = {}",
                puppet.pid()
            ),
            [["wait/io/pipe/os/pipe", "read", null]]
        );
    }
}

#[test]
fn a_cycle_of_three_through_an_rwlock_is_found() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("tangle", &[]);
    puppet.step("cycle 3");
    let [first, second, third] = ["id 0", "id 1", "id 2"].map(|step| puppet.step(step));
    assert_rows!(
        agent,
        format!("SELECT {WAITS} FROM deadlocks ORDER BY WAITING_THREAD_ID"),
        [
            [first, second, "wait/synch/mutex/tangle/lock_b", at("first"), 0],
            [second, third, "wait/synch/rwlock/tangle/lock_c", at("reader"), 0],
            [third, first, "wait/synch/mutex/tangle/lock_a", at("third"), 0]
        ]
    );
}

#[test]
fn a_long_plain_wait_has_a_blocker_and_is_no_deadlock() {
    let lab = lab!();
    let (mut puppet, early) = lab.trace("tangle", &[]);
    puppet.step("queue");
    let ([locker, joiner, filer], main) =
        (["id 0", "id 1", "id 2"].map(|step| puppet.step(step)), puppet.pid());
    let late = lab.attach(main, &[]);
    // Only the agent that saw the file being locked knows which thread did it.
    for (agent, old, file_holder) in [(&early, 0, Some(main)), (&late, 1, None)] {
        assert_rows!(
            agent,
            format!("SELECT {WAITS} FROM lock_waits ORDER BY WAITING_THREAD_ID"),
            [
                [locker, main, "wait/synch/mutex/tangle/registry", at("registry"), old],
                [joiner, locker, "wait/synch/join/pthread/thread", at("join"), old],
                [filer, file_holder, "wait/lock/file/os/flock", at("file"), old]
            ]
        );
        assert_rows!(agent, "SELECT * FROM deadlocks", []);
        assert!(!agent.print(&["report"]).contains("DEADLOCK"));
    }
}

#[test]
fn owners_are_found_in_another_pid_namespace() {
    let lab = lab!("unshare");
    let program = lab.compile("tangle", &["-g"]);
    let mut puppet = lab.start_within(lab.command("unshare").args([
        "--pid",
        "--mount-proc",
        "--kill-child",
        &program,
    ]));
    let agent = lab.attach(puppet.child(), &[]);
    puppet.tell("queue");
    assert_rows!(
        agent,
        "SELECT WAITING_THREAD_ID, BLOCKING_THREAD_ID FROM lock_waits ORDER BY 1",
        [[2, 1], [3, 2], [4, 1]]
    );
}

#[test]
fn a_finished_wait_names_the_owner_or_the_thread_that_ended_it() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("locks", &[]);
    for step in ["hot 1", "rwlock 0", "rwlock 1", "sem", "cond", "barrier", "futex", "stdio"] {
        puppet.step(step);
    }
    let blockers = "SELECT BLOCKING_THREAD_ID, count(*) FROM events_waits_history_long WHERE EVENT_NAME LIKE 'wait/synch/%' GROUP BY 1";
    assert_rows!(agent, blockers, [[1, 8]]);

    agent.execute("TRUNCATE events_waits_history_long");
    puppet.step("cond_timeout");
    puppet.step("join");
    assert_rows!(agent, blockers, [[null, 1], [10, 1]]);
    assert_rows!(
        agent,
        "SELECT event, total, source FROM sys.locks_by_latency LIMIT 1",
        [["wait/synch/mutex/locks/hot_lock", 1, site("locks.c", "mutex")]]
    );
}

#[test]
fn an_io_uring_worker_is_not_taken_for_a_blocked_thread() {
    let lab = lab!();
    let mut puppet = lab.start(&lab.compile("io", &[]));
    if puppet.step("uring_worker") != 0 {
        return eprintln!("this kernel allows no io_uring");
    }
    let agent = lab.attach(puppet.pid(), &[]);
    assert_rows!(agent, "SELECT count(*) FROM threads WHERE THREAD_NAME LIKE 'iou-wrk%'", [[1]]);
    assert_rows!(agent, "SELECT THREAD_OS_ID FROM events_waits_current", [[puppet.pid()]]);
}
