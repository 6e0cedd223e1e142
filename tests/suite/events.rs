//! The current wait and the histories.

use serde_json::{Value, json};

use crate::harness::site;

#[test]
fn a_blocked_thread_shows_while_it_is_blocked() {
    let lab = lab!();
    for (program, name, marker, bytes) in [
        ("locks", "wait/synch/mutex/locks/hot_lock", "mutex", Value::Null),
        ("io", "wait/io/pipe/os/pipe", "gate", json!(77)),
    ] {
        let (mut puppet, agent) = lab.trace(program, &[]);
        let tid = puppet.step("hold");
        let current = |columns| {
            format!("SELECT {columns} FROM events_waits_current WHERE THREAD_OS_ID = {tid}")
        };
        let site = site(&format!("{program}.c"), marker);
        assert_rows!(
            agent,
            current(
                "EVENT_NAME, SOURCE, NUMBER_OF_BYTES, EVENT_ID, END_EVENT_ID, TIMER_END, TIMER_WAIT, RESULT"
            ),
            [[name, site, bytes, 1, null, null, null, null]]
        );
        let (early, late) =
            (agent.number(&current("TIMER_ELAPSED")), agent.number(&current("TIMER_ELAPSED")));
        assert!(0 < early && early < late);
        let report = agent.print(&["report"]);
        let blocked = report.split("Still blocked").nth(1).expect(&report);
        assert!(
            blocked.contains(&format!("(thread {tid})")) && blocked.contains(&site),
            "{report}"
        );

        let start = agent.number(&current("TIMER_START"));
        puppet.step("release");
        assert_rows!(
            agent,
            current(&format!(
                "TIMER_START, END_EVENT_ID, TIMER_WAIT > {late}, TIMER_END - TIMER_START - TIMER_WAIT, RESULT"
            )),
            [[start, 1, 1, 0, "ok"]]
        );
    }
}

#[test]
fn more_threads_than_quick_slots_each_show_their_own_wait() {
    const COUNT: i64 = 1100;
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--disable", "%", "--enable", "%/pipe"]);
    // The second crowd takes the places that the first has left.
    for crowds in 1..=2 {
        puppet.step(&format!("crowd {COUNT}"));
        let others = format!("THREAD_OS_ID != {}", puppet.pid());
        assert_rows!(
            agent,
            format!(
                "SELECT count(*), count(DISTINCT NUMBER_OF_BYTES), max(NUMBER_OF_BYTES) FROM events_waits_current WHERE END_EVENT_ID IS NULL AND {others}"
            ),
            [[COUNT, COUNT, COUNT]]
        );
        puppet.step(&format!("disperse {COUNT}"));
        assert_rows!(
            agent,
            format!(
                "SELECT count(*), min(EVENT_ID), max(EVENT_ID) FROM events_waits_history_long WHERE {others}"
            ),
            [[crowds * COUNT, 1, 1]]
        );
    }
}

#[test]
fn like_waits_keep_their_own_results_and_the_last_is_current() {
    let lab = lab!();
    for history in ["--set=events_waits_history_size=3", "--set=events_waits_history_size=0"] {
        let (mut puppet, agent) = lab.trace("io", &["--disable=%", "--enable=%/unix", history]);
        // The first run makes the call sites known, so that the second comes in brief records.
        puppet.step("now_and_then 2");
        agent.execute("TRUNCATE TABLE events_waits_history_long");
        agent.while_stopped(|| _ = puppet.step("now_and_then 6"));
        assert_rows!(
            agent,
            "SELECT NUMBER_OF_BYTES, RESULT FROM events_waits_history_long WHERE OPERATION = 'recv' ORDER BY EVENT_ID",
            [[0, "EAGAIN"], [2, "ok"], [0, "EAGAIN"], [4, "ok"], [0, "EAGAIN"], [6, "ok"]]
        );
        assert_rows!(
            agent,
            "SELECT OPERATION, NUMBER_OF_BYTES, EVENT_ID FROM events_waits_current",
            [["recv", 6, 12]]
        );
    }
}

#[test]
fn the_histories_hold_exactly_the_latest() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--disable", "%", "--enable", "%/device"]);
    puppet.step("writes 12000");
    // The open is event 1, so write N is event N + 1.
    let last = |count: i64| (12_001 - count..=12_000).map(|n| json!([n + 1, n])).collect::<Value>();
    let events =
        |table| agent.rows(&format!("SELECT EVENT_ID, NUMBER_OF_BYTES FROM events_waits_{table}"));
    assert_eq!(events("current"), last(1));
    assert_eq!(events("history"), last(10));
    assert_eq!(events("history_long"), last(10_000));

    agent.execute("TRUNCATE TABLE events_waits_history");
    assert_eq!((events("history"), events("current")), (json!([]), last(1)));
    assert_eq!(agent.count("%"), 12_001);
}

#[test]
fn the_histories_take_other_sizes() {
    let lab = lab!();
    for (size, long_size) in [(3, 7), (0, 0)] {
        let sizes = [
            format!("--set=events_waits_history_size={size}"),
            format!("--set=events_waits_history_long_size={long_size}"),
        ];
        let (_, tables) = lab.run(&[&sizes[0], &sizes[1]], &[&lab.compile("io", &[]), "writes 50"]);
        let count = |table| tables.number(&format!("SELECT count(*) FROM events_waits_{table}"));
        assert_eq!((count("history"), count("history_long")), (size, long_size));
    }
}

#[test]
fn quantiles_agree_with_the_waits_themselves() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--disable", "%", "--enable", "%/device"]);
    puppet.step("writes 4999");
    for (column, rank) in [("50", 2500), ("95", 4750), ("99", 4950), ("999", 4995)] {
        let exact = agent.number(&format!(
            "SELECT TIMER_WAIT FROM events_waits_history_long ORDER BY 1 LIMIT 1 OFFSET {rank} - 1"
        ));
        let found = agent.number(&format!(
            "SELECT QUANTILE_{column} FROM events_waits_summary_global_by_event_name WHERE COUNT_STAR > 0"
        ));
        assert!(found >= exact && found - exact <= exact / 20, "p{column}: {found} for {exact}");
        let report: Value =
            serde_json::from_str(&agent.print(&["report", "--format=json"])).unwrap();
        assert_eq!(report[0][format!("QUANTILE_{column}")], found);
    }
    assert_eq!(
        agent.number("SELECT sum(COUNT_BUCKET) FROM events_waits_histogram_by_event_name"),
        5000
    );
}
