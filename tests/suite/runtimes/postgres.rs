//! PostgreSQL, against `pg_stat_activity` and `pg_blocking_pids`.

use std::{
    collections::HashMap,
    fs,
    io::Write as _,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use nix::sys::signal::Signal;

use super::{first_finding, versions};
use crate::harness::{Lab, MODES, Running, eventually, succeed};

struct Server<'a> {
    lab: &'a Lab,
    bin: &'a Path,
    directory: tempfile::TempDir,
    process: Running,
}

impl<'a> Server<'a> {
    fn start(lab: &'a Lab, bin: &'a Path) -> Self {
        // Its syncs need a disk.
        let directory = tempfile::TempDir::new_in("/var/tmp").unwrap();
        succeed(lab.command("chown").arg("nobody").arg(directory.path()));
        let as_nobody = |program: &str| {
            let mut command = lab.command("setpriv");
            command
                .args(["--reuid=nobody", "--regid=nogroup", "--clear-groups"])
                .arg(bin.join(program));
            command.arg("-D").arg(directory.path());
            command
        };
        succeed(as_nobody("initdb").args([
            "-U",
            "postgres",
            "-A",
            "trust",
            "--no-sync",
            "--no-locale",
        ]));
        let process = as_nobody("postgres")
            .args(["-h", "", "-k"])
            .arg(directory.path())
            .stderr(Stdio::null())
            .spawn();
        let server = Self { lab, bin, directory, process: Running(process.unwrap()) };
        eventually("it listens", || server.client("pg_isready").output().unwrap().status.success());
        server
    }

    fn client(&self, program: &str) -> Command {
        let mut command = self.lab.command(self.bin.join(program));
        command.env("PGHOST", self.directory.path()).env("PGUSER", "postgres");
        command
    }

    fn query(&self, sql: &str) -> String {
        succeed(self.client("psql").args(["-XAtq", "-c", sql]))
    }

    /// It stays connected.
    fn session(&self, sql: &str) -> Running {
        let psql = self
            .client("psql")
            .arg("-Xq")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        writeln!(psql.stdin.as_ref().unwrap(), "{sql}").unwrap();
        Running(psql)
    }

    fn await_count(&self, condition: &str, count: usize) {
        let sql = format!("SELECT count(*) FROM pg_stat_activity WHERE {condition}");
        eventually(condition, || self.query(&sql).trim() == count.to_string());
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        self.process.signal(Signal::SIGQUIT);
        self.process.finish();
    }
}

fn debians() -> PathBuf {
    fs::read_dir("/usr/lib/postgresql").unwrap().next().unwrap().unwrap().path().join("bin")
}

fn shares(amounts: impl Iterator<Item = (String, f64)>) -> HashMap<String, f64> {
    let amounts: HashMap<_, _> = amounts.collect();
    let total: f64 = amounts.values().sum();
    amounts.into_iter().map(|(name, amount)| (name, amount / total)).collect()
}

fn blockers_are_exact(server: &Server<'_>, options: &[&str]) {
    server.query("CREATE TABLE stock AS SELECT 1 AS count; CREATE TABLE price (cents int)");
    let _holder = server.session("BEGIN; UPDATE stock SET count = 2; LOCK price IN SHARE MODE;");
    server.await_count("state = 'idle in transaction' AND query LIKE 'LOCK%'", 1);
    let mut waiters = vec![server.session("UPDATE stock SET count = 3;")];
    server.await_count("wait_event_type = 'Lock'", 1);
    let options = [options, &["--tree", "--set", "runtime_statements=1"]].concat();
    let agent = server.lab.attach(server.process.0.id(), &options);
    // The last is held up only by the one before it in the queue.
    for sql in ["UPDATE stock SET count = 4;", "BEGIN; LOCK price;", "SELECT * FROM price;"] {
        waiters.push(server.session(sql));
        server.await_count("wait_event_type = 'Lock'", waiters.len());
    }
    let theirs = server.query(
        "SELECT concat_ws(' ', pid, (pg_blocking_pids(pid))[1], 'wait/runtime/postgres/Lock/' || wait_event, backend_type, query) \
         FROM pg_stat_activity WHERE wait_event_type = 'Lock' ORDER BY pid",
    );
    let sql = "SELECT concat_ws(' ', w.PID, BLOCKING_THREAD_OS_ID, RUNTIME_EVENT_NAME, THREAD_NAME, WAITING_QUERY) \
         FROM lock_waits w JOIN threads ON THREAD_ID = WAITING_THREAD_ID ORDER BY w.PID";
    assert_eq!(
        agent.rows(sql),
        serde_json::json!(theirs.lines().map(|it| [it]).collect::<Vec<_>>()),
        "{:?}",
        server.bin
    );
    let holder =
        server.query("SELECT pid FROM pg_stat_activity WHERE state = 'idle in transaction'");
    let finding = first_finding(&agent);
    assert!(
        finding.contains("lock: A row lock")
            && finding.contains(&format!("held by client backend (pid {})", holder.trim())),
        "{finding}"
    );
    let types = server.query("SELECT pid || ' ' || backend_type FROM pg_stat_activity WHERE backend_type NOT LIKE 'logical%' AND pid <> pg_backend_pid()");
    let ours = agent.execute("SELECT concat(PID, ' ', THREAD_NAME) FROM threads");
    types
        .lines()
        .for_each(|it| assert!(ours.contains(it), "{:?}: {it} is not in {ours}", server.bin));
}

fn shares_agree(server: &Server<'_>, options: &[&str]) {
    let script = "SELECT pg_advisory_xact_lock(7), pg_sleep(0.002); \nINSERT INTO log VALUES (1);\n\\sleep 3 ms\n";
    server.query("CREATE TABLE log (line int)");
    fs::write(server.lab.path("load.sql"), script).unwrap();
    let load = server
        .client("pgbench")
        .args(["-n", "-c4", "-T60", "-f", "load.sql"])
        .stdout(Stdio::null())
        .spawn();
    let _load = Running(load.unwrap());
    server.await_count("application_name = 'pgbench'", 4);
    let pids = server.query("SELECT string_agg(pid::text, ',') FROM pg_stat_activity WHERE application_name = 'pgbench'");
    let agent = server.lab.agent(&[options, &["--pid", pids.trim()]].concat());
    let samples = server.query(
        "CREATE TEMP TABLE seen (name text); DO $$ BEGIN FOR i IN 1..700 LOOP PERFORM pg_stat_clear_snapshot(), pg_sleep(random() / 1000); \
         INSERT INTO seen SELECT wait_event_type || '/' || wait_event FROM pg_stat_activity \
         WHERE application_name = 'pgbench' AND wait_event IS NOT NULL; END LOOP; END $$; \
         SELECT name, count(*) FROM seen GROUP BY 1",
    );
    let theirs = shares(
        samples
            .lines()
            .map(|it| it.split_once('|').unwrap())
            .map(|(name, count)| (name.to_owned(), count.parse().unwrap())),
    );
    let rows = agent.rows(
        "SELECT substr(EVENT_NAME, 23), SUM_TIMER_WAIT FROM runtime_waits_summary_by_event_name",
    );
    let ours = shares(
        rows.as_array()
            .unwrap()
            .iter()
            .map(|it| (it[0].as_str().unwrap().to_owned(), it[1].as_f64().unwrap())),
    );
    let share = |all: &HashMap<_, f64>, name| all.get(name).copied().unwrap_or(0.0);
    assert!(
        theirs.len() >= 3
            && theirs
                .keys()
                .chain(ours.keys())
                .all(|it| (share(&ours, it) - share(&theirs, it)).abs() < 0.1),
        "{:?}: {ours:?} against its own {theirs:?}",
        server.bin
    );
    assert_rows!(agent, "SELECT count(WAITING_QUERY) FROM lock_waits", [[0]]);
    assert_eq!(agent.lost("runtime_frames"), 0);
}

#[test]
fn wait_events_blockers_and_backend_types_are_the_servers_own() {
    let lab = lab!("psql", "pgbench", "setpriv");
    for (at, bin) in versions("postgresql", debians()).iter().enumerate() {
        let server = Server::start(&lab, bin);
        blockers_are_exact(&server, MODES[at % 2]);
        shares_agree(&server, MODES[(at + 1) % 2]);
    }
}
