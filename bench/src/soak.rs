//! Traces stress-ng while clients query and change the setup, and watches the agent for growth.

use std::{
    io::Write as _,
    os::unix::process::CommandExt as _,
    path::Path,
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, ensure};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use waitscope::{serve::Client, sql::Database as _, tables::RELATIONS};

use crate::{
    lab::{Lab, Process},
    tracer::Agent,
};

/// Short, so that the rows reach their steady number early in the run.
const RETENTION: [&str; 2] = ["--set=retain_ended=5", "--set=retain_idle=10"];

/// Small, so that the history is full early in the run.
const RECORD_SIZE: u64 = 1 << 20;

const CHANGES: [&str; 10] = [
    "UPDATE setup_instruments SET ENABLED = 'NO' WHERE NAME LIKE 'wait/io/%'",
    "UPDATE setup_instruments SET ENABLED = 'NO'",
    "UPDATE setup_instruments SET ENABLED = 'YES', TIMED = 'NO'",
    "UPDATE setup_instruments SET TIMED = 'YES'",
    "UPDATE setup_consumers SET ENABLED = 'NO' WHERE NAME LIKE '%history%'",
    "UPDATE setup_consumers SET ENABLED = 'YES'",
    "UPDATE threads SET INSTRUMENTED = IF(THREAD_ID % 2, 'NO', 'YES')",
    "UPDATE threads SET INSTRUMENTED = 'YES'",
    "TRUNCATE events_waits_summary_by_thread_by_event_name",
    "TRUNCATE events_waits_summary_global_by_event_name",
];

/// Each statement on a new connection. Returns how many there were.
fn ask_until(
    done: &AtomicBool,
    socket: &Path,
    statements: &[String],
    pause: Duration,
) -> Result<u64> {
    let mut count = 0;
    for sql in statements.iter().cycle().take_while(|_| !done.load(Relaxed)) {
        Client::connect(Some(socket))?.execute(sql).with_context(|| sql.clone())?;
        count += 1;
        thread::sleep(pause);
    }
    Ok(count)
}

pub fn run(lab: &Lab, length: Duration) -> Result<()> {
    // It stops by itself even if we die. Its sockets are Unix ones, so nothing leaves the machine.
    let stress = format!(
        "read go; exec stress-ng --quiet --timeout {} --fork 1 --pthread 1 --pthread-max 64 --futex 1 --open 1 --open-max 256 --sockpair 1 --sockfd 1",
        length.as_secs() + 30
    );
    lab.command("stress-ng")?;
    let mut load = Process::start(
        lab.command("sh")?.args(["-c", &stress]).stdin(Stdio::piped()).process_group(0),
    )?;
    let record = ["--record=history", &format!("--set=record_size={RECORD_SIZE}")];
    let mut agent = Agent::start(lab, load.pid(), &[RETENTION, record].concat())?;
    writeln!(load.0.stdin.as_ref().context("no input")?)?;

    let reads: Vec<_> =
        RELATIONS.iter().map(|it| format!("SELECT * FROM `{}` LIMIT 1000", it.name)).collect();
    let (done, socket, changes) =
        (AtomicBool::new(false), lab.path("agent.sock"), CHANGES.map(String::from));
    let (samples, queries, edits) = thread::scope(|scope| {
        let reader = scope.spawn(|| ask_until(&done, &socket, &reads, Duration::from_millis(100)));
        let editor =
            scope.spawn(|| ask_until(&done, &socket, &changes, Duration::from_millis(700)));
        let samples = sample(lab, &agent, length);
        done.store(true, Relaxed);
        (samples, reader.join(), editor.join())
    });
    let totals = agent.status("Waitscope_events").and_then(|events| Ok((events, agent.lost()?)));
    killpg(Pid::from_raw(load.pid() as i32), Signal::SIGINT)?;
    let [queries, edits] = [queries, edits].map(|it| it.ok().context("a client panicked")?);
    let (samples, (events, lost)) = (samples?, totals?);
    println!("{events} events, {} queries and {} changes. Lost: {lost}", queries?, edits?);
    ensure!(load.0.wait()?.success(), "a stressor failed, so the load was not all there");
    ensure!(agent.process.0.wait()?.success(), "the agent failed");

    for (at, what) in ["heap, in MiB,", "count of descriptors"].into_iter().enumerate() {
        let thirds = samples.chunks(samples.len().div_ceil(3));
        let medians: Vec<_> = thirds
            .map(|third| crate::rounds::Estimate::of(third.iter().map(|it| it[at])).median)
            .collect();
        println!("The median {what} in each third of the run: {medians:.1?}");
        ensure!(
            medians[medians.len() - 1] <= 1.1 * medians[medians.len() / 2] + 2.0,
            "the {what} grew"
        );
    }
    println!("The soak passed.");
    Ok(())
}

fn sample(lab: &Lab, agent: &Agent, length: Duration) -> Result<Vec<[f64; 2]>> {
    let (began, mut samples) = (Instant::now(), Vec::new());
    while samples.is_empty() || began.elapsed() < length {
        thread::sleep(Duration::from_secs(1));
        let [heap, descriptors] =
            [agent.process.memory("RssAnon")?, agent.process.descriptors().len() as f64];
        samples.push([heap, descriptors]);
        let history = crate::history::bytes_in(&lab.path("history"))?;
        ensure!(history <= RECORD_SIZE, "the history has {history} bytes");
        if samples.len() % 30 == 0 {
            println!(
                "{:4} s: {heap:.1} MiB, {descriptors} descriptors, {} KiB of history",
                began.elapsed().as_secs(),
                history >> 10
            );
        }
    }
    Ok(samples)
}
