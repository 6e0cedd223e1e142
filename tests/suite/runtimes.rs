//! One workload in Python, Rust and Go, and each runtime against its own account of its waits.

mod call_sites;
mod go;
mod heap;
mod java;
mod node;
mod postgres;
mod python;

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::harness::{Lab, Tables, site, source, text};

/// The directories with each version's programs: Debian's, and those that `.ci/runtimes` has installed.
fn versions(package: &str, debians: impl Into<PathBuf>) -> Vec<PathBuf> {
    let installed = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("runtimes");
    let all = fs::read_dir(installed).into_iter().flatten().flatten();
    let mut others: Vec<_> = all
        .filter(|it| it.file_name().to_string_lossy().starts_with(package))
        .map(|it| it.path().join("bin"))
        .collect();
    others.sort();
    if others.is_empty() {
        crate::harness::announce(&format!(
            "SKIPPED the other versions of {package}: they need .ci/runtimes"
        ));
    }
    [vec![debians.into()], others].concat()
}

/// The time of a runtime's instrument at one call site, in picoseconds.
fn time_at(tables: &Tables<'_>, instrument: &str, source: &str) -> i64 {
    tables.number(&format!(
        "SELECT coalesce(sum(SUM_TIMER_WAIT), 0) FROM runtime_waits_summary_by_source \
         WHERE EVENT_NAME = 'wait/runtime/{instrument}' AND SOURCE LIKE '{source}'"
    ))
}

#[track_caller]
fn assert_near(ours: i64, theirs: i64, what: &str) {
    assert!(
        theirs > 0 && (ours - theirs).abs() <= theirs / 10,
        "{what}: {ours} against its own {theirs}"
    );
}

fn first_finding(tables: &Tables<'_>) -> String {
    tables.rows("SELECT concat(CAUSE, ': ', SUMMARY) FROM findings")[0][0].to_string()
}

/// Checks what all three have in common, and gives the tables and the report.
fn trace<'a>(lab: &'a Lab, command: &[&str]) -> (Tables<'a>, String) {
    let (output, tables) = lab.run(&[], command);
    assert_eq!(text(&output.stdout), "done\n");
    assert_rows!(
        tables,
        format!(
            "SELECT COUNT_WRITE, SUM_NUMBER_OF_BYTES_WRITE FROM file_summary_by_instance WHERE FILE_NAME = '{}'",
            lab.path("out")
        ),
        [[50, 50_000]]
    );
    assert_rows!(
        tables,
        "SELECT count(*) FROM events_waits_history_long WHERE OPERATION = 'sync'",
        [[1]]
    );
    assert_eq!(tables.lost("%"), 0);
    (tables, text(&output.stderr).to_owned())
}

const WRITE_SITES: &str = "SELECT INDEX_NAME FROM table_io_waits_summary_by_index_usage WHERE OBJECT_NAME = 'out' AND COUNT_WRITE > 0";

#[test]
fn python() {
    let lab = lab!("python3");
    let (tables, report) = trace(&lab, &["python3", source("worker.py").to_str().unwrap()]);
    // A lock is a semaphore until 3.12, and a futex after it. One thread waits out the other's turn.
    let waited = tables.number(
        "SELECT sum(SUM_TIMER_WAIT) FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME REGEXP 'synch/(sem|futex)'",
    );
    assert!(waited > 80_000_000_000, "{report}");
    // `time.sleep` is a `select` before Python 3.11.
    assert_eq!(tables.count("wait/idle/sleep") + tables.count("wait/idle/poll"), 20);
    assert!(
        report.split("Idle and condition waits").nth(1).unwrap().contains("sleeping"),
        "{report}"
    );
}

#[test]
fn rust() {
    let lab = lab!("rustc");
    for optimisation in ["-Copt-level=0", "-Copt-level=3"] {
        lab.build(
            lab.command("rustc")
                .args(["--edition=2024", "-g", optimisation])
                .arg(source("worker.rs")),
            "worker",
        );
        let (tables, report) = trace(&lab, &["./worker"]);
        assert_rows!(
            tables,
            "SELECT EVENT_NAME, SOURCE FROM events_waits_summary_by_source WHERE EVENT_NAME LIKE '%LEDGER'",
            [["wait/synch/futex/worker/worker::LEDGER", site("worker.rs", "lock")]]
        );
        assert_rows!(tables, WRITE_SITES, [[site("worker.rs", "write")]]);
        assert_eq!(tables.count("wait/idle/sleep"), 20);
        assert!(report.contains("futex worker::LEDGER"), "{report}");
    }
}

#[test]
fn go() {
    let lab = lab!("go");
    lab.build(
        lab.command("go")
            .args(["build", "-o", "worker"])
            .arg(source("worker.go"))
            .env("GOCACHE", lab.path("cache")),
        "worker",
    );
    let (tables, report) = trace(&lab, &["./worker"]);
    assert_rows!(tables, WRITE_SITES, [[site("worker.go", "write")]]);
    // Goroutines wait inside the runtime, whose own futexes must not pass for pthread locks.
    assert_eq!(tables.count("wait/synch/%"), tables.count("wait/synch/futex/%"));
    // The goroutines sleep for 200 ms in turn, while the runtime's threads are parked.
    let parked = tables.number(
        "SELECT sum(SUM_TIMER_WAIT) FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME REGEXP 'futex|poll'",
    );
    assert!(parked >= 190_000_000_000, "{report}");
    assert!(!report.contains("Most contended locks"), "{report}");
}
