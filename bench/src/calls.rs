//! What one call costs, in a tight loop.

use anyhow::Result;

use crate::{
    floor::Floor,
    lab::{Lab, Workload},
    rounds::{Contender, Results, Work, compete},
    target::Target,
    tracer::{Agent, OFF_CPU_TIME, TIME_EVERY_CALL, Tracer},
};

pub const UNTRACED: Contender = ("untraced", Tracer::None);
pub const WAITSCOPE: Contender = ("waitscope", Tracer::Waitscope(&[]));
pub const LIGHT: Contender = ("waitscope --light", Tracer::Waitscope(&["--light"]));
pub const BARE_SCHEDULER: Contender = ("bare scheduler probe", Tracer::Floor(Floor::BareScheduler));
pub const OFF_CPU: Contender = ("bpftrace off-CPU", OFF_CPU_TIME);
pub const PERF_OFF_CPU: Contender = ("perf record --off-cpu", Tracer::PerfOffCpu);
pub const OTHER_BUILD: Contender = ("the other build", Tracer::OtherBuild);
pub const PERF: Contender = ("perf trace", Tracer::PerfTrace);
pub const BARE: Contender = ("bare probe", Tracer::Floor(Floor::Bare));
pub const EMPTY: Contender = ("empty programs", Tracer::Floor(Floor::Empty));

/// `count` is given the contender's name, since the slowest would take minutes over as many.
fn time(
    lab: &Lab,
    work: &mut Workload,
    traced: u32,
    rounds: usize,
    name: &str,
    contenders: &[Contender],
    count: fn(&str) -> u64,
) -> Result<Results> {
    compete(lab, Target::Pid(traced), rounds, contenders, |contender| {
        let (count, before) = (count(contender), work.0.cpu()?);
        let time = work.run(name, count)?;
        Ok(Work { operations: count as f64, time, cpu: work.0.cpu()? - before })
    })
}

fn time_traced(
    lab: &Lab,
    name: &str,
    contenders: &[Contender],
    count: fn(&str) -> u64,
) -> Result<Results> {
    let mut work = lab.workload()?;
    let pid = work.0.pid();
    time(lab, &mut work, pid, lab.rounds, name, contenders, count)
}

pub fn read(lab: &Lab) -> Result<()> {
    const RAW: Contender = ("waitscope on raw tracepoints", Tracer::RawTracepoints);
    let bpftrace = Tracer::Bpftrace(
        "tracepoint:syscalls:sys_enter_read /TARGET/ { @start[tid] = nsecs }
         tracepoint:syscalls:sys_exit_read /TARGET && @start[tid]/ { @ns = hist(nsecs - @start[tid]); delete(@start[tid]) }",
    );
    let contenders = [
        UNTRACED,
        EMPTY,
        BARE,
        WAITSCOPE,
        RAW,
        LIGHT,
        OTHER_BUILD,
        ("bpftrace", bpftrace),
        PERF,
        ("strace", Tracer::Strace),
    ];
    let results = time_traced(lab, "reads", &contenders, |name| match name {
        "strace" => 3000,
        "perf trace" => 20_000,
        _ => 250_000,
    })?;
    results.print("A read of 1 byte");
    results.print_ratio("waitscope", "bpftrace");
    results.print_ratio("waitscope", BARE.0);
    for (ours, _) in [WAITSCOPE, RAW] {
        results.print_ratio(ours, OTHER_BUILD.0);
        results.print_slowdown(ours, OTHER_BUILD.0);
    }
    Ok(())
}

pub fn uncontended_lock(lab: &Lab) -> Result<()> {
    const UPROBES: &[&str] = &["--uprobes=mutex"];
    let bpftrace = Tracer::Bpftrace(
        "uprobe:LIBC:pthread_mutex_lock /TARGET/ { @start[tid] = nsecs }
         uretprobe:LIBC:pthread_mutex_lock /TARGET && @start[tid]/ { @ns = hist(nsecs - @start[tid]); delete(@start[tid]) }",
    );
    let contenders = [
        UNTRACED,
        WAITSCOPE,
        ("waitscope --uprobes mutex", Tracer::Waitscope(UPROBES)),
        ("empty uprobes", Tracer::Floor(Floor::Breakpoints)),
        ("bpftrace", bpftrace),
    ];
    let results = time_traced(lab, "locks", &contenders, |name| {
        if name == "untraced" || name == "waitscope" { 10_000_000 } else { 50_000 }
    })?;
    results.print("An uncontended lock and unlock");
    results.print_ratio(contenders[2].0, "bpftrace");
    results.print_ratio(contenders[3].0, "bpftrace");

    let mut work = lab.workload()?;
    let mut agent = Agent::start(lab, work.0.pid(), UPROBES)?;
    work.run("locks", 50_000)?;
    let longest = agent.number("SELECT MAX_TIMER_WAIT / 1000 FROM events_waits_summary_by_instance WHERE COUNT_HOLD = 50000")?;
    println!("the longest wait that it reports for such a lock is {longest} ns");
    Ok(())
}

pub fn contended_lock(lab: &Lab) -> Result<()> {
    let contenders = [UNTRACED, WAITSCOPE, LIGHT, ("bpftrace", TIME_EVERY_CALL), PERF];
    time_traced(lab, "contend", &contenders, |_| 20_000)?
        .print("A mutex that passes from thread to thread");
    Ok(())
}

pub fn bystander(lab: &Lab) -> Result<()> {
    let (target, mut bystander) = (lab.workload()?, lab.workload()?);
    let contenders = [
        UNTRACED,
        EMPTY,
        WAITSCOPE,
        LIGHT,
        ("waitscope --disable %", Tracer::Waitscope(&["--disable=%"])),
    ];
    // The difference is small, so it takes many short rounds.
    let (pid, rounds) = (target.0.pid(), 5 * lab.rounds);
    let results = time(lab, &mut bystander, pid, rounds, "reads", &contenders, |_| 100_000)?;
    results.print("A read of 1 byte, in a process that is no target");
    results.print_ratio("waitscope", EMPTY.0);
    Ok(())
}

/// Light tracing against its floor and its peers, and the default against the other build.
pub fn print_comparisons(results: &Results) {
    for other in [BARE_SCHEDULER, OFF_CPU, PERF_OFF_CPU] {
        results.print_ratio(LIGHT.0, other.0);
    }
    results.print_excess(WAITSCOPE.0, [OTHER_BUILD.0, BARE_SCHEDULER.0]);
}

pub fn handoff(lab: &Lab) -> Result<()> {
    let contenders =
        [UNTRACED, BARE_SCHEDULER, LIGHT, WAITSCOPE, OTHER_BUILD, OFF_CPU, PERF_OFF_CPU];
    let results = time_traced(lab, "handoff", &contenders, |_| 100_000)?;
    results.print("A hand-off through a pipe, on one core");
    print_comparisons(&results);
    Ok(())
}

pub fn bystander_switch(lab: &Lab) -> Result<()> {
    const EMPTY: Contender = ("empty programs", Tracer::Floor(Floor::EmptyScheduler));
    let (target, mut bystander) = (lab.workload()?, lab.workload()?);
    let (pid, rounds, contenders) = (target.0.pid(), 5 * lab.rounds, [UNTRACED, EMPTY, LIGHT]);
    let results = time(lab, &mut bystander, pid, rounds, "handoff", &contenders, |_| 50_000)?;
    results.print("A hand-off through a pipe, in a process that is no target");
    results.print_ratio(LIGHT.0, EMPTY.0);
    Ok(())
}
