//! `wait_edges`, the `why` command, and the ways to name its targets.

use std::{fs, os::unix::process::CommandExt as _};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};

use crate::harness::{
    Lab, MODES, Running, arch::IS_ARM64, eventually, refuses, site, source, succeed, text,
};

fn build_wakers(lab: &Lab) {
    let flags = ["-O1", "-g", "-pthread", "-o", "wakers"];
    lab.build(lab.command("cc").args(flags).arg(source("wakers.c")), "wakers");
}

#[test]
fn each_sleep_has_its_true_waker_and_no_bystander() {
    let lab = lab!("cc");
    build_wakers(&lab);
    let code = fs::read_to_string(source("wakers.c")).unwrap();
    let release = format!(
        "wakers.c:{}",
        1 + code.lines().position(|it| it.contains("/* release */")).unwrap()
    );
    for mode in MODES {
        let (_, tables) = lab.run(mode, &["./wakers", "5"]);
        // A timer fires in any task, and some kernels leave such a wake-up out now and then.
        assert_rows!(
            tables,
            "SELECT SYSTEM_CALL, group_concat(DISTINCT WAKER_KIND), group_concat(DISTINCT WAKING_NAME), \
             sum(COUNT_STAR) FROM wait_edges WHERE WAITING_THREAD_ID = 1 \
             AND (EVENT_NAME REGEXP 'till|idle/(poll|sleep)|pipe') GROUP BY 1 ORDER BY 1",
            [
                ["clock_nanosleep", "timer", null, 5],
                ["futex", "thread", "bystander", 5],
                [if IS_ARM64 { "ppoll" } else { "poll" }, "timer", null, 5],
                ["read", "thread", "wakers", 5],
                ["rt_sigsuspend", "signal", "wakers", 5]
            ]
        );
        assert_rows!(
            tables,
            "SELECT WAKING_SOURCE FROM wait_edges WHERE EVENT_NAME LIKE '%till'",
            [[release]]
        );
        assert_rows!(
            tables,
            "SELECT count(*) FROM wait_edges WHERE WAITING_THREAD_ID = 1 AND WAKING_NAME IS NULL \
             AND (EVENT_NAME REGEXP 'till|pipe' OR SYSTEM_CALL = 'rt_sigsuspend')",
            [[0]]
        );
    }
}

/// Some kernels leave about one switch-in in a thousand out of `sched_switch`.
#[test]
fn every_sleep_that_the_kernel_counts_has_an_edge() {
    let lab = lab!("cc");
    let program = lab.compile("naps", &["-Wl,-z,now"]);
    for mode in MODES {
        let (output, tables) = lab.run(&[mode, &["--quiet"]].concat(), &[&program]);
        let slept: u64 = text(&output.stdout).trim().parse().unwrap();
        assert_rows!(
            tables,
            "SELECT sum(COUNT_STAR), sum(COUNT_STAR * (WAKER_KIND = 'timer')) > 0.9 * sum(COUNT_STAR) \
             FROM wait_edges WHERE EVENT_NAME = 'wait/idle/sleep'",
            [[slept, 1]]
        );
    }
}

/// The agent adds most of these to the totals of an earlier one.
#[test]
fn repeated_sleeps_on_one_semaphore_keep_their_own_wakers_and_lines() {
    let lab = lab!("cc");
    let program = lab.compile("relay", &["-g", "-Wl,-z,now"]);
    let (output, tables) = lab.run(&["--light", "--quiet"], &[&program]);
    let printed = text(&output.stdout);
    let sum = |rows: &str| {
        tables.number(&format!(
            "SELECT coalesce(sum(COUNT_STAR), 0) FROM wait_edges WHERE EVENT_NAME LIKE '%/baton' AND {rows}"
        ))
    };
    let (mut all, unknown) = (0, sum("WAKING_NAME IS NULL"));
    for (name, slept) in ["often", "seldom"].into_iter().zip(printed.split_whitespace()) {
        let slept: i64 = slept.parse().unwrap();
        let counted = sum(&format!("WAKING_NAME = '{name}'"));
        assert!((slept - unknown..=slept).contains(&counted), "{name}: {counted} of {slept}");
        all += slept;
    }
    assert!(unknown < all / 20, "{unknown} of {all}");
    assert_rows!(
        tables,
        "SELECT COUNT_STAR FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME LIKE '%/baton'",
        [[all]]
    );
    let [odd, even] =
        ["odd", "even"].map(|it| sum(&format!("WAKING_SOURCE = '{}'", site("relay.c", it))));
    assert!(odd > even / 2 && even > odd / 2, "{odd} and {even}");
}

#[test]
fn sampled_wakers_blame_the_release_that_held_the_lock_for_most_of_the_time() {
    let lab = lab!("cc");
    let program = lab.compile("releases", &["-g"]);
    let [short, long] = ["short", "long"].map(|it| site("releases.c", it));
    for mode in MODES {
        let history = format!("history{}", mode.len());
        let (_, tables) = lab.run(&[mode, &["--record", &history]].concat(), &[&program, "30"]);
        assert_rows!(
            tables,
            format!(
                "SELECT sum(COUNT_STAR * (WAKING_SOURCE IS NULL)) > sum(COUNT_STAR) / 10, \
                 sum(COUNT_STAR * (WAKING_SOURCE = '{long}')) > 25, sum(COUNT_STAR * (WAKING_THREAD_ID IS NULL)) < 9 \
                 FROM wait_edges WHERE EVENT_NAME LIKE '%/gate'"
            ),
            [[mode.len(), 1, 1]]
        );
        for tables in [tables, lab.history(&history, &[])] {
            assert_rows!(
                tables,
                format!(
                    "SELECT BLOCKER_SOURCE LIKE 'briefly ({short})%' FROM findings WHERE OBJECT_NAME = 'gate'"
                ),
                [[1]]
            );
            assert_rows!(
                tables,
                "SELECT WAKING_SOURCE FROM wait_edges WHERE EVENT_NAME LIKE '%/gate' AND WAKING_SOURCE IS NOT NULL \
                 GROUP BY 1 ORDER BY sum(SUM_TIMER_WAIT + SUM_TIMER_SKIPPED) DESC LIMIT 1",
                [[&*short]]
            );
        }
    }
}

#[test]
fn a_full_container_folds_ended_threads_and_keeps_the_totals() {
    let lab = lab!();
    let script = ["sh", "-c", "for i in $(seq 60); do sleep 0.04; done"];
    for size in [0, 3, 50] {
        let (_, tables) = lab.run(&["--set", &format!("max_edge_instances={size}")], &script);
        assert_rows!(
            tables,
            format!(
                "SELECT count(*) <= {size} + 1, sum(COUNT_STAR) = (SELECT sum(COUNT_BLOCKED) FROM events_waits_summary_global_by_event_name), \
                 (SELECT VARIABLE_VALUE > 0 OR {size} = 50 FROM global_status WHERE VARIABLE_NAME LIKE '%edge_instances_lost'), \
                 {size} < 50 OR max(WAITING_THREAD_ID IS NULL AND WAITING_NAME = 'sleep' AND COUNT_STAR > 5) FROM wait_edges"
            ),
            [[1, 1, 1, 1]]
        );
    }
}

#[test]
fn the_answer_fits_a_screen_and_a_snapshot_gives_the_same() {
    let lab = lab!();
    let script = "for i in 1 2 3 4 5 6; do sleep 0.1; done; exit 3";
    let output =
        lab.waitscope(&["why", "--save", "why.db", "--", "sh", "-c", script]).output().unwrap();
    let answer = text(&output.stdout);
    assert_eq!(output.status.code(), Some(3));
    assert!(answer.contains("1. 6 processes (sleep) slept for 6"), "{answer}");
    assert!(
        answer.lines().count() <= 24 && answer.lines().all(|it| it.chars().count() <= 100),
        "{answer}"
    );
    assert_eq!(succeed(&mut lab.waitscope(&["why", "--snapshot", "why.db"])), answer);
    assert!(
        succeed(&mut lab.waitscope(&["report", "--snapshot", "why.db"]))
            .contains("1. 6 processes (sleep)")
    );
    refuses(&mut lab.waitscope(&["why", "--light"]), "give a pid, a name or -- CMD");
}

/// Killed with its children when it is dropped.
struct Family(Running);

impl Drop for Family {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.0.0.id() as i32), Signal::SIGKILL);
    }
}

impl Family {
    /// A shell with this name, and two children.
    fn start(lab: &Lab, name: &str, before: &str) -> Self {
        let _ = fs::remove_file(lab.path("ready"));
        let script = format!("{before} sleep 60 & sleep 60 & : >ready; wait");
        let family = Self(Running(
            lab.command(lab.path(name)).args(["-c", &script]).process_group(0).spawn().unwrap(),
        ));
        eventually("its children run", || fs::exists(lab.path("ready")).unwrap());
        family
    }

    fn pid(&self) -> String {
        self.0.0.id().to_string()
    }
}

fn processes_traced(lab: &Lab, target: &[&str]) -> serde_json::Value {
    succeed(lab.waitscope(&["agent", "-q", "-d", "0.1", "--save", "tree.db"]).args(target));
    lab.snapshot("tree.db").rows("SELECT count(*) FROM processes")[0][0].clone()
}

#[test]
fn a_tree_and_a_name_take_the_children_that_a_pid_leaves_out() {
    let (lab, name) = (lab!(), format!("tree{}", std::process::id()));
    succeed(lab.command("cp").args(["/bin/sh", &name]));
    let first = Family::start(&lab, &name, "");
    for target in [
        &["--tree", &first.pid()][..],
        &["--pid", &first.pid(), "--tree"],
        &["--name", &format!("{name}*")],
    ] {
        assert_eq!(processes_traced(&lab, target), 3, "{target:?}");
    }
    let output = lab.waitscope(&["agent", "-d", "0.1", "--pid", &first.pid()]).output().unwrap();
    assert!(
        [output.stderr, output.stdout]
            .iter()
            .all(|it| text(it).replace('\n', " ").contains("leaves out 2 child processes"))
    );
    assert!(
        succeed(&mut lab.waitscope(&["why", &name, "-d", "0.1"])).contains("and 2 more processes")
    );
    let second = Family::start(&lab, &name, "");
    for family in [&first, &second] {
        refuses(&mut lab.waitscope(&["why", &name]), &format!("{} (", family.pid()));
    }
    refuses(&mut lab.waitscope(&["why", &format!("no-{name}")]), "no process is named");
}

#[test]
fn a_unit_and_a_container_are_found_by_their_cgroups() {
    let (lab, own) = (lab!(), std::process::id());
    let is_unified = |it: &&str| fs::exists(format!("{it}/cgroup.controllers")).unwrap();
    let mount = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].into_iter().find(is_unified).unwrap();
    let (prefix, unit) = (format!("feed{own:08x}"), format!("waitscope-test-{own}"));
    let [first, second] = ["a", "b"]
        .map(|it| format!("{mount}/{unit}.service/docker-{prefix}{}.scope", it.repeat(52)));
    [&first, &second].into_iter().for_each(|it| fs::create_dir_all(it).unwrap());
    succeed(lab.command("cp").args(["/bin/sh", "contained"]));
    let family = Family::start(&lab, "contained", &format!("echo $$ >{first}/cgroup.procs;"));
    let found = [["--unit", &unit], ["--container", &format!("{prefix}a")]]
        .map(|it| processes_traced(&lab, &it));
    refuses(&mut lab.waitscope(&["why", "--container", &prefix]), "is ambiguous");
    drop(family);
    for directory in [first, second, format!("{mount}/{unit}.service")] {
        eventually("the cgroup is empty", || fs::remove_dir(&directory).is_ok());
    }
    assert_eq!(found, [3, 3]);
    refuses(&mut lab.waitscope(&["why", "--unit", &unit]), "it is not running");
}
