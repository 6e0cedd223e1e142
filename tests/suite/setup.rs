//! Switching instruments, consumers and timers.

use crate::harness::{refuses, text};

#[test]
fn disabling_at_the_start_records_nothing() {
    let lab = lab!();
    let (_, tables) = lab.run(&["--disable", "wait/io/%"], &[&lab.compile("locks", &[]), "hot 2"]);
    assert_eq!((tables.count("wait/io/%"), tables.count("%hot_lock")), (0, 2));
    assert_rows!(tables, "SELECT * FROM file_instances", []);
}

#[test]
fn setup_and_update_act_at_once_and_freeze_the_counts() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &[]);
    let mut count_after_writes = || {
        puppet.step("writes 10");
        agent.count("%/device")
    };
    assert_eq!(count_after_writes(), 11);
    assert_eq!(
        agent.print(&[
            "setup",
            "--disable",
            "WAIT/IO/FILE/*",
            "--enable",
            "*/regular",
            "--format=csv"
        ]),
        "NAME,ENABLED,TIMED\nwait/io/file/os/device,NO,YES\nwait/io/file/os/directory,NO,YES\nwait/io/file/os/pseudo,NO,YES\n"
    );
    assert_eq!(count_after_writes(), 11);
    agent.execute("UPDATE setup_instruments SET ENABLED = 'YES' WHERE NAME LIKE 'wait/io/%'");
    assert_eq!(count_after_writes(), 21);
    agent.execute(
        "UPDATE setup_instruments SET ENABLED = 'no' WHERE NAME REGEXP 'dev.ce$' AND TIMED = 'yes'",
    );
    assert_eq!(count_after_writes(), 21);
}

#[test]
fn rules_reach_instruments_that_are_registered_later() {
    let lab = lab!();
    let (mut puppet, agent) =
        lab.trace("locks", &["--disable", "wait/synch/%", "--enable", "%the_sem"]);
    agent.execute(
        "UPDATE setup_instruments SET ENABLED = 'YES', TIMED = 'NO' WHERE NAME LIKE '%/the_cond'",
    );
    for step in ["hot 1", "sem", "cond"] {
        puppet.step(step);
    }
    assert_rows!(
        agent,
        "SELECT substring_index(NAME, '/', -1), ENABLED, TIMED, COUNT_STAR, SUM_TIMER_WAIT > 0 FROM setup_instruments \
         JOIN events_waits_summary_global_by_event_name ON NAME = EVENT_NAME WHERE NAME LIKE '%/locks/%' ORDER BY 1",
        [
            ["hot_lock", "NO", "YES", 0, 0],
            ["the_cond", "YES", "NO", 1, 0],
            ["the_sem", "YES", "YES", 1, 1]
        ]
    );
}

#[test]
fn an_untimed_wait_counts_with_null_timers() {
    let lab = lab!();
    let (_, tables) = lab.run(&["--untimed", "%/regular"], &[&lab.compile("io", &[]), "data"]);
    assert_rows!(
        tables,
        "SELECT COUNT_STAR, SUM_TIMER_WAIT, MIN_TIMER_WAIT, MAX_TIMER_WAIT, SUM_NUMBER_OF_BYTES_WRITE \
         FROM file_summary_by_instance WHERE FILE_NAME LIKE '%/data'",
        [[17, 0, 0, 0, 1030]]
    );
    assert_rows!(
        tables,
        "SELECT DISTINCT TIMER_START, TIMER_END, TIMER_WAIT, TIMER_ELAPSED FROM events_waits_history_long \
         WHERE EVENT_NAME LIKE '%/regular'",
        [[null, null, null, null]]
    );
}

#[test]
fn a_wait_keeps_the_flags_that_it_began_with() {
    let lab = lab!();
    for program in ["locks", "io"] {
        // With another lock enabled, the kernel cannot drop the wait by itself.
        let (mut puppet, agent) = lab.trace(program, &[]);
        let mut straddle = |before: &[&str], during: &[&str]| {
            agent.print(&[&["setup", "--enable=%", "--timed=%"], before].concat());
            let tid = puppet.step("hold");
            agent.print(&[&["setup"], during].concat());
            puppet.step("release");
            agent
                .rows(&format!(
                    "SELECT TIMER_WAIT > 0 FROM events_waits_history WHERE THREAD_OS_ID = {tid}"
                ))
                .to_string()
        };
        assert_eq!(straddle(&[], &["--disable=%", "--untimed=%"]), "[[1]]");
        assert_eq!(
            straddle(&["--untimed=%hot_lock", "--untimed=%pipe"], &["--timed=%"]),
            "[[null]]"
        );
        assert_eq!(straddle(&["--disable=%hot_lock", "--disable=%pipe"], &["--enable=%"]), "[]");
    }
}

#[test]
fn a_pattern_that_can_match_nothing_gets_a_warning() {
    let lab = lab!();
    let (output, _) =
        lab.run(&["-q", "--disable", "wait/io/fiel/%", "--disable", "%/later_lock"], &["true"]);
    let warning = text(&output.stderr);
    assert!(
        warning.contains("'wait/io/fiel/%' matches no instrument")
            && warning.contains("wait/io/file/os/")
    );
    assert_eq!(warning.lines().count(), 1, "{warning}");
}

#[test]
fn a_consumer_acts_only_if_those_above_it_are_on() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--disable", "%", "--enable", "%/device"]);
    puppet.step("writes 0");
    for (off, expected) in [
        ("none", "[[3,3,1,3,3]]"),
        ("events_waits_history_long", "[[3,3,1,3,0]]"),
        ("events_waits_history", "[[3,3,1,0,3]]"),
        ("events_waits_current", "[[3,3,0,0,0]]"),
        ("thread_instrumentation", "[[3,0,0,0,0]]"),
        ("global_instrumentation", "[[0,0,0,0,0]]"),
    ] {
        agent.execute(&format!(
            "UPDATE setup_consumers SET ENABLED = IF(NAME = '{off}', 'NO', 'YES'); \
             TRUNCATE events_waits_summary_global_by_event_name; TRUNCATE events_waits_current; \
             TRUNCATE events_waits_history; TRUNCATE events_waits_history_long"
        ));
        puppet.step("writes 3");
        let counts = agent.rows(
            "SELECT (SELECT sum(COUNT_STAR) FROM events_waits_summary_global_by_event_name), \
             (SELECT sum(COUNT_STAR) FROM events_waits_summary_by_thread_by_event_name), \
             (SELECT count(*) FROM events_waits_current), (SELECT count(*) FROM events_waits_history), \
             (SELECT count(*) FROM events_waits_history_long)",
        );
        assert_eq!(counts.to_string(), expected, "with {off} off");
    }
}

#[test]
fn the_tick_timer_keeps_the_epoch_and_the_unit() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("locks", &["--disable", "%", "--enable", "%hot_lock"]);
    let timers = agent.rows("SELECT TIMER_NAME FROM performance_timers WHERE TIMER_RESOLUTION > 0 AND TIMER_OVERHEAD > 0");
    assert_eq!(timers.to_string(), r#"[["NANOSECOND"],["TICK"]]"#);
    let update =
        |timer| format!("UPDATE setup_timers SET TIMER_NAME = '{timer}' WHERE NAME = 'wait'");
    refuses(&mut agent.command(&["query", &update("CYCLE")]), "cannot use the timer 'CYCLE'");

    puppet.step("hot 1");
    agent.execute(&update("tick"));
    let measured = puppet.step("hot 1") * 1000;
    agent.execute(&update("NANOSECOND"));
    puppet.step("hot 1");

    let tick = 1_000_000_000_000
        / agent.number("SELECT TIMER_FREQUENCY FROM performance_timers WHERE TIMER_NAME = 'TICK'");
    let events = agent.rows("SELECT TIMER_START, TIMER_WAIT FROM events_waits_history_long");
    let cell = |row: usize, column: usize| events[row][column].as_i64().unwrap();
    assert!(cell(0, 0) < cell(1, 0) && cell(1, 0) < cell(2, 0), "{events}");
    assert!((cell(1, 1) - measured).abs() < 2 * tick, "{events}");
    assert!((cell(1, 1) + tick / 100) % tick < tick / 50, "{events} is not in whole ticks");
}
