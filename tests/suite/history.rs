//! `--record`, and the commands that read it.

use std::{
    fs,
    io::Write as _,
    process::Stdio,
    thread::sleep,
    time::{Duration, Instant, SystemTime},
};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    harness::{
        Agent, Lab, MODES, Running, Tables, binary, eventually, refuses, succeed, text, workspace,
    },
    integrations::terminal::Terminal,
    privileges::{as_user, public_binary},
    states::Quota,
};

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn stamp(lab: &Lab, second: u64) -> String {
    succeed(lab.command("date").args([&format!("-d@{second}"), "-u", "+%FT%TZ"])).trim().to_owned()
}

fn window(lab: &Lab, [since, until]: [u64; 2]) -> [String; 2] {
    [format!("--since={}", stamp(lab, since)), format!("--until={}", stamp(lab, until))]
}

/// A shell that runs the lines that it is given, with the scorecard's program.
struct Shell(Running);

impl Shell {
    fn start(lab: &Lab) -> Self {
        let mut cc = lab.command("cc");
        cc.args(["-O1", "-g", "-pthread", "-o", "planted"]);
        lab.build(cc.arg(workspace().join("tests/cases/planted.c")), "planted");
        Self(Running(lab.command("sh").stdin(Stdio::piped()).spawn().unwrap()))
    }

    /// Waits for its end, and gives the whole seconds within it.
    fn run(&self, lab: &Lab, line: &str) -> [u64; 2] {
        let start = now();
        writeln!(self.0.0.stdin.as_ref().unwrap(), "{line}; : >done").unwrap();
        eventually(line, || fs::remove_file(lab.path("done")).is_ok());
        [start + 1, now()]
    }
}

fn findings(tables: &Tables<'_>) -> Vec<String> {
    let rows = tables.rows("SELECT concat(CAUSE, ': ', SUMMARY) FROM findings");
    rows.as_array().unwrap().iter().map(|it| it[0].as_str().unwrap().to_owned()).collect()
}

/// Waits until the history has the second that is running now.
fn catch_up(lab: &Lab) {
    let sql = format!("SELECT 1 FROM activity_history WHERE UNIX_TIME > {}", now());
    eventually("it is written", || {
        let output = lab.history("h", &[]).command(&["query", "--format=csv", &sql]).output();
        text(&output.unwrap().stdout).lines().count() > 1
    });
}

#[test]
fn each_spell_has_its_own_finding_after_the_agent_is_killed() {
    let lab = lab!("tmux");
    let quota = Quota::new().expect("a cgroup that takes a CPU quota");
    let shell = Shell::start(&lab);
    let mut agent = lab.attach(shell.0.0.id(), &["--light", "--record=h"]);
    let convoy = shell.run(&lab, "./planted mutex 4");
    let limit = format!("echo $$ >{}/cgroup.procs", quota.0.display());
    let throttled = shell.run(&lab, &format!("sh -c '{limit}; exec ./planted burn 4'"));
    let quiet = shell.run(&lab, "./planted ticks 4");
    agent.process.signal(Signal::SIGKILL);
    let killed = now();
    agent.process.finish();

    let of = |seconds| lab.history("h", &window(&lab, seconds));
    let first = findings(&of(convoy)).remove(0);
    for part in ["lock: Mutex ledger", "in deposit (planted.c:", "held by audit"] {
        assert!(first.contains(part), "{first}");
    }
    assert!(matches!(&findings(&of(throttled))[..], [first, ..] if first.starts_with("throttled")));
    assert_eq!(findings(&of(quiet)), [""; 0]);
    let end = "SELECT round(max(UNIX_TIME + TIMER_ELAPSED / 1e12)) DIV 1 FROM history_coverage";
    assert!(lab.history("h", &[]).number(end) as u64 >= killed - 1);

    assert!(of(convoy).print(&["why"]).contains("1. Mutex ledger"));
    assert!(of(convoy).print(&["report"]).contains("mutex ledger"));
    let source = of(convoy)
        .rows("SELECT SOURCE FROM file_summary_by_instance WHERE FILE_NAME LIKE '%/journal'");
    assert!(source[0][0].as_str().unwrap().starts_with("planted.c:"), "{source}");
    assert!(of(convoy).print(&["flame", "--format=folded"]).contains("deposit (planted.c:"));
    assert!(!of(quiet).print(&["flame", "--idle", "--format=folded"]).contains("deposit"));
    let [before, after] = [quiet, convoy].map(|it| it.map(|it| stamp(&lab, it)).join(".."));
    let change = succeed(&mut lab.waitscope(&["diff", "--history=h", &before, &after]));
    assert!(change.contains("planted/ledger"), "{change}");

    let last = window(&lab, [convoy[1] - 2, convoy[1]]).join(" ");
    let terminal = Terminal::new(&lab, &format!("waitscope top --history h {last}"));
    terminal.shows("Mutex ledger");
    terminal.keys(&["]", "]"]);
    terminal.shows("quota");
    terminal.keys(&["[", "["]);
    terminal.shows("Mutex ledger");
    terminal.keys(&["[", "[", "[", "[", "["]);
    terminal.shows("Nothing was recorded");
}

fn milliseconds(tables: &Tables<'_>) -> [i64; 4] {
    ["CPU", "RUNQUEUE", "BLOCKED", "IDLE"].map(|state| {
        tables.number(&format!("SELECT SUM_TIMER_{state} DIV 1000000000 FROM time_summary_global"))
    })
}

#[test]
fn the_totals_are_the_live_tables_even_across_truncate() {
    const TOTALS: &str = "SELECT EVENT_NAME, COUNT_STAR, SUM_TIMER_WAIT DIV 1000 FROM events_waits_summary_global_by_event_name \
        WHERE COUNT_STAR > 0 AND EVENT_NAME LIKE 'wait/synch/%' ORDER BY 1";
    let lab = lab!();
    for mode in MODES {
        let (mut puppet, mut agent) =
            lab.trace("locks", &[mode, &["--record=h", "--save=end.db"]].concat());
        puppet.step("hot 3");
        let first = agent.rows(TOTALS);
        catch_up(&lab);
        assert_eq!(lab.history("h", &[]).rows(TOTALS), first);
        // These waits and the TRUNCATE fall within one second, or two.
        puppet.step("hot 2");
        let second = agent.rows(TOTALS);
        let (asked, before) = (Instant::now(), milliseconds(&agent));
        agent.execute("TRUNCATE events_waits_summary_global_by_event_name");
        // Its one thread's time between the two is in neither live figure.
        let unseen = asked.elapsed().as_millis() as i64;
        puppet.step("hot 4");
        agent.process.signal(Signal::SIGTERM);
        agent.process.finish();

        let (end, history) = (lab.snapshot("end.db"), lab.history("h", &[]));
        let hot = |rows: &Value, at: usize| {
            let is_hot = |row: &&Value| row[0].as_str().unwrap().ends_with("/hot_lock");
            rows.as_array().unwrap().iter().find(is_hot).unwrap()[at].as_i64().unwrap()
        };
        for at in [1, 2] {
            assert_eq!(
                hot(&history.rows(TOTALS), at),
                hot(&second, at) + hot(&end.rows(TOTALS), at)
            );
        }
        let (recorded, after) = (milliseconds(&history), milliseconds(&end));
        for at in 0..recorded.len() {
            let live = before[at] + after[at];
            assert!(
                (-2..=2 + unseen).contains(&(recorded[at] - live)),
                "{recorded:?} of {before:?} and {after:?}"
            );
        }
        fs::remove_dir_all(lab.path("h")).unwrap();
    }
}

#[test]
fn a_wait_that_outlasts_a_window_counts_for_its_part_within_it() {
    let lab = lab!();
    let shell = Shell::start(&lab);
    let _agent = lab.attach(shell.0.0.id(), &["--light", "--record=h"]);
    let [start, _] = shell.run(&lab, "timeout 5 ./planted deadlock 5 stuck");
    let middle = lab.history("h", &window(&lab, [start + 1, start + 3]));
    assert!(findings(&middle)[0].starts_with("deadlock"), "{:?}", findings(&middle));
    let blocked = middle.number(
        "SELECT sum(SUM_TIMER) DIV 1000000000 FROM activity_history WHERE EVENT_NAME LIKE 'wait/synch/mutex/%'",
    );
    assert!((3900..4100).contains(&blocked), "{blocked} ms");
}

fn stop(mut agent: Agent<'_>) {
    agent.process.signal(Signal::SIGTERM);
    assert_eq!(agent.process.finish().0, Some(0));
}

#[test]
fn a_restart_is_a_gap_and_a_second_agent_and_a_stranger_are_refused() {
    let lab = lab!("setpriv");
    let options = ["--record=h", "--read-group=nogroup"];
    let (mut puppet, agent) = lab.trace("locks", &options);
    let pid = puppet.pid().to_string();
    refuses(
        &mut lab.waitscope(&["agent", "--pid", &pid, "--record=h"]),
        "another agent is recording there",
    );
    puppet.step("hot 3");
    catch_up(&lab);
    let waitscope = public_binary(&lab);
    let read = |uid| {
        let mut command = as_user(&lab, uid, &["--clear-groups"], &waitscope);
        command.args(["report", "--history=h"]);
        command
    };
    assert!(succeed(&mut read(65_534)).contains("hot_lock"));
    assert!(text(&read(54_321).output().unwrap().stderr).contains("ermission denied"));
    stop(agent);
    assert!(succeed(&mut read(65_534)).contains("hot_lock"));

    let gap = [now() + 1, now() + 2];
    sleep(Duration::from_secs(2));
    let agent = lab.attach(puppet.pid(), &options);
    puppet.step("hot 2");
    stop(agent);
    let history = lab.history("h", &[]);
    assert_eq!(history.count("%/hot_lock"), 5);
    assert_rows!(history, "SELECT RECORDED FROM history_coverage", [["YES"], ["NO"], ["YES"]]);
    assert!(history.print(&["why"]).contains("Nothing was recorded from"));
    refuses(&mut lab.history("h", &window(&lab, gap)).command(&["why"]), "nothing was recorded");
    refuses(&mut history.command(&["why", "--since=teatime"]), "teatime");
    refuses(&mut history.command(&["query", "TRUNCATE events_waits_history"]), "read-only");
}

#[test]
fn a_full_disk_costs_counted_seconds_and_no_waits() {
    let lab = lab!("unshare");
    let mut puppet = lab.start(&lab.compile("locks", &["-g"]));
    let mut command = lab.command("unshare");
    let small = "mkdir h; mount -t tmpfs -o size=1m,mode=755 none h; exec \"$@\"";
    command.args(["--mount", "sh", "-c", small, "sh"]).arg(binary());
    let agent =
        lab.await_agent(command.args(["agent", "--record=h", "--pid", &puppet.pid().to_string()]));
    let directory = format!("/proc/{}/cwd/h", agent.process.0.id());
    let segments = || fs::read_dir(&directory).unwrap().count();
    eventually("a segment is begun", || segments() > 1);
    let filler = format!("{directory}/filler");
    fs::write(&filler, vec![1; 2 << 20]).unwrap_err();
    eventually("seconds are lost", || agent.lost("history_seconds") >= 2);
    puppet.step("hot 3");
    assert_eq!(agent.count("%/hot_lock"), 3);

    fs::remove_file(filler).unwrap();
    sleep(Duration::from_secs(2));
    let mut read = lab.command("nsenter");
    read.arg(format!("--target={}", agent.process.0.id())).args(["--mount", "--wd"]).arg(binary());
    read.args(["query", "--history=h", "--since=4s", "--format=csv"]);
    let coverage = succeed(read.arg("SELECT RECORDED FROM history_coverage")).replace('\r', "");
    assert!(coverage.contains("NO\nYES\n"), "{coverage}");
}

/// tests/snapshots/README.md says how each was made.
#[test]
fn what_earlier_releases_wrote_opens_in_every_command() {
    let lab = Lab::new();
    let fixture = |name: &str| workspace().join("tests/snapshots").join(name);
    for name in ["history-1.tar.xz", "arm64.tar.xz"] {
        succeed(lab.command("tar").arg("--no-same-owner").arg("-xf").arg(fixture(name)));
    }
    for (name, file) in [("version-1.db.xz", "old.db"), ("version-1-findings.db.xz", "new.db")] {
        fs::copy(fixture(name), lab.path(&format!("{file}.xz"))).unwrap();
        succeed(lab.command("xz").args(["-d", &format!("{file}.xz")]));
    }
    let (old, new, history) =
        (lab.snapshot("old.db"), lab.snapshot("new.db"), lab.history("history-1", &[]));
    let (arm64, arm64_history) = (lab.snapshot("arm64.db"), lab.history("arm64-history", &[]));
    for tables in [&old, &new, &history, &arm64, &arm64_history] {
        assert!(tables.print(&["report"]).contains("ledger_lock"));
        assert!(tables.print(&["flame", "--format=folded"]).contains("demo.c:18"));
        assert!(tables.print(&["show", "events_waits_summary_by_source"]).contains("demo.c:18"));
        tables.print(&["report", "--html=page.html"]);
        assert!(fs::read_to_string(lab.path("page.html")).unwrap().contains("demo.c:18"));
        tables.print(&["export", "--pprof", "waits.pb.gz"]);
        assert!(text_in(&lab, "waits.pb.gz").contains("deposit"));
    }
    // One agent wrote each pair.
    for (snapshot, history, rank) in [(&new, &history, 1), (&arm64, &arm64_history, 2)] {
        assert_eq!(history.count("%/ledger_lock"), snapshot.count("%/ledger_lock"));
        for tables in [snapshot, history] {
            assert!(tables.print(&["why"]).contains(&format!("{rank}. Mutex ledger_lock")));
        }
    }
    for other in ["old.db", "arm64.db"] {
        assert!(succeed(&mut lab.waitscope(&["diff", other, "new.db"])).contains("ledger_lock"));
    }
}

fn text_in(lab: &Lab, compressed: &str) -> String {
    String::from_utf8_lossy(&lab.command("zcat").arg(compressed).output().unwrap().stdout).into()
}
