//! Each failure is one clear line.

use std::{
    fs,
    io::{BufRead as _, BufReader, Write as _},
    os::unix::{
        net::{UnixListener, UnixStream},
        process::CommandExt as _,
    },
    process::{Command, Stdio},
};

use crate::harness::{Lab, Running, binary, eventually, is_root, refuses, succeed, text};

fn as_nobody(lab: &Lab, arguments: &[&str]) -> Command {
    // The build directory may be closed to other users.
    succeed(lab.command("cp").arg(binary()).arg("waitscope"));
    let mut command = lab.command(lab.path("waitscope"));
    if is_root() {
        command.uid(65_534).gid(65_534);
    }
    command.args(arguments);
    command
}

#[test]
fn without_root() {
    let lab = Lab::new();
    let own = std::process::id().to_string();
    refuses(&mut as_nobody(&lab, &["run", "--", "true"]), "run as root");
    refuses(&mut as_nobody(&lab, &["agent", "--pid", &own]), "run as root");
    let doctor = as_nobody(&lab, &["doctor"]).output().unwrap();
    assert!(!doctor.status.success() && text(&doctor.stdout).contains("FAIL  privileges"));
}

#[test]
fn with_nothing_to_trace_or_to_ask() {
    let lab = Lab::new();
    refuses(
        &mut lab.waitscope(&["agent", "--pid", "4194304"]),
        "cannot attach to pid 4194304: no such process",
    );
    let thread = nix::unistd::gettid().to_string();
    if thread != std::process::id().to_string() {
        refuses(&mut lab.waitscope(&["agent", "--pid", &thread]), "it is a thread");
    }
    assert_eq!(
        refuses(
            &mut lab.waitscope(&["run", "--", "no-such-thing"]),
            "'no-such-thing': no such command"
        ),
        127
    );
    fs::write(lab.path("plain"), "text").unwrap();
    assert_eq!(refuses(&mut lab.waitscope(&["run", "./plain"]), "not executable"), 126);
    refuses(&mut lab.waitscope(&["agent", "--pid=1", "--duration=soon"]), "not 'soon'");
    refuses(
        &mut lab.waitscope(&["run", "--set=ring_size=1", "true"]),
        "did you mean ring_buffer_size?",
    );

    refuses(&mut lab.waitscope(&["report"]), "no agent is running");
    refuses(
        &mut lab.waitscope(&["report", "--socket=none.sock"]),
        "no agent is listening on none.sock",
    );
    refuses(
        &mut lab.waitscope(&["show", "thread"]),
        "unknown table 'thread'; did you mean threads?",
    );
    refuses(&mut lab.waitscope(&["report", "--snapshot=plain"]), "not a waitscope snapshot");
    refuses(
        &mut lab.waitscope(&["report", "--snapshot=none.db"]),
        "cannot open the snapshot none.db",
    );
}

#[test]
fn bad_sql_and_bad_clients_leave_the_agent_serving() {
    let lab = lab!();
    let (_puppet, agent) = lab.trace("io", &[]);
    for (sql, cause) in [
        ("SELEKT 1", "near \"SELEKT\": syntax error"),
        ("SELECT * FROM", "incomplete input"),
        ("SELECT 'open\nquote", "unrecognized token"),
        ("SELECT * FROM events_waits_curent", "did you mean events_waits_current?"),
        ("SELECT THREAD_NAM FROM threads", "did you mean THREAD_NAME?"),
        ("SELECT 'a' REGEXP '('", "bad regular expression"),
        ("SELECT 1;\n\nSHOW OFF", "line 3: SHOW takes"),
    ] {
        refuses(&mut agent.command(&["query", sql]), cause);
    }
    refuses(&mut as_nobody(&lab, &["report"]), "permission denied");

    let mut client = UnixStream::connect(&agent.socket).unwrap();
    client.write_all(b"\xff not JSON\n").unwrap();
    assert!(
        BufReader::new(client).lines().next().unwrap().unwrap().contains("cannot read the request")
    );
    assert_eq!(agent.number("SELECT 1"), 1);
}

#[test]
fn a_stale_socket_is_named_and_then_replaced() {
    let lab = lab!();
    drop(UnixListener::bind(lab.path("old.sock")).unwrap());
    refuses(&mut lab.waitscope(&["report", "--socket=old.sock"]), "the socket is stale");

    let puppet = lab.start(&lab.compile("io", &[]));
    let agent =
        || lab.waitscope(&["agent", "-q", "--socket=old.sock", "--pid", &puppet.pid().to_string()]);
    let _first = Running(agent().spawn().unwrap());
    eventually("the new agent listens", || UnixStream::connect(lab.path("old.sock")).is_ok());
    refuses(&mut agent(), "another agent is listening there");

    fs::write(lab.path("notes"), "mine").unwrap();
    refuses(&mut lab.waitscope(&["run", "--socket=notes", "true"]), "is not a socket");
    assert_eq!(fs::read_to_string(lab.path("notes")).unwrap(), "mine");
    refuses(
        &mut lab.waitscope(&["run", "--save=none/x.db", "touch", "ran"]),
        "cannot save to none/x.db",
    );
    assert!(!fs::exists(lab.path("ran")).unwrap());
}

#[test]
fn closing_the_output_early_is_quiet() {
    let lab = lab!();
    let (_, tables) = lab.run(&[], &[&lab.compile("io", &[]), "writes 2000"]);
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    for arguments in [
        &["show", "events_waits_history_long"][..],
        &["report"],
        &["query", "--format=json", "SELECT 1"],
    ] {
        let output = tables.command(arguments).stdout(closed()).output().unwrap();
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), ""));
    }
    let status = lab
        .waitscope(&["run", "--save=kept.db", "sh", "-c", "exit 7"])
        .stderr(closed())
        .status()
        .unwrap();
    assert_eq!(status.code(), Some(7));
    assert_eq!(lab.snapshot("kept.db").number("SELECT count(*) FROM processes"), 1);
}
