//! Alternates the contenders, and sets each one's run against the untraced run of the same round.

use std::{fmt, time::Duration};

use anyhow::Result;

use crate::{lab::Lab, target::Target, tracer::Tracer};

/// One run of a server that stays under load.
pub const WINDOW: Duration = Duration::from_millis(600);

/// A median, and the values between which it lies with at least 95% confidence.
pub struct Estimate {
    low: f64,
    pub median: f64,
    high: f64,
}

impl Estimate {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        // The sign test: drop from each end while the binomial tail stays within 2.5%.
        let n = values.len();
        // As a logarithm, since 2^-n is too small for a float in a long run.
        let (mut dropped, mut log_term) = (0, -(n as f64));
        let mut tail = log_term.exp2();
        loop {
            log_term += ((n - dropped) as f64 / (dropped + 1) as f64).log2();
            tail += log_term.exp2();
            if tail > 0.025 {
                break;
            }
            dropped += 1;
        }
        Self {
            low: values[dropped],
            median: (values[(n - 1) / 2] + values[n / 2]) / 2.0,
            high: values[n - 1 - dropped],
        }
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(0);
        write!(f, "{:.digits$} ({:.digits$} to {:.digits$})", self.median, self.low, self.high)
    }
}

/// Nanoseconds for each operation.
#[derive(Clone, Copy)]
pub struct Run {
    pub time: f64,
    /// The target's and the tracer's.
    pub cpu: f64,
}

/// Totals of one run.
pub struct Work {
    pub operations: f64,
    pub time: f64,
    pub cpu: f64,
}

pub type Contender = (&'static str, Tracer);

/// For each contender, its runs. The first contender is the baseline.
pub struct Results(Vec<(&'static str, Vec<Run>)>);

/// `work` is given the contender's name.
pub fn compete(
    lab: &Lab,
    target: Target<'_>,
    rounds: usize,
    contenders: &[Contender],
    mut work: impl FnMut(&str) -> Result<Work>,
) -> Result<Results> {
    let is_chosen = |name| name == contenders[0].0 || lab.is_chosen(name);
    let mut contenders = Vec::from_iter(contenders.iter().copied().filter(|it| is_chosen(it.0)));
    contenders.retain(|(_, tracer)| tracer.is_available(lab));
    work(contenders[0].0)?;
    take_turns(&contenders, rounds, |name, tracer| {
        let mut tracing = tracer.start(lab, target)?;
        tracing.warm_up()?;
        let work = with_tracer_cpu(|| tracing.cpu(), || work(name))?;
        tracing.finish()?;
        Ok(work)
    })
}

/// Adds the CPU time that the tracer takes meanwhile.
pub fn with_tracer_cpu(
    mut cpu: impl FnMut() -> Result<f64>,
    work: impl FnOnce() -> Result<Work>,
) -> Result<Work> {
    let (before, work) = (cpu()?, work()?);
    Ok(Work { cpu: work.cpu + cpu()? - before, ..work })
}

/// `run` measures one contender, and includes the tracer's CPU time.
pub fn take_turns<T: Copy>(
    contenders: &[(&'static str, T)],
    rounds: usize,
    mut run: impl FnMut(&str, T) -> Result<Work>,
) -> Result<Results> {
    let mut results: Vec<_> = contenders.iter().map(|&(name, _)| (name, Vec::new())).collect();
    for round in 0..rounds {
        // Each goes first in turn, so that a drift favours none.
        for at in (0..contenders.len()).map(|at| (at + round) % contenders.len()) {
            let (name, contender) = contenders[at];
            let Work { operations, time, cpu } = run(name, contender)?;
            results[at].1.push(Run { time: time / operations, cpu: cpu / operations });
        }
    }
    Ok(Results(results))
}

impl Results {
    fn runs(&self, name: &str) -> impl Iterator<Item = (&Run, &Run)> {
        self.0
            .iter()
            .filter(move |(own, _)| *own == name)
            .flat_map(|(_, runs)| runs.iter().zip(&self.0[0].1))
    }

    pub fn print(&self, title: &str) {
        println!("\n{title}\n");
        println!("| | ns | ns added | throughput lost, % | CPU ns added |\n|---|---|---|---|---|");
        for (name, _) in &self.0 {
            let estimate = |of: fn(&Run, &Run) -> f64| {
                Estimate::of(self.runs(name).map(|(run, base)| of(run, base)))
            };
            let time = estimate(|run, _| run.time);
            if *name == self.0[0].0 {
                println!("| {name} | {time} | | | |");
                continue;
            }
            let (added, cpu) = (
                estimate(|run, base| run.time - base.time),
                estimate(|run, base| run.cpu - base.cpu),
            );
            let lost = estimate(|run, base| 100.0 - 100.0 * base.time / run.time);
            println!("| {name} | {:.0} | {added} | {lost:.1} | {cpu} |", time.median);
        }
    }

    /// What `ours` adds beyond the sum of what the others add, round by round.
    pub fn print_excess(&self, ours: &str, others: [&str; 2]) {
        let added = |name| self.runs(name).map(|(run, base)| run.cpu - base.cpu);
        let rounds = added(ours).zip(added(others[0])).zip(added(others[1]));
        let excess: Vec<_> = rounds.map(|((ours, one), two)| ours - one - two).collect();
        if !excess.is_empty() {
            let [one, two] = others;
            println!(
                "{ours} adds {} ns of CPU more than {one} and {two} together",
                Estimate::of(excess)
            );
        }
    }

    /// Of the whole times under two contenders, round by round.
    pub fn print_slowdown(&self, ours: &str, theirs: &str) {
        let rounds = self.runs(ours).zip(self.runs(theirs));
        let ratios: Vec<_> =
            rounds.map(|((ours, _), (theirs, _))| ours.time / theirs.time).collect();
        if !ratios.is_empty() {
            println!(
                "under {ours} it takes {:.3} of its time under {theirs}",
                Estimate::of(ratios)
            );
        }
    }

    /// Of what two contenders add, round by round.
    pub fn print_ratio(&self, ours: &str, theirs: &str) {
        if [ours, theirs].iter().any(|name| self.runs(name).next().is_none()) {
            return;
        }
        let ratio = |of: fn(&Run) -> f64| {
            let added = |name| self.runs(name).map(move |(run, base)| of(run) - of(base));
            Estimate::of(added(ours).zip(added(theirs)).map(|(ours, theirs)| ours / theirs))
        };
        println!(
            "{ours} adds {:.2} of the time that {theirs} adds, and {:.2} of the CPU",
            ratio(|it| it.time),
            ratio(|it| it.cpu)
        );
    }
}
