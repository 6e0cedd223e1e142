//! The commands, as a user meets them.

use std::{
    fs::{self, File},
    io::Read as _,
    os::unix::fs::MetadataExt as _,
    process::{Command, Stdio},
};

use nix::{pty::Winsize, sys::signal::Signal};

use crate::harness::{Running, eventually, refuses, succeed, text, with_input, workspace};

#[test]
fn run_leaves_the_command_its_streams_its_signals_and_its_status() {
    let lab = lab!();
    let output =
        with_input(&mut lab.waitscope(&["run", "--", "sh", "-c", "cat; exit 3"]), b"through")
            .output()
            .unwrap();
    assert_eq!((output.status.code(), text(&output.stdout)), (Some(3), "through"));
    assert!(text(&output.stderr).starts_with("waitscope: sh (pid "));

    // Signals 1 to 28. Those from 32 on include glibc's own, which depend on how a process is spawned.
    let state = "grep -E 'SigIgn|SigBlk' /proc/self/status | grep -o '.......$'; grep THP /proc/self/status; ulimit -n; ls /proc/self/fd";
    let traced = succeed(&mut lab.waitscope(&["run", "sh", "-c", state]));
    assert_eq!(traced, succeed(lab.command("sh").args(["-c", state])));

    let mut run = Running(
        lab.waitscope(&["run", "-q", "sh", "-c", ": > began; exec sleep 60"]).spawn().unwrap(),
    );
    eventually("the command runs", || fs::exists(lab.path("began")).unwrap());
    assert!(
        succeed(&mut lab.waitscope(&["show", "processes"])).contains("root"),
        "it serves meanwhile"
    );
    run.signal(Signal::SIGTERM);
    assert_eq!(run.finish().0, Some(128 + 15));
    assert_eq!(fs::read_dir(lab.path("sockets")).unwrap().count(), 0);
}

#[test]
fn under_sudo_the_command_and_the_snapshot_are_the_callers() {
    let lab = lab!();
    let mut run = lab.waitscope(&["run", "--save=mine.db", "sh", "-c", "id -u; id -G"]);
    assert_eq!(succeed(run.env("SUDO_UID", "54321").env("SUDO_GID", "54322")), "54321\n54322\n");
    assert_eq!(fs::metadata(lab.path("mine.db")).unwrap().uid(), 54_321);
}

#[test]
fn an_agent_reports_when_its_target_ends_its_time_is_up_or_it_is_told_to() {
    let lab = lab!();
    let (mut puppet, mut agent) = lab.trace("locks", &["--save=end.db"]);
    assert_eq!(fs::metadata(&agent.socket).unwrap().mode() & 0o777, 0o600);
    let mut told = lab.attach(puppet.pid(), &[]);
    refuses(&mut lab.waitscope(&["report"]), "2 agents are running; pick one with --socket");
    puppet.step("hot 2");
    told.process.signal(Signal::SIGINT);
    let (code, report) = told.process.finish();
    assert!(code == Some(0) && report.contains("mutex hot_lock"), "{report}");
    assert!(
        succeed(&mut lab.waitscope(&["report"])).contains("mutex hot_lock"),
        "one agent needs no --socket"
    );

    let timed = succeed(&mut lab.waitscope(&[
        "agent",
        "--duration=200ms",
        "--pid",
        &puppet.pid().to_string(),
    ]));
    assert!(timed.starts_with("waitscope: locks (pid "), "{timed}");

    puppet.dismiss();
    let (code, report) = agent.process.finish();
    assert_eq!((code, report), (Some(0), lab.snapshot("end.db").print(&["report"])));
    assert!(!fs::exists(&agent.socket).unwrap());
}

#[test]
fn a_snapshot_is_plain_sqlite_with_every_table() {
    let lab = lab!("sqlite3");
    let (mut puppet, agent) = lab.trace("io", &[]);
    puppet.step("data");
    agent.print(&["save", "s.db"]);
    let sqlite = |sql| succeed(lab.command("sqlite3").args(["s.db", sql]));
    assert_eq!(sqlite("PRAGMA user_version"), "1\n");
    assert_eq!(sqlite("SELECT total_written FROM io_global_by_file_by_bytes"), "1.01 KiB\n");
    let snapshot = lab.snapshot("s.db");
    assert_eq!(snapshot.rows("SHOW TABLES"), agent.rows("SHOW TABLES"));
    for table in
        ["events_waits_history_long", "file_summary_by_instance", "threads", "global_variables"]
    {
        assert_eq!(snapshot.print(&["show", table]), agent.print(&["show", table]));
    }
    refuses(&mut snapshot.command(&["setup", "--disable=%"]), "a snapshot is read-only");
    refuses(&mut snapshot.command(&["query", "DELETE FROM threads"]), "a snapshot is read-only");
    sqlite("PRAGMA user_version = 99");
    refuses(&mut snapshot.command(&["report"]), "needs a newer waitscope");
}

/// The file is what the first release saved from the demo, and must never be made again.
#[test]
fn a_released_snapshot_opens_whole() {
    let lab = lab!("sqlite3", "xz");
    fs::copy(workspace().join("tests/snapshots/version-1.db.xz"), lab.path("old.db.xz")).unwrap();
    succeed(lab.command("xz").args(["-d", "old.db.xz"]));
    let (sqlite, old) =
        (|sql: &str| succeed(lab.command("sqlite3").args(["old.db", sql])), lab.snapshot("old.db"));
    let tables = sqlite("SELECT name FROM sqlite_schema WHERE type = 'table'");
    let counts: Vec<_> =
        tables.lines().map(|name| format!("SELECT count(*) AS n FROM `{name}`")).collect();
    let counts = counts.join(" UNION ALL ");
    assert_eq!(
        old.print(&["query", "--format=csv", &counts]).replace('\r', ""),
        format!("n\n{}", sqlite(&counts))
    );
    for command in [&["report"][..], &["flame", "--format=folded"]] {
        assert!(old.print(command).contains("demo.c:18"), "{command:?}");
    }
    refuses(&mut old.command(&["show", "processlist"]), "it is newer than this snapshot");
}

fn on_terminal(mut command: Command, columns: u16) -> String {
    let size = Winsize { ws_row: 24, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
    let terminal = nix::pty::openpty(&size, None).unwrap();
    let mut child =
        command.env("NO_COLOR", "1").stdout(Stdio::from(terminal.slave)).spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // A terminal's end is an error, not an end of file.
    File::from(terminal.master).read_to_end(&mut shown).unwrap_err();
    assert!(child.wait().unwrap().success());
    text(&shown).replace('\r', "")
}

#[test]
fn show_is_for_people_on_a_terminal_and_raw_elsewhere() {
    let lab = lab!();
    let (_, tables) =
        lab.run(&[], &[&lab.compile("io", &["-g"]), "data", "tcp", "lock_files", "unlock_file"]);
    let arguments = ["show", "file_summary_by_event_name", "--like", "*REGULAR"];
    let shown = on_terminal(tables.command(&arguments[..2]), 120);
    assert!(
        shown.contains(" KiB")
            && shown.contains("2 rows of zeros hidden")
            && !shown.contains("device"),
        "{shown}"
    );
    let csv = tables.print(&[&arguments[..], &["--format=csv"]].concat());
    assert!(csv.lines().count() == 2 && csv.contains(",1030,"), "{csv}");
    assert_eq!(
        tables
            .print(&["show", "events_waits_history", "--limit=3", "--format=csv"])
            .lines()
            .count(),
        4
    );

    let names = succeed(&mut lab.waitscope(&["show", "--format=csv"]));
    let shows = names.lines().skip(1).map(|line| vec!["show", line.split(',').next().unwrap()]);
    for arguments in shows.chain([vec!["report"]]) {
        let shown = on_terminal(tables.command(&arguments), 80);
        assert!(shown.lines().all(|line| line.chars().count() <= 80), "{shown}");
    }
}

#[test]
fn doctor_loads_the_probes_and_verbose_shows_their_log() {
    let lab = lab!();
    assert!(succeed(&mut lab.waitscope(&["doctor"])).contains("ok    probes"));
    let (output, _) = lab.run(&["-v"], &["sh", "-c", "true | true"]);
    assert!(
        text(&output.stderr).contains("waitscope: probe: following process"),
        "{}",
        text(&output.stderr)
    );
}
