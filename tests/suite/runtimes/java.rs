//! HotSpot, against ThreadMXBean and jstack.

use std::{collections::BTreeSet, path::Path};

use super::{assert_near, first_finding, time_at, versions};
use crate::harness::{Lab, MODES, eventually, site, source, succeed};

/// Each waiter with its blocker.
fn cycle_by_jstack(lab: &Lab, bin: &Path, pid: u32) -> BTreeSet<String> {
    let dump = succeed(lab.command(bin.join("jstack")).arg(pid.to_string()));
    let cycle = dump
        .split("Found one Java-level deadlock")
        .nth(1)
        .unwrap()
        .split("Java stack information")
        .next()
        .unwrap();
    let names: Vec<_> = cycle.split('"').skip(1).step_by(2).collect();
    names.chunks(2).map(|pair| pair.join(" ")).collect()
}

const SITES: &str = "SELECT SOURCE, RUNTIME_EVENT_NAME, PURPOSE, COUNT_STAR, SUM_TIMER_WAIT FROM wait_edges \
    WHERE WAITING_NAME LIKE 'a name%' AND SUM_TIMER_WAIT > 1e10";

#[test]
fn monitors_and_locks_have_their_times_their_frames_and_their_owners() {
    let lab = lab!("java", "javac", "jstack");
    succeed(lab.command("javac").args(["--release", "17", "-d", "."]).arg(source("Timed.java")));
    // Interpreted, and then compiled with its callees inlined from the start.
    let hot = [
        "-Xcomp",
        "-XX:-TieredCompilation",
        "-XX:CompileCommand=quiet",
        "-XX:CompileCommand=compileonly,Timed*::*",
    ];
    for (at, bin) in versions("openjdk", "/usr/bin").iter().enumerate() {
        for (mode, flags) in [&["-Xint"][..], &hot].into_iter().enumerate() {
            let what = format!("{bin:?} {}", flags[0]);
            let mut jvm = lab.start_within(lab.command(bin.join("java")).args(flags).arg("Timed"));
            let agent = lab.attach(jvm.pid(), MODES[(at + mode) % 2]);
            assert_rows!(agent, "SELECT CAUSE FROM findings WHERE CAUSE NOT LIKE 'cpu%'", []);
            // The first contention loads a class, which deoptimizes the frames that are waiting.
            jvm.tell("lock");
            let misread = "SELECT SOURCE FROM runtime_waits_summary_by_source \
                WHERE SOURCE = 'Timed.take' AND PURPOSE = 'condition'";
            assert_rows!(agent, misread, []);
            jvm.tell("monitor");
            for (kind, title, function) in
                [("monitor", "Java monitor", "post"), ("lock", "ReentrantLock", "take")]
            {
                agent.execute("TRUNCATE events_waits_summary_global_by_event_name");
                let (waited, line) = (jvm.tell(kind) * 1_000_000_000, site("Timed.java", kind));
                assert_near(
                    time_at(&agent, &format!("java/{kind}"), &line),
                    waited,
                    &format!("{what}, {kind}, in {}", agent.rows(SITES)),
                );
                let finding = first_finding(&agent);
                for part in [
                    format!("lock: A {title} held up "),
                    "a name too long for the kernel".into(),
                    format!("in Timed.{function} ({line})"),
                ] {
                    assert!(finding.contains(&part), "{what}: {finding}");
                }
                let flame = agent.print(&["flame", "--format=folded", "--view=on-cpu"]);
                assert!(
                    flame.contains(&format!(";Timed.lambda$contend$0;Timed.{function};")),
                    "{what}: {flame}"
                );
            }
            jvm.tell("collect");
            assert!(time_at(&agent, "java/safepoint", "Timed.java:%") > 0, "{what}");
            jvm.tell("deadlock");
            let sql = "SELECT concat(w.THREAD_NAME, ' ', b.THREAD_NAME) FROM deadlocks \
                 JOIN threads w ON w.THREAD_ID = WAITING_THREAD_ID JOIN threads b ON b.THREAD_ID = BLOCKING_THREAD_ID";
            let mut ours = BTreeSet::new();
            eventually(&format!("{what} shows its deadlock"), || {
                ours = agent
                    .rows(sql)
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|it| it[0].as_str().unwrap().to_owned())
                    .collect();
                !ours.is_empty()
            });
            assert_eq!(ours, cycle_by_jstack(&lab, bin, jvm.pid()), "{what}");
            assert_eq!(agent.lost("runtime_frames"), 0, "{what}");
        }
    }
}
