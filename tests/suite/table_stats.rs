//! The statistics of picked files, and file locks.

use crate::harness::site;

#[test]
fn only_picked_files_get_statistics_and_only_locked_ones_lock_statistics() {
    let lab = lab!();
    let picked = lab.path("picked");
    let init = format!(
        "TRUNCATE setup_objects; INSERT INTO setup_objects VALUES ('TABLE', '{picked}', '%', 'YES', 'YES')"
    );
    let (mut puppet, agent) =
        lab.trace("io", &["--init", &init, "--set=retain_ended=-1", "--set=ring_buffer_size=64M"]);
    let buffers = [
        "table_shares",
        "table_io_waits_summary_by_index_usage",
        "table_lock_waits_summary_by_table",
    ];
    assert_eq!(buffers.map(|name| agent.memory(name)), [0; 3]);

    puppet.step("many 1000");
    let for_the_picked = buffers.map(|name| agent.memory(name));
    assert!(!for_the_picked.contains(&0));
    agent.execute("TRUNCATE events_waits_summary_global_by_event_name");
    puppet.step("many 100000");

    assert_eq!(agent.lost("%"), 0);
    assert_eq!(agent.number("SELECT count(*) FROM file_instances"), 100_000);
    let totals =
        |table| format!("SELECT OBJECT_SCHEMA, count(*), sum(COUNT_WRITE) FROM {table} GROUP BY 1");
    assert_rows!(agent, totals("table_io_waits_summary_by_table"), [[picked, 1000, 1000]]);
    assert_rows!(agent, totals("table_lock_waits_summary_by_table"), [[picked, 50, 50]]);
    assert_eq!(
        buffers.map(|name| agent.memory(name)),
        for_the_picked,
        "99,000 more files cost these nothing"
    );
    assert!(agent.memory("file_instances") > 20 * for_the_picked.iter().sum::<i64>());
}

#[test]
fn a_files_io_is_split_by_call_site() {
    let lab = lab!();
    let program = lab.compile("io", &["-g"]);
    let usage = "SELECT INDEX_NAME, COUNT_FETCH, COUNT_WRITE FROM table_io_waits_summary_by_index_usage WHERE OBJECT_NAME = 'data'";
    let (_, tables) = lab.run(&[], &[&program, "data"]);
    assert_rows!(tables, format!("{usage} AND COUNT_STAR > 1"), [[site("io.c", "write"), 0, 7]]);
    assert_rows!(
        tables,
        format!("SELECT count(*), sum(COUNT_FETCH), sum(COUNT_WRITE) FROM ({usage})"),
        [[8, 4, 9]]
    );

    let (_, tables) = lab.run(&["--set=max_index_stat=1"], &[&program, "data"]);
    assert_rows!(tables, usage, [[null, 4, 2], [site("io.c", "write"), 0, 7]]);
}

#[test]
fn file_locks_show_as_granted_and_pending() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &[]);
    let (main, waiter) = (puppet.pid(), puppet.step("lock_files"));
    let locks = |name| {
        format!(
            "SELECT LOCK_TYPE, LOCK_STATUS, THREAD_OS_ID, SOURCE FROM metadata_locks \
             LEFT JOIN threads ON THREAD_ID = OWNER_THREAD_ID WHERE OBJECT_NAME = '{name}'"
        )
    };
    assert_rows!(
        agent,
        locks("guarded"),
        [
            ["EXCLUSIVE", "GRANTED", main, site("io.c", "granted")],
            ["SHARED", "PENDING", waiter, site("io.c", "pending")]
        ]
    );
    puppet.step("unlock_file");
    assert_rows!(agent, locks("guarded"), []);
    assert_rows!(
        agent,
        "SELECT OBJECT_NAME, COUNT_READ_NORMAL, COUNT_READ_EXTERNAL, COUNT_WRITE_EXTERNAL, COUNT_STAR \
         FROM table_lock_waits_summary_by_table ORDER BY 1",
        [["guarded", 0, 1, 1, 2], ["records", 1, 0, 0, 1]]
    );

    let late = lab.attach(main, &[]);
    assert_rows!(late, locks("records"), [["SHARED", "GRANTED", null, null]]);
}
