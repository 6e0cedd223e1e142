//! Threads, processes, accounts, users and hosts.

const DEVICE_ONLY: [&str; 2] = ["--disable=%", "--enable=%device"];
const BY_USER: &str =
    "SELECT USER, sum(COUNT_STAR) FROM events_waits_summary_by_user_by_event_name GROUP BY 1";

#[test]
fn a_child_counts_for_the_user_that_it_becomes() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &DEVICE_ONLY);
    puppet.step("writes 1");
    let child = puppet.step("child 54321");
    assert_rows!(agent, BY_USER, [["54321", 3], ["root", 2]]);
    assert_rows!(agent, "SELECT * FROM users", [["54321", 0, 1], ["root", 1, 1]]);
    assert_rows!(
        agent,
        "SELECT sum(COUNT_STAR) FROM events_waits_summary_by_host_by_event_name GROUP BY HOST",
        [[5]]
    );
    assert_rows!(
        agent,
        "SELECT PID, PARENT_PID, USER, PROGRAM, ENDED FROM processes",
        [
            [puppet.pid(), std::process::id(), "root", lab.path("io"), "NO"],
            [child, puppet.pid(), "54321", lab.path("io"), "YES"]
        ]
    );
    assert_rows!(
        agent,
        "SELECT THREAD_ID, PARENT_THREAD_ID, NAME FROM threads",
        [[1, null, "thread/io/io"], [2, 1, "thread/io/io"]]
    );

    agent.execute("TRUNCATE events_waits_summary_by_process_by_event_name");
    assert_eq!(
        agent.number("SELECT sum(COUNT_STAR) FROM events_waits_summary_by_thread_by_event_name"),
        0
    );
    assert_rows!(agent, BY_USER, [["54321", 3], ["root", 2]]);
    agent.execute("TRUNCATE users");
    assert_rows!(agent, BY_USER, [["root", 0]]);
    assert_eq!(agent.count("%"), 5);
}

#[test]
fn setup_actors_decides_for_new_threads() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &DEVICE_ONLY);
    agent.execute(
        "UPDATE setup_actors SET ENABLED = 'NO'; \
         INSERT INTO setup_actors (USER, HISTORY) VALUES ('1001111', 'NO'), ('1002222', 'YES')",
    );
    for step in ["writes 1", "threads 5", "child 1001111", "child 1002222", "child 1003333"] {
        puppet.step(step);
    }
    assert_rows!(agent, BY_USER, [["1001111", 3], ["1002222", 3], ["1003333", 0], ["root", 2]]);
    assert_eq!(agent.count("%"), 8);
    assert_rows!(
        agent,
        "SELECT DISTINCT PROCESSLIST_USER FROM events_waits_history_long JOIN threads USING (THREAD_ID)",
        [["root"], ["1002222"]]
    );
}

#[test]
fn a_thread_that_is_not_instrumented_records_nothing_even_through_a_full_ring() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--set=ring_buffer_size=4096"]);
    agent.execute("UPDATE threads SET INSTRUMENTED = 'NO'");
    puppet.step("writes 20000");
    assert_eq!(agent.count("%"), 0);

    agent.execute("UPDATE threads SET INSTRUMENTED = 'YES', HISTORY = 'NO' WHERE THREAD_ID = 1");
    puppet.step("writes 1");
    assert_eq!(agent.count("%device"), 1);
    assert_rows!(
        agent,
        "SELECT * FROM events_waits_history UNION ALL SELECT * FROM events_waits_history_long",
        []
    );
}
