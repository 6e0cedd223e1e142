//! Futex waits are typed, named, placed and timed.

use crate::harness::{Tables, kernel_release, newest_glibc, site, text};

const SYNCH_EVENTS: &str = "SELECT EVENT_NAME, OPERATION, SOURCE, OBJECT_INSTANCE_BEGIN, RESULT \
    FROM events_waits_history_long WHERE EVENT_NAME LIKE 'wait/synch/%'";

#[test]
fn twenty_forced_waits_are_counted_timed_and_placed() {
    let lab = lab!();
    let (output, tables) = lab.run(&[], &[&lab.compile("locks", &["-g"]), "hot 20", "cold 1000"]);
    let measured: f64 = text(&output.stdout).lines().next().unwrap().parse().unwrap();

    let name = "wait/synch/mutex/locks/hot_lock";
    assert_rows!(
        tables,
        "SELECT EVENT_NAME, SOURCE, COUNT_STAR FROM events_waits_summary_by_source WHERE EVENT_NAME LIKE '%/locks/%'",
        [[name, site("locks.c", "mutex"), 20]]
    );
    assert_eq!((tables.count(name), tables.count("%cold_lock"), tables.lost("%")), (20, 0, 0));
    let picos = tables.number(&format!(
        "SELECT SUM_TIMER_WAIT FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME = '{name}'"
    ));
    let ratio = picos as f64 / 1000.0 / measured;
    assert!((0.95..=1.0).contains(&ratio), "we report {ratio} of what the waiters measured");

    let line =
        text(&output.stderr).lines().find(|line| line.starts_with("  mutex hot_lock")).unwrap();
    assert!(line.contains(" 20 ") && line.ends_with(&site("locks.c", "mutex")), "{line}");
}

#[test]
fn every_kind_is_typed_with_its_objects_address() {
    let lab = lab!();
    let newer_calls = [
        ((5, 16), ("futex 1", "futex/locks/the_word", "wait", "waitv", "ok")),
        ((6, 7), ("futex 2", "futex/locks/the_word", "wait", "wait2", "ok")),
    ];
    for flags in [&["-g"][..], &["-g", "-O2", "-no-pie"], &["-g", "-static"]]
        .into_iter()
        .chain(newest_glibc())
    {
        let mut puppet = lab.start(&lab.compile("locks", flags));
        let agent = lab.attach(puppet.pid(), &[]);
        let mut cases = vec![
            ("heap", "mutex/pthread/anonymous", "lock", "mutex", "ok"),
            ("odd 0", "mutex/locks/odd_lock", "lock", "mutex", "ok"),
            ("odd 1", "mutex/locks/odd_lock", "lock", "mutex", "ok"),
            ("odd 2", "mutex/locks/odd_lock", "lock", "mutex", "ok"),
            ("rwlock 0", "rwlock/locks/the_rwlock", "read_lock", "reader", "ok"),
            ("rwlock 1", "rwlock/locks/the_rwlock", "write_lock", "writer", "ok"),
            ("rwlock 2", "rwlock/locks/the_rwlock", "write_lock", "writer", "ok"),
            // Twice, because a condition variable waits on its two words in turn.
            ("cond", "cond/locks/the_cond", "wait", "cond", "ok"),
            ("cond", "cond/locks/the_cond", "wait", "cond", "ok"),
            ("cond_timeout", "cond/locks/the_cond", "timed_wait", "timeout", "timeout"),
            ("sem", "sem/locks/the_sem", "wait", "sem", "ok"),
            ("barrier", "barrier/locks/the_barrier", "wait", "barrier", "ok"),
            ("futex 0", "futex/locks/the_word", "wait", "futex", "ok"),
        ];
        cases.extend(
            newer_calls
                .iter()
                .filter(|(since, _)| kernel_release() >= *since)
                .map(|(_, case)| *case),
        );
        for (step, name, operation, marker, result) in cases {
            agent.execute("TRUNCATE events_waits_history_long");
            let address = puppet.step(step);
            let (name, site) = (format!("wait/synch/{name}"), site("locks.c", marker));
            assert_rows!(agent, SYNCH_EVENTS, [[name, operation, site, address, result]]);
        }
        for (step, name) in [("join", "join/pthread/thread"), ("stdio", "mutex/libc/internal")] {
            agent.execute("TRUNCATE events_waits_history_long");
            puppet.step(step);
            let sql = format!("SELECT EVENT_NAME, SOURCE FROM ({SYNCH_EVENTS})");
            assert_rows!(agent, sql, [[format!("wait/synch/{name}"), site("locks.c", step)]]);
        }
        puppet.dismiss();
    }
}

#[test]
fn taking_the_mutex_back_after_a_condition_wait_is_contention() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("locks", &[]);
    let address = puppet.step("cond_then_mutex");
    assert_eq!(agent.count("wait/synch/cond/%"), 1);
    assert_rows!(
        agent,
        format!("{SYNCH_EVENTS} AND EVENT_NAME LIKE '%mutex%'"),
        [["wait/synch/mutex/locks/cond_lock", "lock", site("locks.c", "cond"), address, "ok"]]
    );
}

#[test]
fn retries_within_one_acquisition_are_one_event() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("locks", &[]);
    puppet.step("hold");
    puppet.step("tease 5");
    assert_eq!(agent.count("%hot_lock"), 0, "it has not ended");
    puppet.step("release");
    assert_rows!(
        agent,
        "SELECT TIMER_WAIT >= 50e9, RESULT FROM events_waits_history_long WHERE EVENT_NAME LIKE '%hot_lock'",
        [[1, "ok"]]
    );
}

#[test]
fn without_lines_a_site_is_a_function_and_without_symbols_a_module() {
    let lab = lab!();
    let first = |tables: &Tables<'_>| tables.rows(SYNCH_EVENTS)[0].clone();
    let (_, tables) = lab.run(&[], &[&lab.compile("locks", &[]), "hot 1"]);
    assert!(first(&tables)[2].as_str().unwrap().starts_with("take+0x"), "{}", first(&tables));

    let (_, tables) = lab.run(&[], &[&lab.compile("locks", &["-s"]), "hot 1"]);
    assert_eq!(first(&tables)[0], "wait/synch/mutex/pthread/anonymous");
    assert!(first(&tables)[2].as_str().unwrap().starts_with("locks+0x"), "{}", first(&tables));
}

#[test]
fn a_program_that_a_shell_starts_and_that_ends_at_once_keeps_its_names() {
    let lab = lab!();
    lab.compile("locks", &["-g"]);
    let (_, tables) = lab.run(&[], &["sh", "-c", "for i in 1 2 3 4 5; do ./locks sem; done"]);
    assert_rows!(
        tables,
        "SELECT EVENT_NAME, SOURCE, COUNT_STAR FROM events_waits_summary_by_source WHERE EVENT_NAME LIKE '%synch%'",
        [["wait/synch/sem/locks/the_sem", site("locks.c", "sem"), 5]]
    );
    assert_rows!(
        tables,
        "SELECT NAME, count(*) FROM processes GROUP BY 1",
        [["locks", 5], ["sh", 1]]
    );
}

#[test]
fn uprobes_count_every_call_exactly_once() {
    let lab = lab!();
    for flags in [&["-g"][..], &["-g", "-static"]].into_iter().chain(newest_glibc()) {
        let command =
            [&lab.compile("locks", flags), "cold 5000", "try_cold 70", "hot 3", "brawl 2000"];
        // On one CPU the agent may not run until the end.
        let (_, tables) = lab.run(&["--uprobes=mutex", "--set=ring_buffer_size=32M"], &command);
        assert_eq!(tables.lost("%"), 0);
        assert_eq!(
            (tables.count("%cold_lock"), tables.count("%hot_lock")),
            (5070, 2 * 3 + 4 * 2000)
        );
        let at = |marker| {
            let site = site("locks.c", marker);
            format!(
                "SELECT COUNT_STAR, MIN_TIMER_WAIT >= 20e9 FROM events_waits_summary_by_source WHERE SOURCE = '{site}'"
            )
        };
        assert_rows!(tables, at("cold"), [[5000, 0]]);
        assert_rows!(tables, at("mutex"), [[3, 1]]);
    }
}

#[test]
fn uprobes_attach_to_a_running_process_and_leave_it_whole() {
    let lab = lab!();
    let (mut puppet, mut agent) = lab.trace("locks", &["--uprobes", "mutex"]);
    let mut bystander = lab.start(&lab.path("locks"));
    bystander.step("cold 50");
    puppet.step("cold 123");
    assert_eq!(agent.count("%cold_lock"), 123);

    puppet.step("hold");
    assert_eq!(agent.count("%hot_lock"), 1, "the blocked call has not ended");
    puppet.step("release");
    assert_eq!(agent.count("%hot_lock"), 2);

    agent.process.0.kill().unwrap();
    agent.process.finish();
    puppet.step("brawl 1000");
    puppet.dismiss();
}
