//! Many threads, locks and files.

use std::{sync::Arc, time::Instant};

use anyhow::{Context as _, Result};
use waitscope::{
    sql::Database as _,
    store::{Container, SynchInstance},
};

use crate::{agent::MIB, lab::Lab, rounds::Estimate, tracer::Agent};

const QUERIES: [&str; 5] = [
    "SELECT * FROM events_waits_summary_global_by_event_name",
    "SELECT * FROM events_waits_summary_by_instance ORDER BY SUM_TIMER_WAIT DESC LIMIT 10",
    "SELECT count(*) FROM events_waits_current",
    "SELECT * FROM time_summary_global",
    "SELECT * FROM findings",
];

pub fn scale(lab: &Lab) -> Result<()> {
    println!(
        "\n| threads | mutexes | files | agent's heap, MiB | bytes a mutex | global summary, ms | slowest 10 instances, ms | waits in progress, ms | times by state, ms | findings, ms | edges | a second attach, ms | lost |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|---|---|---|");
    for threads in [1000, 10_000] {
        let mut work = lab.workload()?;
        // The mutexes come faster than a million new records can be made.
        let mut agent = Agent::start(lab, work.0.pid(), &["--set=ring_buffer_size=64M"])?;
        work.run("crowd", threads)?;
        let mut counts = Vec::new();
        for table in ["threads", "mutex_instances", "file_instances"] {
            counts.push(agent.number(&format!("SELECT count(*) FROM {table}"))?);
        }
        // With all of what the threads and the process keep, which includes a list of the locks.
        let each = agent.bytes_of("mutex_instances|live_tasks")? / counts[1];
        print!(
            "| {} | {} | {} | {:.0} | {each:.0} |",
            counts[0],
            counts[1],
            counts[2],
            agent.process.memory("RssAnon")?
        );
        for sql in QUERIES {
            let time = |_| {
                let began = Instant::now();
                agent.client.execute(sql).map(|_| began.elapsed().as_secs_f64() * 1e3)
            };
            print!(
                " {:.1} |",
                Estimate::of((0..lab.rounds).map(time).collect::<Result<Vec<_>>>()?)
            );
        }
        print!(" {} |", agent.number("SELECT count(*) FROM wait_edges")?);
        let lost = agent.lost()?;
        drop(agent);
        // Each thread is now in a sleep from before the attach, which must be looked into.
        let began = Instant::now();
        Agent::start(lab, work.0.pid(), &["--light"])?.client.execute(QUERIES[3])?;
        println!(" {:.0} | {lost} |", began.elapsed().as_secs_f64() * 1e3);
    }
    allocation(lab)
}

/// Takes and frees the same number of slots in a container that is empty, and in one that is full but for them.
fn allocation(lab: &Lab) -> Result<()> {
    const CAPACITY: usize = 1 << 20;
    const SLOTS: usize = 1000;
    let record = SynchInstance::default();
    let [empty, full] =
        [(); 2].map(|()| Container::<SynchInstance>::new(CAPACITY, 1024, Arc::default()));
    (0..CAPACITY - SLOTS).for_each(|_| _ = full.insert(&record, None));
    let time = |container: &Container<SynchInstance>| {
        let began = Instant::now();
        for _ in 0..200 {
            let taken: Option<Vec<_>> =
                (0..SLOTS).map(|_| container.insert(&record, None)).collect();
            taken.context("no room")?.into_iter().for_each(|handle| _ = container.remove(handle));
        }
        anyhow::Ok(began.elapsed().as_secs_f64())
    };
    let ratios =
        (0..lab.rounds).map(|_| Ok(time(&full)? / time(&empty)?)).collect::<Result<Vec<_>>>()?;
    let size = full.gauge().memory.bytes.current() as f64 / MIB;
    println!(
        "Allocation in a nearly full container of {size:.0} MiB takes {:.2} of the time in an empty one",
        Estimate::of(ratios)
    );
    Ok(())
}
