//! Measures `--light` as it runs when it is left on. One agent lasts through all the rounds, and is
//! switched off for each untraced run. With no start to wait for, many more rounds fit in a run.

use std::{thread, time::Duration};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use waitscope::sql::Database as _;

use crate::{
    calls::{LIGHT, UNTRACED},
    lab::Lab,
    rounds::{WINDOW, Work, take_turns, with_tracer_cpu},
    target::Target,
    tracer::Agent,
};

/// For the agent to learn the frames of the code that runs most.
const WARM_UP: Duration = Duration::from_secs(10);

/// How long a run is, and so what it can see.
#[derive(Clone, Copy)]
pub struct Design {
    pub name: &'static str,
    pub window: Duration,
    /// After a switch.
    settle: Duration,
    /// For each of the lab's.
    rounds: usize,
}

/// It settles for half of the agent's sleep between drains, so that a run has its full share of them.
const WHOLE: Design =
    Design { name: LIGHT.0, window: WINDOW, settle: Duration::from_millis(250), rounds: 20 };

/// Most runs end before the agent drains the ring. A steady server's are little noisier than long ones,
/// so the same time gives a narrower interval.
const PROBES: Design = Design {
    name: "probes alone",
    window: Duration::from_millis(50),
    settle: Duration::from_millis(20),
    rounds: 150,
};

pub fn designs(lab: &Lab) -> impl Iterator<Item = Design> {
    [WHOLE, PROBES].into_iter().filter(|it| lab.is_chosen(it.name))
}

fn switch(agent: &mut Agent, on: bool) -> Result<()> {
    agent.process.signal(Signal::SIGCONT)?;
    agent.client.execute(&format!(
        "UPDATE setup_consumers SET ENABLED = '{}' WHERE NAME = 'global_instrumentation'",
        if on { "YES" } else { "NO" }
    ))?;
    // The probes come off before the next statement.
    agent.number("SELECT 1")?;
    let is_attached = agent.process.descriptor_values("tp_name")?.contains(&"sched_switch".into());
    ensure!(is_attached == on, "the scheduler's probes did not follow the setup");
    if !on {
        agent.process.signal(Signal::SIGSTOP)?;
    }
    Ok(())
}

/// Prints the results under `title`.
pub fn compete(
    lab: &Lab,
    target: Target<'_>,
    (title, design): (&str, Design),
    mut work: impl FnMut() -> Result<Work>,
) -> Result<()> {
    let options = ["--light", "--set=grace_period=0"];
    let (mut agent, mut is_on) = (Agent::start_build(lab, &lab.waitscope, target, &options)?, true);
    thread::sleep(WARM_UP);
    agent.forget_losses()?;
    let contenders = [(UNTRACED.0, false), (design.name, true)];
    let results = take_turns(&contenders, design.rounds * lab.rounds, |_, on| {
        if std::mem::replace(&mut is_on, on) != on {
            switch(&mut agent, on)?;
            thread::sleep(design.settle);
        }
        with_tracer_cpu(|| agent.process.cpu(), &mut work)
    })?;
    results.print(title);
    agent.process.signal(Signal::SIGCONT)?;
    // Each switch cuts off the sleeps in progress.
    let lost = agent.lost_where("VARIABLE_NAME NOT LIKE '%unfinished_waits%'")?;
    ensure!(lost.is_empty(), "waitscope lost {lost}");
    Ok(())
}
