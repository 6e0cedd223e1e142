//! Targets that change their threads, their programs and their descriptors.

use std::fs;

use crate::harness::{
    Lab, Tables, announce,
    arch::{IS_ARM64, LIBRARIES, LOADER},
    eventually, site, source, succeed,
};

pub const LOCK_SITES: &str = "SELECT EVENT_NAME, SOURCE, COUNT_STAR FROM events_waits_summary_by_source \
    WHERE EVENT_NAME LIKE 'wait/synch/mutex/%' AND EVENT_NAME NOT LIKE '%internal' ORDER BY 1";

#[track_caller]
pub fn assert_stalls(tables: &Tables<'_>, count: u64) {
    assert_rows!(
        tables,
        LOCK_SITES,
        [["wait/synch/mutex/life/stall_lock", site("life.c", "stall"), count]]
    );
}

fn build_plugins(lab: &Lab) {
    for (name, flag) in [("plugin-1.so", "-DFIRST"), ("plugin-2.so", "-DSECOND")] {
        lab.build(
            lab.command("cc")
                .args(["-O1", "-g", "-shared", "-fPIC", flag, "-o", name])
                .arg(source("plugin.c")),
            name,
        );
    }
}

#[test]
fn a_library_in_the_place_of_another_has_its_own_names_and_lines() {
    let lab = lab!();
    build_plugins(&lab);
    let (mut puppet, agent) = lab.trace("life", &[]);
    let places = ["plugin 1", "plugin 2", "plugin 1"].map(|step| {
        let place = puppet.step(step);
        // So that the probes have this one's unwind rules when the next comes.
        agent.count("%");
        place
    });
    assert_eq!(places[0], places[1], "the test needs them at one address");
    assert_rows!(
        agent,
        "SELECT SOURCE, COUNT_STAR FROM events_waits_summary_by_source WHERE EVENT_NAME LIKE '%device' AND COUNT_STAR > 3 ORDER BY 2",
        [[site("plugin.c", "second"), 100], [site("plugin.c", "first"), 200]]
    );
    assert_rows!(
        agent,
        "SELECT EVENT_NAME, COUNT_STAR FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME LIKE '%plugin%'",
        [
            ["wait/synch/mutex/plugin-1.so/first_lock", 2],
            ["wait/synch/mutex/plugin-2.so/second_lock", 1]
        ]
    );
}

#[test]
fn a_library_that_was_replaced_while_the_probes_were_off_has_its_own_lines() {
    let lab = lab!();
    build_plugins(&lab);
    let (mut puppet, agent) = lab.trace("life", &["--set=grace_period=0"]);
    let switch = |to| {
        agent.switch_instrumentation(to);
        // The probes come off before the next statement.
        agent.count("%");
    };
    let first = puppet.step("plugin 1");
    switch("NO");
    puppet.step("load 2");
    switch("YES");
    assert_eq!(puppet.step("plugin 2"), first, "the test needs them at one address");
    assert_rows!(
        agent,
        "SELECT SOURCE, COUNT_STAR FROM events_waits_summary_by_source WHERE EVENT_NAME LIKE '%device' AND COUNT_STAR > 3 ORDER BY 1",
        [[site("plugin.c", "second"), 100], [site("plugin.c", "first"), 100]]
    );
}

#[test]
fn any_thread_may_run_a_new_program() {
    let lab = lab!();
    for options in [&[][..], &["--uprobes=mutex"]] {
        let (mut puppet, agent) = lab.trace("life", options);
        puppet.step("exec_from_thread");
        assert_rows!(
            agent,
            "SELECT THREAD_OS_ID FROM threads WHERE ENDED = 'NO'",
            [[puppet.pid()]]
        );
        assert_rows!(
            agent,
            "SELECT PID, PROGRAM, ENDED FROM processes",
            [[puppet.pid(), lab.path("life"), "NO"]]
        );
        // Uprobes also see the call that takes the lock.
        let calls = 1 + options.len() as i64;
        eventually("the new program is probed", || {
            let before = agent.count("%stall_lock");
            puppet.step("stall 1");
            agent.count("%stall_lock") == before + calls
        });
    }
}

#[test]
fn a_process_outlives_its_main_thread() {
    let lab = lab!();
    let (mut puppet, early) = lab.trace("life", &[]);
    let mut probed = lab.attach(puppet.pid(), &["--uprobes=mutex"]);
    puppet.tell("retire");
    // With the main thread, most of the process's own directory in /proc has gone.
    fs::remove_file(lab.path("life")).unwrap();
    let late = lab.attach(puppet.pid(), &[]);
    puppet.tell("stall 1");
    for agent in [&early, &late] {
        assert_stalls(agent, 1);
        assert_rows!(
            agent,
            "SELECT count(*), max(THREAD_OS_ID = PID) FROM threads WHERE ENDED = 'NO'",
            [[1, 0]]
        );
        assert_rows!(agent, "SELECT PROGRAM, ENDED FROM processes", [[lab.path("life"), "NO"]]);
    }
    eventually("the uprobes have moved to another thread", || probed.lost("uprobe_calls") == 1);
    let before = probed.count("%stall_lock");
    puppet.tell("stall 1");
    assert_eq!(probed.count("%stall_lock"), before + 2);
    puppet.dismiss();
    assert_eq!(probed.process.finish().0, Some(0));
}

#[test]
fn a_stranger_with_a_targets_old_pid_is_not_traced() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("life", &["--disable=%", "--enable=%device"]);
    let pid = puppet.step("twin");
    puppet.step("kill_twin");
    let mut stranger = lab.start(&lab.path("life"));
    assert_eq!(stranger.step(&format!("twin {pid}")), pid);
    assert_eq!(agent.count("%"), 5);
    assert_rows!(agent, format!("SELECT ENDED FROM processes WHERE PID = {pid}"), [["YES"]]);
}

#[test]
fn a_program_of_a_few_milliseconds_has_its_names_though_the_agent_never_saw_it_alive() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("life", &[]);
    agent.while_stopped(|| (0..3).for_each(|_| puppet.run_child("brief")));
    assert_stalls(&agent, 3);
}

#[test]
fn a_container_has_its_own_root_and_libc() {
    let lab = lab!("unshare", "pivot_root");
    lab.compile("life", &["-g"]);
    // Only its namespace has these files, and its loader is behind an absolute link.
    let script = format!(
        "mkdir root && mount -t tmpfs none root && cd root && mkdir lib lib64 opt dev old && cp ../life . && \
        cp /{LIBRARIES}/libc.so.6 lib/ && cp /{LOADER} opt/ld-linux.so && \
        ln -s /opt/ld-linux.so {LOADER} && pivot_root . old && exec /life"
    );
    let mut puppet = lab.start_within(lab.command("unshare").args([
        "--mount",
        "--pid",
        "--kill-child",
        "sh",
        "-c",
        &script,
    ]));
    let pid = puppet.child();
    let agent = lab.attach(pid, &[]);
    puppet.tell("stall 1");
    agent.while_stopped(|| puppet.run_child("brief"));
    assert_stalls(&agent, 2);
    assert_eq!(agent.lost("%"), 0);
    let probed = lab.attach(pid, &["--uprobes=mutex"]);
    puppet.tell("stall 1");
    assert_eq!(probed.count("%stall_lock"), 2);
}

fn with_own_libc(lab: &Lab) -> std::process::Command {
    fs::copy(format!("/{LIBRARIES}/libc.so.6"), lab.path("libc.so.6")).unwrap();
    let mut command = lab.command(lab.compile("life", &["-g"]));
    command.env("LD_LIBRARY_PATH", lab.path(""));
    command
}

#[test]
fn files_that_were_replaced_or_deleted_are_read_as_the_target_has_them() {
    let lab = lab!();
    let mut puppet = lab.start_within(&mut with_own_libc(&lab));
    fs::remove_file(lab.path("libc.so.6")).unwrap();
    fs::rename(lab.compile("locks", &["-g"]), lab.path("life")).unwrap();
    let agent = lab.attach(puppet.pid(), &[]);
    puppet.step("stall 1");
    assert_stalls(&agent, 1);
}

#[test]
fn static_programs_with_and_without_symbols() {
    let lab = lab!();
    assert_stalls(&lab.run(&[], &[&lab.compile("life", &["-g", "-static"]), "stall 1"]).1, 1);
    // Nothing tells that its futex is a mutex's, so nothing says so.
    let (_, tables) =
        lab.run(&[], &[&lab.compile("life", &["-s", "-static"]), "stall 1", "writes 3"]);
    assert_eq!((tables.count("wait/synch/%"), tables.count("%futex/os/anonymous")), (1, 1));
    assert_eq!(tables.number("SELECT count(*) FROM events_waits_history_long WHERE OBJECT_NAME = '/dev/null' AND SOURCE LIKE 'life+0x%'"), 5);
}

#[test]
fn a_32_bit_program_is_never_misread() {
    let lab = lab!();
    let program = lab.narrow_program();
    // Many arm64 processors lack the mode, and so do the kernels with larger pages.
    if IS_ARM64 && !lab.command(&program).output().is_ok_and(|it| it.stdout == b"0\n") {
        return announce("SKIPPED the 32-bit program: this machine runs none");
    }
    let mut puppet = lab.start_within(&mut lab.command(program));
    let call = format!("/proc/{}/syscall", puppet.pid());
    let reads = || eventually("it reads", || fs::read_to_string(&call).unwrap().starts_with("3 "));
    reads();
    let agent = lab.attach(puppet.pid(), &[]);
    assert_rows!(agent, "SELECT * FROM events_waits_current", []);
    puppet.tell("once");
    reads();
    assert_eq!((agent.count("%"), agent.lost("compat_calls")), (0, 2));
}

const RECEIVES: &str = "FROM events_waits_history_long WHERE OPERATION = 'recvfrom'";

#[test]
fn a_wait_that_a_signal_or_a_kill_ends_is_counted() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("life", &[]);
    assert_eq!(["interrupted 0", "interrupted 1"].map(|step| puppet.step(step)), [-1, 1]);
    assert_rows!(
        agent,
        format!("SELECT RESULT, NUMBER_OF_BYTES {RECEIVES}"),
        [["EINTR", 0], ["EINTR", 0], ["ok", 1]]
    );
    let child = puppet.step("killed");
    assert_rows!(
        agent,
        format!("SELECT RESULT, TIMER_WAIT >= 30e9 {RECEIVES} AND PID = {child}"),
        [["EINTR", 1]]
    );
    assert_rows!(
        agent,
        format!("SELECT * FROM events_waits_current WHERE PID = {child} AND END_EVENT_ID IS NULL"),
        []
    );
}

#[test]
fn an_io_uring_worker_is_a_thread_with_no_waits() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--save=end.db"]);
    assert_eq!(puppet.step("uring_worker"), 0, "io_uring is disabled");
    let workers = "SELECT ENDED, (SELECT count(*) FROM events_waits_summary_by_thread_by_event_name s WHERE s.THREAD_ID = t.THREAD_ID) \
        FROM threads t WHERE THREAD_NAME LIKE 'iou-wrk%'";
    assert_eq!((agent.rows(workers)[0][1].as_i64(), agent.count("%io_uring")), (Some(0), 1));
    puppet.dismiss();
    assert_eq!({ agent }.process.finish().0, Some(0));
    assert_rows!(lab.snapshot("end.db"), workers, [["YES", 0]]);
}

#[test]
fn descriptors_that_were_duplicated_or_passed_resolve() {
    let lab = lab!();
    let mut puppet = lab.start(&lab.compile("life", &[]));
    puppet.step("post");
    let agent = lab.attach(puppet.pid(), &[]);
    puppet.step("collect");
    assert_rows!(
        agent,
        "SELECT FILE_NAME, SUM_NUMBER_OF_BYTES_WRITE FROM file_summary_by_instance ORDER BY 2",
        [[lab.path("passed"), 1], [lab.path("first"), 6], [lab.path("second"), 8]]
    );
}

#[test]
fn a_damaged_or_oversized_program_or_a_fifo_in_its_place_costs_only_names() {
    let lab = lab!("mkfifo");
    let whole = fs::read(lab.compile("life", &["-g"])).unwrap();
    let nameless = |tables: &Tables<'_>| {
        assert_eq!((tables.count("wait/synch/%"), tables.count("%stall_lock")), (1, 0));
        assert!(tables.print(&["report"]).contains("Where the time went"));
    };

    let (_, tables) = lab.run(&["--set=max_symbol_memory=1K"], &["./life", "stall 1"]);
    nameless(&tables);
    assert!(tables.lost("modules") > 0);

    // The loader reads no section, so it runs with rubbish for their headers and contents.
    let mut damaged = whole.clone();
    let rubbish = (0u32..).map(|n| (n.wrapping_mul(2_654_435_761) >> 13) as u8);
    damaged.iter_mut().rev().take(6000).zip(rubbish).for_each(|(byte, junk)| *byte = junk);
    fs::write(lab.path("life"), damaged).unwrap();
    nameless(&lab.run(&[], &["./life", "stall 1"]).1);

    fs::write(lab.path("life"), whole).unwrap();
    let mut shell = lab.start_within(
        lab.command("sh")
            .args(["-c", "echo 0; while read step; do ./life \"$step\" > out; cat out; done"]),
    );
    let agent = lab.attach(shell.pid(), &[]);
    agent.while_stopped(|| {
        shell.tell("stall 1");
        fs::remove_file(lab.path("life")).unwrap();
        succeed(lab.command("mkfifo").arg("life"));
    });
    nameless(&agent);
    assert_eq!(agent.lost("modules"), 1);
}
