//! Real programs under their usual benchmarks. Each is under load through all its rounds, and is
//! measured in short windows.

use std::{
    fs,
    os::unix::fs::{PermissionsExt as _, chown},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, ensure};

use crate::{
    calls::{
        BARE_SCHEDULER, LIGHT, OFF_CPU, OTHER_BUILD, PERF, PERF_OFF_CPU, UNTRACED, WAITSCOPE,
        print_comparisons,
    },
    cpu_share,
    lab::{Lab, Process, output, wait_until},
    rounds::{WINDOW, Work, compete},
    steady,
    target::{Cgroup, Target},
    tracer::{TIME_EVERY_CALL, Tracer},
};

/// No load outlives a benchmark that is killed by more than this many seconds.
const LONGEST: &str = "3600";

/// `read` gives the operations and the server's CPU time so far.
fn window(read: impl FnMut() -> Result<(f64, f64)>) -> Result<Work> {
    window_of(WINDOW, read)
}

fn window_of(length: Duration, mut read: impl FnMut() -> Result<(f64, f64)>) -> Result<Work> {
    let (before, began) = (read()?, Instant::now());
    thread::sleep(length);
    let (after, time) = (read()?, began.elapsed().as_nanos() as f64);
    Ok(Work { operations: after.0 - before.0, time, cpu: after.1 - before.1 })
}

/// A client that stays connected, and is asked for the count of operations.
fn converse(command: &mut Command) -> Result<Process> {
    Process::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()))
}

fn warm_up() {
    thread::sleep(Duration::from_secs(5));
}

/// Under sysbench. Gives the load, the server and a client.
pub fn start_mariadb(lab: &Lab) -> Result<[Process; 3]> {
    let common =
        ["--no-defaults", "--user=root", &format!("--datadir={}", lab.path("data").display())];
    output(
        lab.command("mariadb-install-db")?
            .args(common)
            .arg("--auth-root-authentication-method=normal"),
    )?;
    let mut command = lab.command("mariadbd")?;
    command
        .args(common)
        .args(["--skip-networking", &format!("--socket={}", lab.path("db.sock").display())]);
    // Built in but switched off is the baseline, since only a restart could take it out.
    command.args(["--performance-schema", "--innodb-flush-log-at-trx-commit=2"]);
    let server = Process::start(command.stderr(Stdio::null()))?;
    let connect = || {
        let mut command = lab.command("mariadb")?;
        command.args(["--no-defaults", "-Sdb.sock", "-uroot", "-Nn", "performance_schema"]);
        anyhow::Ok(command)
    };
    wait_until("MariaDB answers", || connect().and_then(|mut it| output(&mut it)).is_ok())?;
    let sysbench = |arguments: &[&str]| {
        let mut command = lab.command("sysbench")?;
        command.args([
            "oltp_read_write",
            "--mysql-socket=db.sock",
            "--mysql-user=root",
            "--mysql-db=test",
        ]);
        command.args(["--tables=4", "--table-size=20000"]).args(arguments);
        anyhow::Ok(command)
    };
    output(&mut sysbench(&["prepare"])?)?;
    let load =
        Process::start(&mut sysbench(&["--threads=8", &format!("--time={LONGEST}"), "run"])?)?;
    let client = converse(&mut connect()?)?;
    warm_up();
    Ok([load, server, client])
}

pub fn mariadb(lab: &Lab) -> Result<()> {
    const OWN: &str = "its Performance Schema";
    const COMMITS: &str = "SELECT VARIABLE_VALUE FROM information_schema.GLOBAL_STATUS WHERE VARIABLE_NAME = 'COM_COMMIT';";
    let [_load, server, mut client] = start_mariadb(lab)?;
    let contenders = [UNTRACED, BARE_SCHEDULER, LIGHT, WAITSCOPE, OTHER_BUILD, (OWN, Tracer::None)];
    let results = compete(lab, Target::Pid(server.pid()), 4 * lab.rounds, &contenders, |name| {
        let on = if name == OWN { "YES" } else { "NO" };
        client.ask(&format!(
            "UPDATE setup_instruments SET ENABLED = IF(NAME LIKE 'wait/%', '{on}', 'NO'), TIMED = '{on}'; \
             UPDATE setup_consumers SET ENABLED = IF(NAME REGEXP 'waits|instrumentation', '{on}', 'NO'); SELECT 1;"
        ))?;
        window(|| Ok((client.ask(COMMITS)?, server.cpu()?)))
    })?;
    results.print("MariaDB: a transaction of sysbench's oltp_read_write, 8 threads");
    print_comparisons(&results);
    Ok(())
}

pub fn redis(lab: &Lab) -> Result<()> {
    const COMMANDS: &str = r#"EVAL "return string.match(redis.call('info', 'stats'), 'total_commands_processed:(%d+)')" 0"#;
    let options = ["--port", "0", "--unixsocket", "redis.sock", "--save", ""];
    let server = Process::start(lab.command("redis-server")?.args(options))?;
    wait_until("Redis listens", || lab.path("redis.sock").exists())?;
    let load = ["-s", "redis.sock", "-t", "set", "-q", "-n", "1000000000"];
    let _load = Process::start(lab.command("redis-benchmark")?.args(load))?;
    let mut client = converse(lab.command("redis-cli")?.args(["-s", "redis.sock"]))?;
    warm_up();
    let contenders = [UNTRACED, BARE_SCHEDULER, LIGHT, WAITSCOPE, OTHER_BUILD];
    let results = compete(lab, Target::Pid(server.pid()), 4 * lab.rounds, &contenders, |_| {
        window(|| Ok((client.ask(COMMANDS)?, server.cpu()?)))
    })?;
    results.print("Redis: a SET from redis-benchmark, 50 clients");
    print_comparisons(&results);
    Ok(())
}

pub fn postgresql(lab: &Lab) -> Result<()> {
    /// It refuses to run as root.
    const NOBODY: u32 = 65534;
    const TRANSACTIONS: &str = "SELECT pg_snapshot_xmax(pg_current_snapshot());";
    let versions = fs::read_dir("/usr/lib/postgresql").context("PostgreSQL is missing")?;
    let bin = versions
        .flatten()
        .map(|it| it.path().join("bin"))
        .max()
        .context("PostgreSQL is missing")?;
    let (home, cgroup) = (lab.path("pg"), Cgroup::new()?);
    fs::set_permissions(lab.path(""), fs::Permissions::from_mode(0o755))?;
    fs::create_dir(&home)?;
    chown(&home, Some(NOBODY), None)?;
    let in_cgroup = |program: &str| {
        let mut command = cgroup.command(lab)?;
        command.args(["setpriv", &format!("--reuid={NOBODY}"), &format!("--regid={NOBODY}")]);
        command.arg("--clear-groups").arg(bin.join(program)).arg("-D").arg(&home);
        anyhow::Ok(command)
    };
    output(in_cgroup("initdb")?.args(["-U", "postgres", "-A", "trust", "--no-sync"]))?;
    let mut server = in_cgroup("postgres")?;
    server.args(["-h", "", "-c", "synchronous_commit=off", "-k"]).arg(&home);
    let _server = Process::start(server.stderr(Stdio::null()))?;
    let client = |program: &str| {
        let mut command = lab.command(bin.join(program))?;
        command.env("PGUSER", "postgres").env("PGDATABASE", "postgres").env("PGHOST", &home);
        anyhow::Ok(command)
    };
    wait_until("PostgreSQL answers", || {
        client("pg_isready").and_then(|mut it| output(&mut it)).is_ok()
    })?;
    output(client("pgbench")?.args(["-i", "-s", "8"]))?;
    let _load = Process::start(client("pgbench")?.args(["-c", "8", "-j", "2", "-T", LONGEST]))?;
    let mut psql = converse(client("psql")?.arg("-XAtq"))?;
    warm_up();
    let contenders =
        [UNTRACED, BARE_SCHEDULER, LIGHT, WAITSCOPE, OTHER_BUILD, OFF_CPU, PERF_OFF_CPU];
    let results = compete(lab, Target::Cgroup(&cgroup), 4 * lab.rounds, &contenders, |_| {
        window(|| Ok((psql.ask(TRANSACTIONS)?, cgroup.cpu()?)))
    })?;
    results.print("PostgreSQL: a transaction of pgbench, 8 clients");
    print_comparisons(&results);
    Ok(())
}

pub fn python(lab: &Lab) -> Result<()> {
    web_server(lab, "python3", "shop.py", include_str!("../programs/shop.py"))
}

pub fn asyncio(lab: &Lab) -> Result<()> {
    web_server(lab, "python3", "async_shop.py", include_str!("../programs/async_shop.py"))
}

pub fn flask(lab: &Lab) -> Result<()> {
    // Debian's packages are for its own Python.
    web_server(lab, "/usr/bin/python3", "flask_shop.py", include_str!("../programs/flask_shop.py"))
}

pub fn java(lab: &Lab) -> Result<()> {
    web_server(lab, "java", "Shop.java", include_str!("../programs/Shop.java"))
}

fn web_server(lab: &Lab, runtime: &str, file: &str, source: &str) -> Result<()> {
    fs::write(lab.path(file), source)?;
    let cgroup = Cgroup::new()?;
    let mut server = converse(cgroup.command(lab)?.args([runtime, file]))?;
    let url = format!("http://127.0.0.1:{}/", server.read_line()?.trim());
    // Otherwise the first worker to start takes every connection.
    warm_up();
    let load = Process::start(lab.command("wrk")?.args(["-t1", "-c8", "-d", LONGEST, &url]))?;
    // A JIT compiler takes a while.
    (0..3).for_each(|_| warm_up());
    let title = format!("{runtime} {file}: a request from wrk, 8 connections");
    for design in steady::designs(lab) {
        // One write is one request.
        steady::compete(lab, Target::Cgroup(&cgroup), (&title, design), || {
            ensure!(server.0.try_wait()?.is_none(), "the server has ended");
            window_of(design.window, || Ok((load.io_count("syscw")?, cgroup.cpu()?)))
        })?;
    }
    cpu_share::print(lab, Target::Cgroup(&cgroup))
}

pub fn fio(lab: &Lab) -> Result<()> {
    let job = [
        "--name=bench",
        "--filename=fio.data",
        "--size=256M",
        "--rw=randread",
        "--bs=4k",
        "--ioengine=psync",
        "--invalidate=0",
        "--thread",
    ];
    output(lab.command("fio")?.args(job))?;
    let reader =
        Process::start(lab.command("fio")?.args(job).args(["--time_based", "--runtime", LONGEST]))?;
    let reads = || reader.io_count("syscr");
    wait_until("fio reads", || reads().is_ok_and(|count| count > 100_000.0))?;
    let contenders = [UNTRACED, LIGHT, WAITSCOPE, ("bpftrace", TIME_EVERY_CALL), PERF];
    let results = compete(lab, Target::Pid(reader.pid()), lab.rounds, &contenders, |_| {
        window(|| Ok((reads()?, reader.cpu()?)))
    })?;
    results.print("fio: a random read of 4 KiB from the page cache");
    Ok(())
}
