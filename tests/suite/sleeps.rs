//! No sleep is unseen, with the system-call tracepoints or without them.

use std::{fs, os::unix::fs::symlink};

use nix::{
    libc::{SYS_clock_nanosleep, SYS_restart_syscall},
    sys::signal::Signal,
};

use crate::harness::{MODES, Running, eventually, site, source, succeed, workspace};

const SHORTEST: i64 = 30_000_000_000;

/// A step, its instrument, and a pattern for its object's name.
#[rustfmt::skip]
const CALLS: &[(&str, &str, &str)] = &[
    ("in_read", "wait/io/pipe/os/pipe", "pipe:%"),
    ("in_write", "wait/io/pipe/os/pipe", "pipe:%"),
    ("in_vmsplice", "wait/kernel/os/vmsplice", "pipe:%"),
    ("in_eventfd", "wait/io/pipe/os/eventfd", "%eventfd%"),
    ("in_recv", "wait/io/socket/os/unix", "%"),
    ("in_accept", "wait/io/socket/os/unix", "%door"),
    ("in_open", "wait/io/%", "/%/fifo"),
    ("in_poll", "wait/idle/poll", ""),
    ("in_select", "wait/idle/poll", ""),
    ("in_epoll", "wait/idle/poll", ""),
    ("in_nanosleep", "wait/idle/sleep", ""),
    ("in_sigwait", "wait/idle/sleep", ""),
    ("in_wait", "wait/idle/child", ""),
    ("in_flock", "wait/lock/file/os/flock", "/%/locked"),
    ("in_fcntl", "wait/lock/file/os/fcntl", "/%/ranged"),
    ("in_semop", "wait/ipc/os/semaphore", "semid:%"),
    ("in_msgrcv", "wait/ipc/os/message", "msqid:%"),
    ("in_mq_receive", "wait/ipc/os/message", "%sleeps-%"),
    ("in_mutex", "wait/synch/mutex/sleeps/the_mutex", ""),
    ("in_cond", "wait/synch/cond/sleeps/the_cond", ""),
    ("in_sem", "wait/synch/sem/sleeps/the_sem", ""),
    ("in_join", "wait/synch/join/pthread/thread", ""),
    ("in_clone", "wait/kernel/os/clone", ""),
];

#[test]
fn each_call_that_sleeps_shows_with_its_time_its_line_and_its_object() {
    for mode in MODES {
        let lab = lab!("cc");
        let (mut puppet, agent) = lab.trace("sleeps", mode);
        for (step, instrument, object) in CALLS {
            let (took, line) = (1000 * puppet.step(step), site("sleeps.c", step));
            let from = format!(
                "FROM events_waits_history_long WHERE SOURCE = '{line}' AND THREAD_OS_ID = PID AND TIMER_BLOCKED >= {SHORTEST}"
            );
            let fits = format!(
                "SELECT EVENT_NAME LIKE '{instrument}', ifnull(OBJECT_NAME, '') LIKE '{object}', \
                 TIMER_BLOCKED <= TIMER_WAIT, TIMER_WAIT <= {took}, KERNEL_FUNCTION IS NOT NULL {from}"
            );
            let last = "SELECT * FROM events_waits_history WHERE THREAD_OS_ID = PID";
            let expected = serde_json::json!([[1, 1, 1, 1, 1]]);
            assert_eq!(agent.rows(&fits), expected, "{step} {mode:?}\n{}", agent.execute(last));
        }
        assert_eq!(agent.lost("%"), 0);
    }
}

#[test]
fn light_tracing_knows_no_bytes_or_results_and_sees_no_call_that_does_not_sleep() {
    let lab = lab!("cc");
    let (mut puppet, agent) = lab.trace("sleeps", &["--light"]);
    puppet.step("in_recv");
    assert_rows!(agent, "SELECT DISTINCT PROBE FROM setup_probes", [["SCHEDULER"]]);
    assert_rows!(
        agent,
        "SELECT OPERATION, NUMBER_OF_BYTES, RESULT FROM events_waits_history_long WHERE EVENT_NAME LIKE '%/unix'",
        [["recvfrom", null, null]]
    );
    assert_rows!(
        agent,
        "SELECT COUNT_READ, SUM_NUMBER_OF_BYTES_READ, COUNT_WRITE FROM socket_summary_by_instance",
        [[1, null, 0]]
    );
}

#[test]
fn short_sleeps_keep_their_order_across_cpus_and_when_a_cpus_ring_is_full() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("turns", &["--light", "--set=ring_buffer_size=512K"]);
    // Only sleeps at a known call site take the CPUs' rings.
    puppet.step("take_turns 100");
    let known = agent.number("SELECT max(THREAD_ID) FROM events_waits_history_long");
    let mut sleeps = puppet.step("take_turns 1000");
    agent.while_stopped(|| sleeps += puppet.step("take_turns 1200"));
    let events = format!(
        "(SELECT *, lag(TIMER_END) OVER (PARTITION BY THREAD_ID ORDER BY EVENT_ID) AS LAST_END \
          FROM events_waits_history_long WHERE THREAD_ID > {known}) AS events"
    );
    // A thread may sleep again as it ends.
    let counted = agent.number(&format!("SELECT count(*) FROM {events}"));
    assert!((sleeps..sleeps + 12).contains(&counted), "{counted} of {sleeps}");
    assert_rows!(agent, format!("SELECT sum(TIMER_START < LAST_END) FROM {events}"), [[0]]);
    assert_eq!(agent.lost("%"), 0);
}

#[test]
fn major_faults_have_their_file_and_their_line() {
    for mode in MODES {
        let lab = lab!("cc");
        // The scratch directory may be in memory.
        let file = workspace().join("collector/ebpf/probes-x86_64.o").canonicalize().unwrap();
        succeed(lab.command("sync").arg(&file));
        symlink(&file, lab.path("mapped")).unwrap();
        let (mut puppet, agent) = lab.trace("sleeps", mode);
        // An emulated disk can answer before the thread has slept.
        let (mut slept, mut opens) = (0, 0);
        eventually("a fault sleeps", || {
            slept += puppet.step("faults 64");
            opens += 1;
            slept > 0
        });
        assert_rows!(
            agent,
            format!(
                "SELECT OBJECT_NAME, count(*), min(TIMER_BLOCKED) > 0 FROM events_waits_history_long \
                 WHERE EVENT_NAME = 'wait/memory/os/fault' AND SOURCE = '{}' GROUP BY 1",
                site("sleeps.c", "fault")
            ),
            [[file, slept, 1]]
        );
        let as_io = "SELECT COUNT_STAR FROM file_summary_by_instance WHERE FILE_NAME LIKE '%probes-x86_64.o'";
        assert!(agent.rows(as_io)[0][0].as_i64().unwrap_or(0) <= opens, "a fault is no file I/O");
    }
}

#[test]
fn a_library_that_comes_late_has_its_lines() {
    for mode in MODES {
        let lab = lab!("cc");
        let flags = ["-g", "-O1", "-shared", "-fPIC", "-o", "late.so"];
        lab.build(lab.command("cc").args(flags).arg(source("late.c")), "late.so");
        let (mut puppet, agent) = lab.trace("sleeps", mode);
        puppet.step("in_library");
        assert_rows!(
            agent,
            "SELECT SOURCE, COUNT_BLOCKED FROM events_waits_summary_by_source WHERE EVENT_NAME = 'wait/idle/sleep'",
            [[site("late.c", "slow"), 1]]
        );
    }
}

fn stop(process: &Running) {
    process.signal(Signal::SIGSTOP);
    eventually("it stops", || process.of_threads("stat").iter().all(|it| it.contains(") T ")));
}

const CURRENT: &str = "SELECT EVENT_NAME FROM events_waits_current WHERE END_EVENT_ID IS NULL";

#[test]
fn a_stopped_thread_is_blocked_and_a_call_that_it_resumes_keeps_its_kind() {
    for mode in MODES {
        let lab = lab!();
        // After a stop the kernel resumes its sleep as `restart_syscall`.
        let process = Running(lab.command("sleep").arg("600").spawn().unwrap());
        let is_in = |call| process.of_threads("syscall").concat().starts_with(&format!("{call} "));
        eventually("it sleeps", || is_in(SYS_clock_nanosleep));
        stop(&process);
        let agent = lab.attach(process.0.id(), mode);
        assert_rows!(agent, CURRENT, [["wait/kernel/os/stopped"]]);
        for _ in 0..2 {
            process.signal(Signal::SIGCONT);
            eventually("it sleeps on", || is_in(SYS_restart_syscall));
            assert_rows!(agent, CURRENT, [["wait/idle/sleep"]]);
            assert_rows!(lab.attach(process.0.id(), mode), CURRENT, [["wait/idle/sleep"]]);
            stop(&process);
            assert_rows!(agent, CURRENT, [["wait/kernel/os/stopped"]]);
        }
        // The first stop began before the attach, so it adds time and no count.
        assert_rows!(
            agent,
            "SELECT COUNT_STAR, SUM_TIMER_WAIT > MAX_TIMER_WAIT, SUM_TIMER_BLOCKED <= (SELECT SUM_TIMER_BLOCKED FROM time_summary_global) \
             FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME LIKE '%stopped'",
            [[1, 1, 1]]
        );
    }
}

#[test]
fn io_uring_requests_are_timed_by_their_files() {
    for mode in MODES {
        let lab = lab!("cc");
        let (mut puppet, agent) = lab.trace("sleeps", mode);
        let took = 1000 * puppet.step("requests");
        if took < 0 || crate::harness::kernel_release() < (6, 1) {
            return crate::harness::announce("SKIPPED io_uring: this kernel has none to trace");
        }
        assert_eq!(fs::metadata(lab.path("ringed")).unwrap().len(), 4096);
        assert_rows!(
            agent,
            format!(
                "SELECT OBJECT_TYPE, COUNT_WRITE, SUM_NUMBER_OF_BYTES_WRITE, COUNT_SYNC, COUNT_READ, SUM_NUMBER_OF_BYTES_READ, \
                 SUM_TIMER_READ BETWEEN {SHORTEST} AND {took} FROM io_uring_summary_by_instance ORDER BY 1"
            ),
            [["FILE", 1, 4096, 1, 0, 0, 0], ["PIPE", 0, 0, 0, 1, 8, 1]]
        );
    }
}
