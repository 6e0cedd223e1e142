//! The user's line, beyond the standard libraries of Rust and Go.

use std::{fs, path::Path};

use serde_json::Value;

use crate::{
    harness::{Lab, Running, arch::IS_ARM64, eventually, site, source},
    stacks::{on_file, sites},
};

/// Builds `channels.rs` with and without optimisation, and checks each way to wait.
fn assert_rust_lines(lab: &Lab, flags: &[&str], ways: &[&str]) {
    for optimisation in ["-Copt-level=0", "-Copt-level=3"] {
        let mut rustc = lab.command("rustc");
        rustc.args(["--edition=2024", "-g", optimisation]).args(flags);
        lab.build(rustc.arg(source("channels.rs")), "channels");
        let (_, tables) = lab.run(&[], &["./channels"]);
        for way in ways {
            let thread =
                format!("THREAD_ID IN (SELECT THREAD_ID FROM threads WHERE THREAD_NAME = '{way}')");
            let found = sites(&tables, &thread);
            assert!(
                found.contains(&site("channels.rs", way).into()),
                "{way} {optimisation}: {found:?}"
            );
        }
        assert_eq!(sites(&tables, "OPERATION = 'write'"), [Value::Null], "the flush at exit");
    }
}

#[test]
fn rusts_channels_locks_and_allocator() {
    let ways = ["recv", "timeout", "send", "iter", "cond", "barrier", "park", "alloc", "drop"];
    assert_rust_lines(&lab!("rustc"), &[], &ways);
}

#[test]
fn crossbeams_channels() {
    // Cargo builds it there, as a dependency of these tests.
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("debug/deps");
    let files = fs::read_dir(&built).into_iter().flatten().map(|entry| entry.unwrap().path());
    let library = files
        .filter(|it| it.extension().is_some_and(|it| it == "rlib"))
        .filter(|it| it.to_str().unwrap().contains("/libcrossbeam_channel-"))
        .max_by_key(|it| it.metadata().unwrap().modified().unwrap());
    let lab = if library.is_some() { lab!("rustc") } else { lab!("the crate crossbeam-channel") };
    let link = format!("--extern=crossbeam_channel={}", library.unwrap().display());
    let flags = ["--cfg=crossbeam", "-L", built.to_str().unwrap(), &link];
    assert_rust_lines(&lab, &flags, &["crossbeam", "select"]);
}

fn build_go(lab: &Lab, name: &str) {
    let mut go = lab.command("go");
    go.args(["build", "-o", name]).arg(source(&format!("{name}.go")));
    lab.build(go.env("GOCACHE", lab.path("cache")), name);
}

#[test]
fn gos_standard_packages_and_its_own_threads() {
    let lab = lab!("go");
    build_go(&lab, "callers");
    let (_, tables) = lab.run(&[], &["./callers"]);
    for name in ["fmt", "log", "json", "whole"] {
        assert_eq!(sites(&tables, &on_file(name, "write")), [site("callers.go", name)]);
    }
    let printed = "EVENT_NAME LIKE '%/pipe' AND OPERATION = 'write' AND NUMBER_OF_BYTES = 5";
    assert_eq!(sites(&tables, printed), [site("callers.go", "print")]);
    assert_eq!(sites(&tables, "OPERATION = 'send'"), [site("callers.go", "send")]);
    assert_eq!(
        sites(&tables, "EVENT_NAME LIKE '%/sleep' AND THREAD_ID > 1 AND SOURCE IS NULL").len(),
        1
    );
    assert_eq!(sites(&tables, "SOURCE NOT LIKE 'callers.go:%'"), [Value::Null; 0]);
}

#[test]
fn calls_from_go_into_c() {
    let lab = lab!("go");
    build_go(&lab, "foreign");
    let at = |marker| Value::from(site("foreign.go", marker));
    let (_, tables) = lab.run(&[], &["./foreign"]);
    assert_eq!(sites(&tables, &on_file("c", "sync")), [at("c")]);
    assert_eq!(sites(&tables, &on_file("once", "sync")), [at("once")]);
    assert_eq!(sites(&tables, &on_file("twice", "chsize")), ["C.ftruncate"]);

    // While it runs, the goroutine's stack tells which of several lines it is. On arm64 no frame
    // pointer leads there.
    let [read, nap] =
        if IS_ARM64 { ["C.read", "C.usleep"].map(Value::from) } else { ["read", "nap"].map(at) };
    let program = Running(lab.command("./foreign").arg("forever").spawn().unwrap());
    let agent = lab.attach(program.0.id(), &[]);
    eventually("the read has its line", || {
        let blocked = "SELECT SOURCE FROM events_waits_current WHERE OPERATION = 'read'";
        agent.rows(blocked).as_array().unwrap().iter().any(|row| row[0] == read)
    });
    eventually("the sleeps have theirs", || {
        sites(&agent, "EVENT_NAME LIKE '%/sleep'").contains(&nap)
    });
}
