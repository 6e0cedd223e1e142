//! Measures `--light` as it runs when it is left on. One agent lasts through all the rounds, and is
//! switched off for each untraced run. With no start to wait for, many more rounds fit in a run.

use std::{thread, time::Duration};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use waitscope::sql::Database as _;

use crate::{
    calls::{BARE_SCHEDULER, LIGHT, UNTRACED},
    floor::Floor,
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
    floors: &'static [(&'static str, Floor)],
}

/// It settles for half of the agent's sleep between drains, so that a run has its full share of them.
const WHOLE: Design = Design {
    name: LIGHT.0,
    window: WINDOW,
    settle: Duration::from_millis(250),
    rounds: 20,
    floors: &[],
};

/// Most runs end before the agent drains the ring. A steady server's are little noisier than long ones,
/// so the same time gives a narrower interval.
const PROBES: Design = Design {
    name: "probes alone",
    window: Duration::from_millis(50),
    settle: Duration::from_millis(20),
    rounds: 150,
    floors: &[("empty programs", Floor::EmptyScheduler), (BARE_SCHEDULER.0, Floor::BareScheduler)],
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attached {
    Nothing,
    Agent,
    /// By its place among the design's.
    Floor(usize),
}

/// Prints the results under `title`.
pub fn compete(
    lab: &Lab,
    target: Target<'_>,
    (title, design): (&str, Design),
    mut work: impl FnMut() -> Result<Work>,
) -> Result<()> {
    let options = ["--light", "--set=grace_period=0"];
    let mut agent = Agent::start_build(lab, &lab.waitscope, target, &options)?;
    let (mut contenders, mut floors) =
        (vec![(UNTRACED.0, Attached::Nothing), (design.name, Attached::Agent)], Vec::new());
    for &(name, floor) in design.floors.iter().filter(|it| lab.is_chosen(it.0)) {
        contenders.push((name, Attached::Floor(floors.len())));
        floors.push(floor.load(lab, target)?);
    }
    thread::sleep(WARM_UP);
    agent.forget_losses()?;
    let mut attached = Attached::Agent;
    let results = take_turns(&contenders, design.rounds * lab.rounds, |_, wanted| {
        if wanted != attached {
            match std::mem::replace(&mut attached, wanted) {
                Attached::Nothing => {}
                Attached::Agent => switch(&mut agent, false)?,
                Attached::Floor(at) => floors[at].detach(),
            }
            match wanted {
                Attached::Nothing => {}
                Attached::Agent => switch(&mut agent, true)?,
                Attached::Floor(at) => floors[at].attach()?,
            }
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
