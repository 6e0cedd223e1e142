//! Every family under uprobes, on glibc and musl.

use std::{io::BufRead as _, process::Stdio, thread, time::Duration};

use crate::harness::{Lab, Running, arch::FOR_MUSL, newest_glibc, site, source, succeed, text};

const BUILDS: [(&str, &[&str]); 4] = [
    ("cc", &["-g"]),
    ("cc", &["-g", "-static"]),
    ("musl-gcc", &["-g", FOR_MUSL]),
    ("musl-gcc", &["-g", FOR_MUSL, "-static"]),
];

fn programs(lab: &Lab) -> impl Iterator<Item = String> {
    BUILDS.into_iter().chain(newest_glibc().map(|flags| ("cc", flags))).map(|(compiler, flags)| {
        println!("built with {compiler} {flags:?}");
        lab.compile_with(compiler, "calls", flags)
    })
}

#[test]
fn each_familys_count_equals_the_calls_made() {
    let lab = lab!("musl-gcc");
    for program in programs(&lab) {
        let (_, tables) = lab.run(&["--uprobes=all"], &[&program, "rounds 20"]);
        assert_rows!(
            tables,
            "SELECT substr(EVENT_NAME, 6), COUNT_STAR FROM events_waits_summary_global_by_event_name \
             WHERE EVENT_NAME REGEXP '/calls/[a-z]|unix|device|(mutex|cond|sem|futex)/.*/anonymous' AND COUNT_STAR > 0",
            [
                ["io/file/os/device", 1 + 40],
                ["io/socket/os/unix", 40],
                ["synch/cond/calls/the_cond", 20],
                ["synch/futex/calls/the_word", 20],
                ["synch/mutex/calls/cond_mutex", 20],
                ["synch/mutex/calls/the_mutex", 60],
                ["synch/rwlock/calls/the_rwlock", 120],
                ["synch/sem/calls/the_sem", 60]
            ]
        );
        assert_rows!(
            tables,
            "SELECT FAMILY, PROBE, REASON, CALLS FROM setup_probes WHERE FAMILY IN ('cond', 'sem', 'futex', 'file', 'socket')",
            [
                ["cond", "UPROBE", null, 20],
                ["sem", "UPROBE", null, 60],
                ["futex", "UPROBE", null, 20],
                ["file", "UPROBE", null, 41],
                ["socket", "UPROBE", null, 40]
            ]
        );
        // musl makes no system call if the deadline has passed already.
        assert_rows!(
            tables,
            "SELECT DISTINCT RESULT FROM events_waits_history_long WHERE EVENT_NAME LIKE '%the_cond' AND TIMER_WAIT > 0",
            [["timeout"]]
        );
        assert_rows!(
            tables,
            "SELECT COUNT_CONTENDED, COUNT_HOLD FROM events_waits_summary_by_instance WHERE EVENT_NAME REGEXP 'the_(mutex|rwlock)'",
            [[0, 60], [0, 120]]
        );
        assert_eq!(tables.lost("%"), 0);
    }
}

#[test]
fn hold_time_is_the_programs_own_without_its_condition_wait() {
    let lab = lab!("musl-gcc");
    for program in programs(&lab) {
        let (output, tables) = lab.run(&["--uprobes=mutex"], &[&program, "hold_twice"]);
        let measured: f64 = text(&output.stdout).trim().parse().unwrap();
        let of_lock = |columns| {
            format!(
                "SELECT {columns} FROM events_waits_summary_by_instance WHERE EVENT_NAME LIKE '%held_mutex'"
            )
        };
        assert_rows!(
            tables,
            of_lock("COUNT_STAR, COUNT_HOLD, HOLD_SOURCE"),
            [[2, 2, site("calls.c", "holder")]]
        );
        let ratio = tables.number(&of_lock("SUM_TIMER_HOLD")) as f64 / 1000.0 / measured;
        assert!((0.95..1.05).contains(&ratio), "{ratio}");
        let report = text(&output.stderr);
        assert!(
            report.split("Longest held locks").nth(1).unwrap().contains("held_mutex"),
            "{report}"
        );
    }
}

#[test]
fn holders_are_known_while_they_hold_and_a_destroyed_lock_is_not_the_next() {
    let lab = lab!("musl-gcc");
    for program in programs(&lab) {
        let mut puppet = lab.start(&program);
        let agent = lab.attach(puppet.pid(), &["--uprobes=mutex,rwlock"]);
        let holders = "SELECT LOCKED_BY_THREAD_ID, WRITE_LOCKED_BY_THREAD_ID, READ_LOCKED_BY_COUNT \
            FROM mutex_instances m, rwlock_instances r WHERE m.NAME LIKE '%the_mutex' AND r.NAME LIKE '%the_rwlock'";
        for (to_write, writer, readers) in [(0, None, 2), (1, Some(1), 0)] {
            puppet.step(&format!("seize {to_write}"));
            assert_rows!(agent, holders, [[1, writer, readers]]);
            assert_rows!(
                agent,
                "SELECT EVENT_NAME, SOURCE, BLOCKING_THREAD_ID FROM lock_waits",
                [["wait/synch/mutex/calls/the_mutex", site("calls.c", "waiter"), 1]]
            );
            puppet.step(&format!("yield {to_write}"));
            assert_rows!(agent, holders, [[null, null, 0]]);
        }
        assert_rows!(
            agent,
            "SELECT total, contended, contended_pct FROM locks_by_latency WHERE event LIKE '%the_mutex'",
            [[4, 2, 50.0]]
        );

        let address = puppet.step("recreate 3");
        let instances = format!(
            "SELECT ENDED, count(*) FROM mutex_instances WHERE OBJECT_INSTANCE_BEGIN = {address} GROUP BY 1"
        );
        assert_rows!(agent, instances, [["YES", 3]]);
    }
}

#[test]
fn switching_in_mid_run_counts_nothing_twice() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("calls", &[]);
    let switch = |probe| {
        agent.execute(&format!("UPDATE setup_probes SET PROBE = '{probe}' WHERE FAMILY = 'mutex'"))
    };
    for (probe, so_far) in [("KERNEL", 0), ("uprobe", 15), ("KERNEL", 15), ("UPROBE", 30)] {
        switch(probe);
        puppet.step("rounds 5");
        assert_eq!(
            (agent.count("%the_mutex"), agent.count("%the_cond")),
            (so_far, agent.count("%the_word"))
        );
    }

    puppet.step("start_queue");
    for probe in ["KERNEL", "UPROBE"].into_iter().cycle().take(8) {
        switch(probe);
        thread::sleep(Duration::from_millis(50));
    }
    let taken = puppet.step("stop_queue");
    // The kernel's probes miss the few calls that did not have to wait.
    let counted = agent.count("%busy_mutex");
    assert!(taken / 2 < counted && counted <= taken, "{counted} of {taken}");
}

#[test]
fn a_target_that_cannot_be_probed_stays_on_the_kernel_and_says_why() {
    let lab = lab!();
    let (output, tables) =
        lab.run(&["--uprobes=mutex"], &[&lab.compile("locks", &["-static", "-s"]), "hot 2"]);
    assert_rows!(
        tables,
        "SELECT PROBE, REASON LIKE '%stays on KERNEL%stripped%' FROM setup_probes WHERE FAMILY = 'mutex'",
        [["KERNEL", 1]]
    );
    assert_eq!(tables.count("wait/synch/futex/%"), 2);
    assert!(text(&output.stderr).contains("uprobes"));
}

#[test]
fn cancellation_exceptions_longjmp_fibers_and_seccomp_are_undisturbed() {
    let lab = lab!("c++");
    lab.build(
        lab.command("c++")
            .args(["-O2", "-g", "-pthread", "-o", "escapes"])
            .arg(source("escapes.cpp")),
        "escapes",
    );
    let untraced = succeed(&mut lab.command("./escapes"));
    assert!(
        untraced.contains("thread unwound")
            && untraced.contains("confined: 0")
            && untraced.ends_with("landed\n")
    );

    let socket = lab.path("w.sock");
    let mut command = lab.waitscope(&[
        "run",
        "-q",
        "--uprobes=all",
        "--instrument=stage/passage=escapes:passage",
    ]);
    command.args(["--socket", &socket, "./escapes"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut run = Running(command.spawn().unwrap());
    let lines = std::io::BufReader::new(run.0.stdout.take().unwrap())
        .lines()
        .take(untraced.lines().count());
    assert_eq!(lines.map(|line| line.unwrap() + "\n").collect::<String>(), untraced);

    // Two fibers and one plain call returned. The three that did not are counted, and are not stuck.
    let query =
        |sql| succeed(&mut lab.waitscope(&["query", "--format=csv", "--socket", &socket, sql]));
    assert_eq!(
        query("SELECT count(*) AS n FROM events_stages_current WHERE END_EVENT_ID IS NULL"),
        "n\n0\n"
    );
    assert_eq!(
        query("SELECT count(*) AS n, count(TIMER_WAIT) AS timed FROM events_stages_history_long"),
        "n,timed\n6,3\n"
    );
    assert_eq!(
        query(
            "SELECT count(*) AS n FROM events_waits_current WHERE END_EVENT_ID IS NULL AND OPERATION = 'wait'"
        ),
        "n\n0\n"
    );
    drop(run.0.stdin.take());
    assert_eq!(run.finish().0, Some(0));
}

#[test]
fn a_cgo_program_is_undisturbed() {
    let lab = lab!("go");
    lab.build(
        lab.command("go")
            .args(["build", "-o", "cgo"])
            .arg(source("cgo.go"))
            .env("GOCACHE", lab.path("cache")),
        "cgo",
    );
    let (output, tables) = lab.run(&["--uprobes=all"], &["./cgo"]);
    assert_eq!((text(&output.stdout), tables.count("%/c_lock")), ("20200\n", 400));
    crate::harness::refuses(
        &mut lab.waitscope(&["run", "--instrument=stage/x=cgo:main.descend", "./cgo"]),
        "stacks move",
    );
}

fn glibc_builds() -> impl Iterator<Item = &'static [&'static str]> {
    [&["-g"][..], &["-g", "-static"]].into_iter().chain(newest_glibc())
}

#[test]
fn no_probe_traps_while_the_mutex_is_held() {
    let lab = lab!();
    for flags in glibc_builds() {
        let (output, tables) =
            lab.run(&["--uprobes=mutex"], &[&lab.compile("brief", flags), "stepped_unlock"]);
        assert_eq!(text(&output.stdout), "0\n", "{flags:?}");
        assert_rows!(
            tables,
            "SELECT COUNT_HOLD FROM events_waits_summary_by_instance WHERE EVENT_NAME LIKE '%brief_lock'",
            [[2]]
        );
    }
}

#[test]
fn every_kind_of_mutex_has_its_holds_with_one_thread_or_more() {
    let lab = lab!();
    for flags in glibc_builds() {
        let steps = [&lab.compile("brief", flags), "each_kind", "two_threads 1", "each_kind"];
        let (_, tables) = lab.run(&["--uprobes=mutex"], &steps);
        assert_rows!(
            tables,
            "SELECT COUNT_HOLD, MAX_TIMER_HOLD >= 5e9, count(*) FROM events_waits_summary_by_instance \
             WHERE EVENT_NAME LIKE '%/kinds%' GROUP BY 1, 2",
            [[4, 1, 6]]
        );
    }
}

#[test]
fn holds_that_are_mostly_the_probes_own_time_are_said_to_be_so() {
    let lab = lab!();
    let program = lab.compile("brief", &["-g"]);
    let (output, tables) = lab.run(&["--uprobes=mutex"], &[&program, "two_threads 2000"]);
    assert_eq!(tables.count("%brief_lock"), 4000);
    // A busy machine can stretch the holds, and the report must then say nothing.
    let mean = tables.number("SELECT SUM_TIMER_HOLD DIV COUNT_HOLD FROM events_waits_summary_by_instance WHERE EVENT_NAME LIKE '%brief_lock'");
    let report = text(&output.stderr).replace('\n', " ");
    let warning = report.split_once("Holds of ").and_then(|it| it.1.split_once(" are too short"));
    let warned = warning.is_some_and(|(locks, _)| locks.contains("mutex brief_lock"));
    assert_eq!(warned, mean < 20_000_000, "{report}");

    let (output, _) = lab.run(&["--uprobes=mutex"], &[&program, "each_kind"]);
    assert!(text(&output.stderr).contains("0.0% contended"), "{}", text(&output.stderr));
}
