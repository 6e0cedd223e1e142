//! What the agent itself can take, and what it takes.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::{
    lab::{Lab, Workload},
    rounds::Estimate,
    target::Target,
    tracer::Agent,
};

pub const MIB: f64 = (1 << 20) as f64;

/// The ring is filled while the agent is stopped, so that it then works from memory alone.
pub fn replay(lab: &Lab) -> Result<()> {
    println!();
    for (name, what) in [("reads", "one file"), ("mixed", "64 files and 2 call sites")] {
        let start = |binary: &PathBuf| Replay::start(lab, binary, name);
        let mut builds: Vec<_> =
            [&lab.waitscope].into_iter().chain(&lab.against).map(start).collect::<Result<_>>()?;
        for round in 0..10 * lab.rounds {
            // All are filled first, so that they drain within moments of each other.
            let mut order: Vec<_> = builds.iter_mut().collect();
            if round % 2 == 1 {
                order.reverse();
            }
            order.iter_mut().try_for_each(|it| it.fill(name))?;
            order.iter_mut().try_for_each(|it| it.drain())?;
        }
        let ours = &builds[0].rates;
        println!(
            "Aggregation, {what}: {:.1} million events a CPU second",
            Estimate::of(ours.clone())
        );
        if let Some(other) = builds.get(1) {
            let ratios = ours.iter().zip(&other.rates).map(|(ours, theirs)| ours / theirs);
            println!("That is {:.2} of the other build's rate", Estimate::of(ratios));
        }
    }
    Ok(())
}

struct Replay {
    work: Workload,
    agent: Agent,
    /// The drain thread's CPU time before the ring was filled.
    picos: f64,
    /// In millions of events for each second of that time.
    rates: Vec<f64>,
}

impl Replay {
    const EVENTS: u64 = 100_000;
    const CPU: &str = "Waitscope_drain_cpu_picoseconds";

    fn start(lab: &Lab, binary: &Path, name: &str) -> Result<Self> {
        let mut work = lab.workload()?;
        let target = Target::Pid(work.0.pid());
        let agent = Agent::start_build(lab, binary, target, &["--set=ring_buffer_size=128M"])?;
        work.run(name, 1000)?;
        Ok(Self { work, agent, picos: 0.0, rates: Vec::new() })
    }

    fn fill(&mut self, name: &str) -> Result<()> {
        self.picos = self.agent.status(Self::CPU)?;
        self.agent.process.signal(Signal::SIGSTOP)?;
        self.work.run(name, Self::EVENTS).map(drop)
    }

    fn drain(&mut self) -> Result<()> {
        self.agent.process.signal(Signal::SIGCONT)?;
        let picos = self.agent.status(Self::CPU)? - self.picos;
        let lost = self.agent.lost()?;
        ensure!(lost.is_empty(), "the replay lost {lost}");
        self.rates.push(Self::EVENTS as f64 * 1e6 / picos);
        Ok(())
    }
}

pub fn flood(lab: &Lab) -> Result<()> {
    const EACH: u64 = 1_000_000;
    let mut work = lab.workload()?;
    let mut agent = Agent::start(lab, work.0.pid(), &[])?;
    let times = (0..lab.rounds).map(|_| work.run("flood", EACH)).collect::<Result<Vec<_>>>()?;
    let rate = Estimate::of(times.iter().map(|nanos| 2e3 * EACH as f64 / nanos));
    let (peak, lost) = (agent.status("Waitscope_ring_peak_percent")?, agent.lost()?);
    let lost = if lost.is_empty() { "nothing" } else { &lost };
    println!(
        "\nA flood from 2 threads: {rate:.2} million events a second; the ring was at most {peak}% full; lost {lost}"
    );
    Ok(())
}

pub fn idle(lab: &Lab) -> Result<()> {
    const SPAN: Duration = Duration::from_secs(20);
    let work = lab.workload()?;
    println!();
    for options in [&[][..], &["--light"]] {
        let mut agent = Agent::start(lab, work.0.pid(), options)?;
        let maps = agent.bytes_of("kernel_maps")? / MIB;
        let before = agent.process.cpu()?;
        thread::sleep(SPAN);
        let share = 100.0 * (agent.process.cpu()? - before) / SPAN.as_nanos() as f64;
        let resident = agent.process.memory("VmRSS")?;
        println!(
            "An idle target, with {options:?}: {share:.3}% of a core, {resident:.1} MiB resident, {maps:.1} MiB of kernel maps"
        );
    }
    Ok(())
}

pub fn start_and_exit(lab: &Lab) -> Result<()> {
    let (mut work, mut starts, mut exits) = (lab.workload()?, Vec::new(), Vec::new());
    let millis = |since: Instant| since.elapsed().as_secs_f64() * 1e3;
    for _ in 0..lab.rounds {
        let began = Instant::now();
        let mut agent = Agent::start(lab, work.0.pid(), &[])?;
        work.run("reads", 1)?;
        ensure!(agent.status("Waitscope_events")? > 0.0, "no event came");
        starts.push(millis(began));
        let began = Instant::now();
        agent.process.signal(Signal::SIGTERM)?;
        agent.process.0.wait()?;
        exits.push(millis(began));
    }
    println!(
        "\nFrom start to the first event: {} ms. Exit: {} ms",
        Estimate::of(starts),
        Estimate::of(exits)
    );
    Ok(())
}
