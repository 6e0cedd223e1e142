//! Real programs under their usual benchmarks. Each stays up and warm through all its rounds.

use std::process::{Command, Stdio};

use anyhow::{Context as _, Result};

use crate::{
    calls::{BARE, EMPTY, PERF, UNTRACED, WAITSCOPE},
    lab::{Lab, Process, output, wait_until},
    rounds::{Contender, Work, compete},
    tracer::{TIME_EVERY_CALL, Tracer},
};

const PEERS: [Contender; 4] = [UNTRACED, WAITSCOPE, ("bpftrace", TIME_EVERY_CALL), PERF];

fn number_after(text: &str, label: &str) -> Result<f64> {
    let rest = text.split_once(label).with_context(|| format!("no '{label}' in {text}"))?.1;
    let digits = rest.split(|c: char| !c.is_ascii_digit() && c != '.').find(|it| !it.is_empty());
    Ok(digits.context("no number")?.parse()?)
}

/// `read` gives the operations and their nanoseconds, from what the client prints.
fn load(
    server: &Process,
    client: &mut Command,
    read: impl Fn(&str) -> Result<(f64, f64)>,
) -> Result<Work> {
    let before = server.cpu()?;
    let (operations, time) = read(&output(client)?)?;
    Ok(Work { operations, time, cpu: server.cpu()? - before })
}

pub fn mariadb(lab: &Lab) -> Result<()> {
    const OWN: &str = "its Performance Schema";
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
    let server = Process::start(command.arg("--performance-schema").stderr(Stdio::null()))?;
    let sql = |sql: &str| {
        output(lab.command("mariadb")?.args(["--no-defaults", "-Sdb.sock", "-uroot", "-e", sql]))
    };
    let switch = |on: &str| {
        sql(&format!(
            "USE performance_schema; UPDATE setup_instruments SET ENABLED = IF(NAME LIKE 'wait/%', '{on}', 'NO'), TIMED = '{on}'; \
             UPDATE setup_consumers SET ENABLED = IF(NAME REGEXP 'waits|instrumentation', '{on}', 'NO')"
        ))
    };
    wait_until("MariaDB answers", || sql("SELECT 1").is_ok())?;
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
    output(&mut sysbench(&["--threads=8", "--time=5", "run"])?)?;
    let results = compete(
        lab,
        server.pid(),
        3 * lab.rounds,
        &[UNTRACED, EMPTY, BARE, WAITSCOPE, (OWN, Tracer::None)],
        |name| {
            switch(if name == OWN { "YES" } else { "NO" })?;
            load(&server, &mut sysbench(&["--threads=8", "--time=1", "run"])?, |text| {
                Ok((number_after(text, "transactions:")?, number_after(text, "total time:")? * 1e9))
            })
        },
    )?;
    results.print("MariaDB: a transaction of sysbench's oltp_read_write, 8 threads");
    Ok(())
}

pub fn redis(lab: &Lab) -> Result<()> {
    const REQUESTS: f64 = 50_000.0;
    let server = Process::start(lab.command("redis-server")?.args([
        "--port",
        "0",
        "--unixsocket",
        "redis.sock",
        "--save",
        "",
    ]))?;
    wait_until("Redis listens", || lab.path("redis.sock").exists())?;
    let results = compete(lab, server.pid(), lab.rounds, &PEERS, |_| {
        let mut client = lab.command("redis-benchmark")?;
        client.args(["-s", "redis.sock", "-t", "set", "--csv", "-n", &REQUESTS.to_string()]);
        load(&server, &mut client, |text| {
            Ok((REQUESTS, REQUESTS / number_after(text, "\"SET\"")? * 1e9))
        })
    })?;
    results.print("Redis: a SET from redis-benchmark, 50 clients");
    Ok(())
}

/// One fio reads for the whole benchmark, and is measured for half a second at a time.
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
        Process::start(lab.command("fio")?.args(job).args(["--time_based", "--runtime=1800"]))?;
    let reads =
        || number_after(&std::fs::read_to_string(format!("/proc/{}/io", reader.pid()))?, "syscr:");
    wait_until("fio reads", || reads().is_ok_and(|count| count > 100_000.0))?;
    let results = compete(lab, reader.pid(), lab.rounds, &PEERS, |_| {
        let (began, count, cpu) = (std::time::Instant::now(), reads()?, reader.cpu()?);
        std::thread::sleep(std::time::Duration::from_millis(500));
        Ok(Work {
            operations: reads()? - count,
            time: began.elapsed().as_nanos() as f64,
            cpu: reader.cpu()? - cpu,
        })
    })?;
    results.print("fio: a random read of 4 KiB from the page cache");
    Ok(())
}
