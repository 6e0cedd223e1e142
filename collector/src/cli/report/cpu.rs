//! The parts of the report about the states of threads, and about the CPUs.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::lines::{Line, Part};
use crate::{
    cli::{classes::Section, render::plural, states},
    frame::Frame,
    model::{Contender, CpuSamples, Load, ProgramStates, Stacks},
    sql::Database,
    store::ThreadState,
    units::Picos,
};

pub fn states(load: Option<&Load>) -> Part {
    let line = |(load, state): (&Load, _)| Line {
        name: states::title(state).to_owned(),
        total: Some(load.states.of(state)),
        ..Line::default()
    };
    let lines = load.into_iter().flat_map(|load| ThreadState::ALL.map(|it| (load, it))).map(line);
    Part { section: Section::States, lines: lines.collect(), more: 0 }
}

/// Empty for a single process.
pub fn programs(database: &mut dyn Database) -> Result<Part> {
    let mut programs = ProgramStates::all(database)?;
    if programs.iter().filter_map(|it| it.total_processes).sum::<u64>() <= 1 {
        programs.clear();
    }
    let line = |it: ProgramStates| Line {
        name: it.program.unwrap_or_else(|| "all others".to_owned()),
        count: it.total_processes,
        total: Some(it.states.active()),
        states: Some(it.states),
        ..Line::default()
    };
    Ok(Part::top(Section::Programs, programs.into_iter().map(line), 5))
}

/// In a library, the program's own frame. Otherwise the line, if the thread was running it, and the caller.
fn place(row: &CpuSamples, frames: &[Frame]) -> Option<String> {
    let top = frames.first()?;
    if let Some(own) = row.own_frame().filter(|it| it.without_offset() != top.without_offset()) {
        return Some(format!("called from {own}"));
    }
    let line = top.source.clone().filter(|_| row.kernel_work().is_none());
    let caller = frames.get(1).filter(|it| !it.is_ellipsis()).map(|it| format!("called by {it}"));
    Some(line.into_iter().chain(caller).collect::<Vec<_>>().join(", "))
}

/// The functions that were running, each with the line that had most samples.
pub fn hottest(database: &mut dyn Database) -> Result<Part> {
    /// Fewer are chance.
    const FEWEST_SAMPLES: u64 = 5;
    let (rows, stacks) = (CpuSamples::all(database)?, Stacks::read(database)?);
    let mut functions = BTreeMap::<_, (u64, Picos, BTreeMap<_, u64>)>::new();
    for row in rows {
        let frames = stacks.frames(&row.stack).unwrap_or_default();
        let function = frames.first().filter(|it| !it.is_ellipsis()).map(|it| it.without_offset());
        let name = row.kernel_work().or(function.map(str::to_owned));
        let (count, time, sources) =
            functions.entry(name.unwrap_or_else(|| "[code with no file]".to_owned())).or_default();
        *count = count.saturating_add(row.count_samples);
        *time += row.sum_timer_estimated;
        let source = sources.entry(place(&row, &frames)).or_default();
        *source = source.saturating_add(row.count_samples);
    }
    let lines = functions.into_iter().map(|(name, (count, time, sources))| Line {
        name,
        count: Some(count),
        total: Some(time),
        detail: sources.into_iter().max_by_key(|&(_, count)| count).and_then(|it| it.0),
        ..Line::default()
    });
    Ok(Part::top(Section::Cpu, lines.filter(|it| it.count >= Some(FEWEST_SAMPLES)), 3))
}

/// Empty unless the wait for a CPU matters.
pub fn contenders(database: &mut dyn Database, load: Option<&Load>) -> Result<Part> {
    const SMALLEST_SHARE: f64 = 0.05;
    let matters = |it: &Load| {
        it.states.of(ThreadState::Runqueue).share_of(it.states.active().max(it.elapsed))
            >= SMALLEST_SHARE
    };
    let rows = if load.is_some_and(matters) { Contender::all(database)? } else { Vec::new() };
    let mut names = BTreeMap::<_, (Picos, BTreeSet<_>)>::new();
    for row in rows {
        let (time, pids) = names.entry((row.name, row.is_target)).or_default();
        *time += row.sum_timer_runqueue;
        pids.extend(row.pid);
    }
    let line =
        |((name, is_target), (time, pids)): ((Option<String>, bool), (Picos, BTreeSet<_>))| {
            let who = match pids.first() {
                Some(pid) if pids.len() == 1 => Some(format!("pid {pid}")),
                _ => (!pids.is_empty()).then(|| plural(pids.len() as u64, "process")),
            };
            let detail: Vec<_> =
                who.into_iter().chain(is_target.then(|| "traced".to_owned())).collect();
            Line {
                name: name.unwrap_or_else(|| "all others".to_owned()),
                total: Some(time),
                detail: Some(detail.join(", ")),
                ..Line::default()
            }
        };
    Ok(Part::top(Section::Contenders, names.into_iter().map(line), 3))
}
