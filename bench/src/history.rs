//! What it costs to keep the tables: in a history, and in a snapshot.

use std::{
    fs,
    path::Path,
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context as _, Result};
use nix::sys::signal::Signal;

use crate::{
    agent::MIB,
    lab::{Lab, output},
    rounds::Estimate,
    servers::start_mariadb,
    tracer::Agent,
};

const DAY: u64 = 86_400;

/// Files may go while they are counted.
pub fn bytes_in(directory: &Path) -> Result<u64> {
    Ok(fs::read_dir(directory)?.filter_map(|it| Some(it.ok()?.metadata().ok()?.len())).sum())
}

/// Two agents trace one server at once, so they see the same events.
pub fn record(lab: &Lab) -> Result<()> {
    const ROUND: Duration = Duration::from_secs(8);
    let processes = start_mariadb(lab)?;
    let pid = processes[1].pid();
    let plain = Agent::start(lab, pid, &["--light"])?;
    fs::remove_file(lab.path("agent.sock"))?;
    let mut recording = Agent::start(lab, pid, &["--light", "--record=history"])?;
    let began = Instant::now();
    let excess = || anyhow::Ok(recording.process.cpu()? - plain.process.cpu()?);
    let mut shares = Vec::new();
    for _ in 0..lab.rounds {
        let before = excess()?;
        thread::sleep(ROUND);
        shares.push(100.0 * (excess()? - before) / ROUND.as_nanos() as f64);
    }
    let seconds = began.elapsed().as_secs_f64();
    recording.process.signal(Signal::SIGTERM)?;
    recording.process.0.wait()?;
    drop((plain, processes));
    let daily = bytes_in(&lab.path("history"))? as f64 / MIB / seconds * DAY as f64;
    println!(
        "\nRecording MariaDB adds {:.2}% of a core. At the rate of those {seconds:.0} s, a day takes {daily:.0} MiB",
        Estimate::of(shares)
    );
    [DAY / 24, 7 * DAY].into_iter().try_for_each(|seconds| read_part_of(lab, seconds))
}

fn read_part_of(lab: &Lab, seconds: u64) -> Result<()> {
    let (long, start) = (lab.path("long"), SystemTime::now() - Duration::from_secs(seconds));
    waitscope::history::repeat(&lab.path("history"), &long, start, seconds)?;
    let ago = start.elapsed()?.as_secs() - seconds / 2;
    let (mut times, mut peaks) = (Vec::new(), Vec::new());
    for _ in 0..lab.rounds {
        let mut why = lab.command("time")?;
        why.args(["-f%M", "-opeak"]).arg(&lab.waitscope).args(["why", "--history=long"]);
        let began = Instant::now();
        output(why.args([format!("--since={}s", ago + 600), format!("--until={ago}s")]))?;
        times.push(began.elapsed().as_secs_f64() * 1e3);
        peaks.push(fs::read_to_string(lab.path("peak"))?.trim().parse::<f64>()? / 1024.0);
    }
    println!(
        "`why` on 10 minutes out of {} hours ({:.0} MiB): {} ms, in {} MiB",
        seconds / 3600,
        bytes_in(&long)? as f64 / MIB,
        Estimate::of(times),
        Estimate::of(peaks)
    );
    Ok(fs::remove_dir_all(long)?)
}

pub fn save(lab: &Lab) -> Result<()> {
    const LOCKS: u64 = 500_000;
    let mut work = lab.workload()?;
    let options = ["--save=end.db", "--set=ring_buffer_size=64M"];
    let mut agent = Agent::start(lab, work.0.pid(), &options)?;
    work.run("crowd", LOCKS / 100)?;
    let (locks, before) =
        (agent.number("SELECT count(*) FROM mutex_instances")?, agent.process.memory("RssAnon")?);
    agent.process.signal(Signal::SIGTERM)?;
    let mut peak = before;
    while let Ok(now) = agent.process.memory("RssAnon") {
        peak = peak.max(now);
        thread::sleep(Duration::from_millis(5));
    }
    let file = fs::metadata(lab.path("end.db")).context("there is no snapshot")?.len() as f64 / MIB;
    println!(
        "\nWith {locks} locks, --save takes the heap from {before:.0} to {peak:.0} MiB, for a file of {file:.0} MiB"
    );
    Ok(())
}
