//! The agent is killed, stopped, flooded or out of disk.

use std::{fs, os::unix::fs::FileExt as _, str::FromStr};

use nix::{libc, sys::signal::Signal};

use crate::harness::{Agent, binary, eventually, site, succeed, text};

/// The code of a process's C library, as it stands in its memory.
fn libc_code(pid: u32) -> Vec<u8> {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let line = maps.lines().find(|line| line.contains("r-xp") && line.contains("libc.so")).unwrap();
    let bounds: Vec<_> =
        line.split([' ', '-']).take(2).map(|it| u64::from_str_radix(it, 16).unwrap()).collect();
    let mut code = vec![0; (bounds[1] - bounds[0]) as usize];
    fs::File::open(format!("/proc/{pid}/mem"))
        .unwrap()
        .read_exact_at(&mut code, bounds[0])
        .unwrap();
    code
}

/// The number after `key` for each of the agent's descriptors that has one.
fn held<T: FromStr>(agent: &Agent<'_>, key: &str) -> Vec<T> {
    let entries = fs::read_dir(format!("/proc/{}/fdinfo", agent.process.0.id())).unwrap();
    let infos = entries.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    infos
        .filter_map(|info| {
            info.lines().find_map(|line| line.strip_prefix(key)?.trim().parse().ok())
        })
        .collect()
}

fn is_loaded(program: u32) -> bool {
    const BPF_PROG_GET_NEXT_ID: libc::c_int = 11;
    let mut ids = [program - 1, 0, 0];
    // SAFETY: the command reads the first word and writes the second.
    let status = unsafe {
        libc::syscall(libc::SYS_bpf, BPF_PROG_GET_NEXT_ID, ids.as_mut_ptr(), size_of_val(&ids))
    };
    status == 0 && ids[1] == program
}

#[test]
fn a_killed_agent_leaves_nothing_behind() {
    let lab = lab!();
    let mut puppet = lab.start(&lab.compile("locks", &[]));
    let pristine = libc_code(puppet.pid());
    let mut agent = lab.attach(puppet.pid(), &["--uprobes=mutex"]);
    puppet.step("hold");
    let programs = held::<u32>(&agent, "prog_id:");
    assert!(
        !programs.is_empty()
            && programs.iter().copied().all(is_loaded)
            && libc_code(puppet.pid()) != pristine
    );

    agent.process.signal(Signal::SIGKILL);
    let next = lab.attach(puppet.pid(), &[]);
    assert_eq!(agent.process.finish().0, None);
    eventually("its programs are gone", || !programs.iter().copied().any(is_loaded));
    eventually("its breakpoints are gone", || libc_code(puppet.pid()) == pristine);
    puppet.step("release");
    puppet.step("hot 2");
    assert_eq!(next.count("%hot_lock"), 2);
    assert!(
        succeed(&mut lab.waitscope(&["report"])).contains("hot_lock"),
        "its socket is in no one's way"
    );
    puppet.dismiss();
}

#[test]
fn a_command_outlives_a_killed_run() {
    let lab = lab!();
    let mut puppet = lab.start_within(&mut lab.waitscope(&["run", &lab.compile("io", &[])]));
    puppet.process.signal(Signal::SIGKILL);
    eventually("it is dead", || {
        fs::read_to_string(format!("/proc/{}/stat", puppet.pid())).unwrap().contains(") Z ")
    });
    assert_eq!(puppet.tell("writes 5"), 0);
}

#[test]
fn after_a_stop_under_load_totals_are_exact_and_each_wait_is_its_own_files() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--set=ring_buffer_size=16K"]);
    agent.while_stopped(|| {
        for step in ["short_lived 100", "threads 100", "writes 1000", "data"] {
            puppet.step(step);
        }
    });
    assert!(agent.lost("ring_events") > 0 && agent.lost("ring_lifecycle") > 0);
    let seen =
        agent.number("SELECT sum(COUNT_STAR) FROM events_waits_summary_by_thread_by_event_name");
    assert_eq!(seen + agent.lost("ring_events"), agent.count("%"));
    assert_rows!(
        agent,
        "SELECT COUNT_WRITE FROM file_summary_by_event_name WHERE EVENT_NAME LIKE '%device'",
        [[1100]]
    );
    assert_eq!(agent.number("SELECT count(*) FROM threads WHERE ENDED = 'NO'"), 1);
    assert_eq!(
        agent.number(
            "SELECT max(COUNT_STAR) FROM file_summary_by_instance WHERE FILE_NAME LIKE '%short-%'"
        ),
        4
    );

    // Its name was among what the ring refused.
    puppet.step("writes 1");
    assert_rows!(
        agent,
        "SELECT COUNT_WRITE FROM file_summary_by_instance WHERE FILE_NAME = '/dev/null'",
        [[1]]
    );
}

#[test]
fn a_reused_pid_is_told_apart_though_the_ring_lost_one_end_and_the_next_start() {
    let lab = lab!();
    let (mut puppet, agent) =
        lab.trace("life", &["--set=ring_buffer_size=16K", "--disable=%", "--enable=%device"]);
    let pid = puppet.step("twin");
    assert_eq!((agent.count("%"), agent.lost("%")), (5, 0));
    agent.while_stopped(|| {
        for step in ["churn 200", "kill_twin", &format!("twin {pid}")] {
            puppet.step(step);
        }
    });
    let rows = format!(
        "SELECT THREAD_NAME, ENDED, COUNT_STAR = 5 AND ENDED = 'YES' FROM threads \
         JOIN events_waits_summary_by_thread_by_event_name USING (THREAD_ID) WHERE threads.PID = {pid} ORDER BY THREAD_ID"
    );
    let placed = format!(
        "SELECT count(*) FROM events_waits_history_long WHERE THREAD_ID > 2 AND SOURCE = '{}'",
        site("life.c", "write")
    );
    eventually("the second has waits, with their lines", || agent.number(&placed) > 0);
    assert_rows!(agent, rows, [["first", "YES", 1], ["second", "NO", 0]]);
    assert_rows!(
        agent,
        format!("SELECT ENDED FROM processes WHERE PID = {pid} ORDER BY PROCESS_ID"),
        [["YES"], ["NO"]]
    );
}

#[test]
fn an_agent_ends_with_its_target_though_the_ring_lost_that() {
    let lab = lab!();
    let (mut puppet, mut agent) = lab.trace("life", &["--set=ring_buffer_size=4096"]);
    agent.while_stopped(|| {
        puppet.step("churn 100");
        puppet.dismiss();
    });
    let (code, report) = agent.process.finish();
    assert!(code == Some(0) && report.contains("ring_lifecycle_lost"), "{report}");
}

#[test]
fn a_full_disk_leaves_the_earlier_snapshot_whole() {
    let lab = lab!("unshare");
    let (mut puppet, agent) = lab.trace("io", &[]);
    puppet.step("writes 1");
    let script = "mkdir disk && mount -t tmpfs -o size=1m none disk && \"$0\" save disk/s.db && cp disk/s.db before.db && \
        { cat /dev/zero > disk/filler 2> /dev/null; \"$0\" save disk/s.db; echo $?; cmp disk/s.db before.db && ls -A disk; }";
    let output = lab
        .command("unshare")
        .args(["--mount", "sh", "-c", script])
        .arg(binary())
        .output()
        .unwrap();
    assert_eq!(text(&output.stdout), "1\nfiller\ns.db\n", "{output:?}");
    assert!(
        text(&output.stderr).starts_with("waitscope: cannot save to disk/s.db: No space left"),
        "{output:?}"
    );
    assert_eq!(lab.snapshot("before.db").count("%device"), agent.count("%device"));
}

#[test]
fn the_report_comes_before_the_slow_detach() {
    let lab = lab!();
    let (output, _) = lab.run(&["-v", "--uprobes=sem"], &["true"]);
    let at = |words| text(&output.stderr).find(words).expect(words);
    assert!(at("waitscope: true (pid ") < at("taking the uprobes off"));
}

#[test]
fn with_every_instrument_off_the_system_call_probes_are_detached() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &[]);
    // On newer kernels the system-call tracepoints are perf events.
    let perf_events = || {
        let entries = fs::read_dir(format!("/proc/{}/fd", agent.process.0.id())).unwrap();
        let names = entries.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        names.filter(|name| name.as_os_str() == "anon_inode:[perf_event]").count()
    };
    let links = || held::<u32>(&agent, "link_id:").len() + perf_events();
    let all = links();
    agent.print(&["setup", "--disable=%"]);
    eventually("all three are off", || links() == all - 3);
    puppet.step("writes 1");
    agent.print(&["setup", "--enable=%device"]);
    puppet.step("writes 2");
    assert_eq!((links(), agent.count("%"), agent.lost("%")), (all, 2, 0));
}

#[test]
fn a_wait_keeps_the_scheduler_probes_on_only_for_the_grace_period() {
    let lab = lab!();
    for (seconds, stays, unfinished) in [(0, false, 1), (3600, true, 0)] {
        let (mut puppet, agent) =
            lab.trace("io", &["--light", &format!("--set=grace_period={seconds}")]);
        let is_attached = || held::<String>(&agent, "tp_name:").contains(&"sched_switch".into());
        // It then waits for its next step.
        puppet.step("writes 0");
        agent.switch_instrumentation("NO");
        assert_eq!((agent.lost("%"), is_attached()), (unfinished, stays), "after {seconds} s");
        assert_eq!(agent.lost("unfinished_waits"), unfinished);
        puppet.step("writes 0");
        eventually("the probes are off", || !is_attached());

        agent.switch_instrumentation("YES");
        puppet.step("writes 0");
        let before = agent.count("%/pipe");
        puppet.step("writes 0");
        assert_eq!(agent.count("%/pipe"), before + 1);
    }
}
