//! The CPU time of the probes and the agent, by the kernel's own counts. It is far steadier than
//! throughput, but leaves out the tracepoints themselves and what the target loses from its caches.

use std::{fs, thread, time::Duration};

use anyhow::{Context as _, Result};
use aya::sys::{Stats, enable_stats};

use crate::{
    lab::{Lab, Process},
    rounds::Estimate,
    target::Target,
    tracer::Agent,
};

/// Nanoseconds so far.
struct Reading {
    probes: f64,
    agent: f64,
    /// Of all cores.
    busy: f64,
}

impl Reading {
    fn of(agent: &Process) -> Result<Self> {
        let run_times = agent.descriptor_values("run_time_ns")?;
        let uptime = fs::read_to_string("/proc/uptime")?;
        let (up, idle) = uptime.trim().split_once(' ').context("/proc/uptime has no idle time")?;
        let cpus = aya::util::online_cpus().map_err(|(_, error)| error)?.len();
        let all = up.parse::<f64>()? * cpus as f64;
        Ok(Self {
            probes: run_times.iter().map(|it| it.parse::<f64>()).sum::<Result<_, _>>()?,
            agent: agent.cpu()?,
            busy: (all - idle.parse::<f64>()?) * 1e9,
        })
    }
}

/// Under one agent with `--light`, from its start.
pub fn print(lab: &Lab, target: Target<'_>) -> Result<()> {
    const WINDOWS: usize = 15;
    const WINDOW: Duration = Duration::from_secs(2);
    let _counting = enable_stats(Stats::RunTime)?;
    let agent = Agent::start_build(lab, &lab.waitscope, target, &["--light"])?;
    let mut readings = vec![Reading::of(&agent.process)?];
    for _ in 0..WINDOWS {
        thread::sleep(WINDOW);
        readings.push(Reading::of(&agent.process)?);
    }
    let percent = |of: fn(&Reading) -> f64| {
        let share = |it: &[Reading]| 100.0 * (of(&it[1]) - of(&it[0])) / (it[1].busy - it[0].busy);
        Estimate::of(readings.windows(2).map(share))
    };
    let cores = readings.windows(2).map(|it| (it[1].busy - it[0].busy) / WINDOW.as_nanos() as f64);
    println!(
        "\nOf {:.1} busy cores, the probes take {:.2}%, the agent {:.2}%, and both {:.2}%",
        Estimate::of(cores).median,
        percent(|it| it.probes),
        percent(|it| it.agent),
        percent(|it| it.probes + it.agent)
    );
    Ok(())
}
