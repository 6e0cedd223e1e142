//! What the agent needs, and what it lets others do.

use std::{
    fs,
    os::unix::fs::{PermissionsExt as _, lchown, symlink},
    process::Command,
};

use crate::{
    harness::{Lab, binary, refuses, succeed, text},
    targets::assert_stalls,
};

/// `how` are options of setpriv.
pub fn as_user(lab: &Lab, uid: u32, how: &[&str], program: &str) -> Command {
    let mut command = lab.command("setpriv");
    command.args([format!("--reuid={uid}"), format!("--regid={uid}")]).args(how).arg(program);
    command
}

/// The build directory may be closed to other users.
pub fn public_binary(lab: &Lab) -> String {
    fs::copy(binary(), lab.path("waitscope")).unwrap();
    lab.path("waitscope")
}

#[test]
fn four_capabilities_are_enough_and_a_missing_one_is_named() {
    let lab = lab!("setpriv");
    let (waitscope, mut puppet) = (public_binary(&lab), lab.start(&lab.compile("life", &["-g"])));
    fs::set_permissions(lab.path("life"), fs::Permissions::from_mode(0o700)).unwrap();
    fs::create_dir(lab.path("sockets")).unwrap();
    lchown(lab.path("sockets"), Some(54_321), None).unwrap();
    let with = |capabilities: &str| {
        let how = [
            "--clear-groups",
            &format!("--inh-caps={capabilities}"),
            &format!("--ambient-caps={capabilities}"),
        ];
        as_user(&lab, 54_321, &how, &waitscope)
    };

    let agent = lab.await_agent(with("+bpf,+perfmon,+sys_ptrace,+dac_read_search").args([
        "agent",
        "--pid",
        &puppet.pid().to_string(),
    ]));
    assert_rows!(agent, "SELECT OPERATION FROM events_waits_current", [["read"]]);
    puppet.step("stall 1");
    assert_stalls(&agent, 1);
    assert_eq!(agent.lost("%"), 0);

    refuses(with("+bpf").args(["run", "true"]), "lacks CAP_PERFMON");
    let doctor = succeed(with("+bpf,+perfmon,+sys_ptrace").arg("doctor"));
    assert!(
        doctor.contains("warn  inspection     this user lacks CAP_DAC_READ_SEARCH"),
        "{doctor}"
    );
    let output = with("+bpf,+perfmon").args(["run", "-q", "true"]).output().unwrap();
    assert!(
        output.status.success()
            && text(&output.stderr).contains("lacks CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH")
    );
}

#[test]
fn the_read_group_may_read_and_do_nothing_else() {
    let lab = lab!("setpriv");
    let (mut puppet, agent) = lab.trace("io", &["--read-group=54400"]);
    puppet.step("writes 1");
    let waitscope = public_binary(&lab);
    let ask = |uid, groups: &str, arguments: &[&str]| {
        let mut command = as_user(&lab, uid, &[groups], &waitscope);
        command.args(arguments);
        command
    };
    let member = |arguments: &[&str]| ask(54_321, "--groups=54400", arguments);
    assert!(succeed(&mut member(&["report", "--format=csv"])).contains("/dev/null"));
    succeed(&mut ask(
        54_400,
        "--clear-groups",
        &["query", "CREATE TEMPORARY TABLE mine SELECT * FROM threads"],
    ));
    for sql in [
        "UPDATE setup_instruments SET ENABLED = 'NO'",
        "UPDATE setup_probes SET PROBE = 'UPROBE' WHERE 0",
        "INSERT INTO setup_actors (USER) VALUES ('x')",
        "DELETE FROM setup_objects",
        "TRUNCATE events_waits_summary_global_by_event_name",
        "FLUSH STATUS",
    ] {
        refuses(&mut member(&["query", sql]), "this connection is read-only");
    }
    refuses(&mut member(&["setup", "--disable=%"]), "this connection is read-only");
    assert_eq!(agent.count("%device"), 2);

    // A snapshot is written with the rights of whoever asks for it.
    refuses(&mut member(&["save", "theirs.db"]), "permission denied");

    // The peer's credentials decide, even if the socket has been opened to all.
    fs::set_permissions(&agent.socket, fs::Permissions::from_mode(0o666)).unwrap();
    refuses(
        &mut ask(54_321, "--clear-groups", &["report"]),
        "only the agent's user and its --read-group may connect",
    );
    refuses(
        &mut lab.waitscope(&["run", "--read-group=no-such-group", "true"]),
        "there is no group 'no-such-group'",
    );
}

#[test]
fn no_sql_touches_a_file() {
    let lab = lab!();
    let (_puppet, agent) = lab.trace("io", &[]);
    agent.print(&["save", "s.db"]);
    let made = lab.path("made");
    for tables in [&*agent, &lab.snapshot("s.db")] {
        for (sql, cause) in [
            (format!("ATTACH '{made}' AS other"), "cannot touch files"),
            (format!("VACUUM INTO '{made}'"), "cannot touch files"),
            (format!("SELECT load_extension('{made}')"), "cannot touch files"),
            (format!("PRAGMA temp_store_directory = '{made}'"), "PRAGMA is not allowed"),
            ("SELECT * FROM pragma_database_list".to_owned(), "PRAGMA is not allowed"),
            ("SELECT * FROM dbstat".to_owned(), "unknown table"),
        ] {
            refuses(&mut tables.command(&["query", &sql]), cause);
        }
    }
    assert!(!fs::exists(made).unwrap());
}

#[test]
fn a_planted_link_is_not_followed() {
    let lab = lab!();
    fs::create_dir(lab.path("guarded")).unwrap();
    fs::write(lab.path("guarded/file"), "precious").unwrap();
    for (link, target) in
        [("way", "guarded"), ("file", "guarded/file"), ("dangling", "guarded/new")]
    {
        symlink(target, lab.path(link)).unwrap();
        lchown(lab.path(link), Some(54_321), None).unwrap();
    }
    for option in ["--save=way/file", "--socket=way/new"] {
        refuses(
            &mut lab.waitscope(&["run", option, "true"]),
            "way is a symbolic link that belongs to another user",
        );
    }
    refuses(
        lab.waitscope(&["run", "true"]).env("WAITSCOPE_RUNTIME_DIR", "way/new"),
        "belongs to another user",
    );
    refuses(
        &mut lab.waitscope(&["run", "--socket=dangling", "true"]),
        "it exists, and is not a socket",
    );
    succeed(&mut lab.waitscope(&["run", "--save=file", "true"]));
    assert!(fs::symlink_metadata(lab.path("file")).unwrap().is_file());
    assert_eq!(fs::read_dir(lab.path("guarded")).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(lab.path("guarded/file")).unwrap(), "precious");

    symlink(lab.path("guarded"), lab.path("ours")).unwrap();
    succeed(&mut lab.waitscope(&["run", "--save=ours/../ours/s.db", "true"]));
    assert!(fs::exists(lab.path("guarded/s.db")).unwrap());
}

#[test]
fn a_snapshot_cannot_run_its_own_sql_or_crash_its_reader() {
    let lab = lab!("sqlite3");
    let (_, tables) = lab.run(&[], &[&lab.compile("io", &[]), "writes 200"]);
    let whole = fs::read(lab.path("run.db")).unwrap();
    let endless = "DROP TABLE processes; CREATE VIEW processes AS WITH RECURSIVE n(i) AS \
        (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i AS NAME, i AS PID, i AS PROCESS_ID FROM n";
    succeed(lab.command("sqlite3").args(["run.db", endless]));
    refuses(&mut tables.command(&["report"]), "its processes is not a plain table");

    for start in [100, 4096, whole.len() / 2, whole.len() - 30_000] {
        let mut damaged = whole.clone();
        damaged[start..].iter_mut().step_by(7).take(4000).for_each(|byte| *byte ^= 0x5a);
        fs::write(lab.path("run.db"), damaged).unwrap();
        let output = tables.command(&["report"]).output().unwrap();
        let lines = String::from_utf8_lossy(&output.stderr).lines().count();
        assert!(matches!((output.status.code(), lines), (Some(0), 0) | (Some(1), 1)), "{output:?}");
    }
}
