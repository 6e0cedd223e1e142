//! Limits cost detail and never totals, and each loss is counted.

use nix::sys::signal::Signal;

use crate::harness::{succeed, text, with_input};

const DEVICE: &str = "SELECT COUNT_WRITE, SUM_NUMBER_OF_BYTES_WRITE FROM file_summary_by_event_name WHERE EVENT_NAME LIKE '%device'";

#[test]
fn a_flood_through_a_tiny_ring_keeps_the_global_summary_exact() {
    let lab = lab!();
    let (output, tables) =
        lab.run(&["--set", "ring_buffer_size=4096"], &[&lab.compile("io", &[]), "writes 60000"]);
    assert_rows!(tables, DEVICE, [[60_000, 60_000_i64 * 60_001 / 2]]);
    let seen =
        tables.number("SELECT sum(COUNT_STAR) FROM events_waits_summary_by_thread_by_event_name");
    let lost = tables.lost("ring_events");
    assert!(lost > 0);
    assert_eq!(seen + lost, tables.count("%"));
    assert!(
        text(&output.stderr).contains("Performance_schema_ring_events_lost"),
        "{}",
        text(&output.stderr)
    );
}

#[test]
fn a_stopped_agent_loses_no_totals() {
    let lab = lab!();
    let (mut puppet, agent) =
        lab.trace("locks", &["--uprobes", "mutex", "--set", "ring_buffer_size=16K"]);
    // Returns the picoseconds that the two waiters on hot_lock measured.
    let mut work = || ["cold 1000", "hot 2", "sem"].map(|step| puppet.step(step))[1] * 1000;
    let reset = || agent.execute("TRUNCATE events_waits_summary_global_by_event_name");
    // Once to warm libc up, and once to learn how many locks it takes of its own.
    work();
    reset();
    work();
    let calls = agent.count("wait/synch/mutex/%");
    assert!((1004..1020).contains(&calls), "{calls}");
    reset();

    agent.process.signal(Signal::SIGSTOP);
    let measured = work();
    agent.process.signal(Signal::SIGCONT);
    // What the kernel could not pass on, it could not name either.
    assert_eq!(agent.count("wait/synch/mutex/%"), calls);
    assert_eq!(agent.count("wait/synch/futex/os/anonymous"), 1);
    let waited = agent.number(
        "SELECT SUM_TIMER_WAIT FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME LIKE '%mutex/pthread%'",
    );
    assert!((40_000_000_000..measured).contains(&waited), "{waited} of {measured}");

    assert!(agent.lost("ring_events") > 0);
    agent.execute("FLUSH STATUS; TRUNCATE events_waits_summary_global_by_event_name");
    assert_eq!((agent.lost("%"), agent.count("%")), (0, 0));
}

#[test]
fn with_no_room_for_anything_the_global_summary_is_still_exact() {
    let lab = lab!();
    let (io, locks) = (lab.compile("io", &[]), lab.compile("locks", &[]));
    let script = format!(
        "{io} data tcp lock_files unlock_file; {locks} 'hot 1' rwlock cond sem barrier futex"
    );
    let counts = "SELECT substring_index(EVENT_NAME, '/', 3), sum(COUNT_STAR) FROM events_waits_summary_global_by_event_name \
        WHERE EVENT_NAME REGEXP 'synch/[^j]|regular|socket|lock/file' GROUP BY 1";
    let (_, tables) = lab.run(&[], &["sh", "-c", &script]);
    let expected = tables.rows(counts);

    // Each group has the sizes that the one before it would hide.
    for group in [
        "mutex_classes rwlock_classes cond_classes sem_classes barrier_classes futex_classes mutex_instances \
         rwlock_instances cond_instances sem_instances barrier_instances futex_instances file_instances \
         socket_instances pipe_instances thread_instances process_instances accounts users hosts call_sites \
         source_stat table_instances metadata_lock setup_actors",
        "actor_stat table_handles",
        "table_lock_stat index_stat",
        "setup_objects",
    ] {
        let variable = |counter: &str| match counter {
            "accounts" | "users" | "hosts" | "setup_actors" | "setup_objects" => {
                format!("{counter}_size")
            }
            "metadata_lock" => "max_metadata_locks".to_owned(),
            _ => format!("max_{counter}"),
        };
        let mut options: Vec<_> =
            group.split(' ').map(|it| format!("--set={}=0", variable(it))).collect();
        if group.contains("setup_actors") {
            // No row there means that no thread is instrumented.
            options.push(
                "--init=UPDATE setup_consumers SET ENABLED = 'NO' WHERE NAME LIKE 'thread%'"
                    .to_owned(),
            );
        }
        let (_, tables) = lab
            .run(&options.iter().map(String::as_str).collect::<Vec<_>>(), &["sh", "-c", &script]);
        assert_eq!(tables.rows(counts), expected, "{group}");
        for counter in group.split(' ') {
            assert!(tables.lost(counter) > 0, "{counter}");
        }
    }
}

#[test]
fn a_container_of_n_holds_n_and_recycles_the_ended_before_it_loses() {
    let lab = lab!();
    let (mut puppet, agent) =
        lab.trace("io", &["--set", "Performance-Schema-Max-File-Instances=3"]);
    puppet.step("short_lived 50");
    assert_rows!(
        agent,
        "SELECT substring_index(FILE_NAME, '/', -1) FROM file_instances ORDER BY 1",
        [["short-47"], ["short-48"], ["short-49"]]
    );
    assert_eq!((agent.count("%regular"), agent.lost("file_instances")), (200, 0));

    // "data", "copy" and /dev/null stay, so the fourth file finds no room for its two calls.
    for step in ["data", "copy", "writes 1", "hostile_names"] {
        puppet.step(step);
    }
    assert_eq!(agent.number("SELECT count(*) FROM file_instances"), 3);
    assert_eq!(agent.lost("file_instances"), 2);
    assert_eq!(agent.count("%regular"), 200 + 17 + 6 + 2);
}

#[test]
fn a_hundred_thousand_threads_leave_exact_totals_and_flat_memory() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace(
        "io",
        &["--disable=%", "--enable=%device", "--set=retain_ended=0", "--set=ring_buffer_size=64M"],
    );
    let mut memory_after = |batches| {
        for _ in 0..batches {
            puppet.step("threads 1000");
            assert_eq!(agent.number("SELECT count(*) FROM threads WHERE ENDED = 'YES'"), 0);
        }
        agent.memory("%") - agent.memory("kernel_maps")
    };
    let (early, late) = (memory_after(20), memory_after(80));
    assert!(late <= early + early / 10, "{early} bytes grew to {late}");

    assert_eq!(agent.lost("%"), 0);
    assert_rows!(agent, DEVICE, [[100_000, 100_000]]);
    for level in ["process", "account", "user", "host"] {
        let sql =
            format!("SELECT sum(COUNT_STAR) FROM events_waits_summary_by_{level}_by_event_name");
        assert_eq!(agent.number(&sql), 100_001, "{level}");
    }
    assert_eq!(agent.number("SELECT TOTAL_CONNECTIONS FROM users"), 100_001);
}

#[test]
fn an_idle_object_is_folded_into_its_instrument() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("locks", &["--set=retain_idle=1", "--set=retain_ended=0"]);
    puppet.step("hot 2");
    crate::harness::eventually("the mutex is recycled", || {
        agent.number("SELECT count(*) FROM mutex_instances") == 0
    });
    assert_eq!(agent.count("%hot_lock"), 2);
}

#[test]
fn a_snapshot_has_each_lock_once_however_many_there_are() {
    let lab = lab!();
    let program = "#include <pthread.h>\n pthread_mutex_t all[70000]; int main() { for (int i = 0; i < 70000; i++) \
        pthread_mutex_lock(all + i), pthread_mutex_timedlock(all + i, &(struct timespec){1}); }";
    let mut cc = lab.command("cc");
    succeed(with_input(cc.args(["-xc", "-", "-pthread", "-o", "many"]), program.as_bytes()));
    let (_, tables) = lab.run(&["--set=ring_buffer_size=128M"], &["./many"]);
    for table in ["mutex_instances WHERE NAME", "events_waits_summary_by_instance WHERE EVENT_NAME"]
    {
        assert_rows!(
            tables,
            format!(
                "SELECT count(*), count(DISTINCT OBJECT_INSTANCE_BEGIN) FROM {table} LIKE '%/many/all%'"
            ),
            [[70_000, 70_000]]
        );
    }
}
