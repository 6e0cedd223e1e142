//! Queries the agent once a second, on a thread of its own.

use std::{
    sync::mpsc::{Receiver, RecvTimeoutError, Sender},
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{
    chains,
    cursor::{Cursor, Step},
    items::{Item, Totals},
    sites,
    views::View,
    wakers::{self, Link},
    window::{self, Window},
};
use crate::{
    cli::{
        classes::{Section, class_of},
        options::Source,
        render::plural,
        states,
    },
    instrument::Rule,
    model::{Coverage, Finding, Interval, Load, LockWait, Status, Tasks},
    sql::Database,
    units::{Picos, short_rate},
};

pub const LANES: [&str; 6] = ["locks", "futexes", "files", "sockets", "other", "idle"];

pub enum Order {
    Show(View),
    Switch(Rule),
    Step(Step),
}

pub enum Body {
    /// With the span that the rates are over.
    Items(Picos, Vec<Item>),
    Lines(Vec<String>),
    /// With their heading.
    Links(String, Vec<Link>),
}

pub struct Sample {
    pub view: View,
    pub body: Body,
    pub title: String,
    /// The line of states.
    pub states: String,
    /// `None` for an older snapshot.
    pub findings: Option<Vec<Finding>>,
    pub alert: Option<String>,
    /// How many threads were waiting in each lane, on average. `None` between the regular samples.
    pub lanes: Option<[f64; LANES.len()]>,
    /// All of the timeline, for a history. A gap is not a number.
    pub timeline: Option<Vec<[f64; LANES.len()]>>,
    /// Why the last order failed.
    pub refusal: Option<String>,
}

struct Sampler {
    database: Box<dyn Database>,
    cursor: Option<Cursor>,
    view: View,
    instruments: Window,
    items: Window,
    /// At the last regular sample, and over the span before it.
    load: (Load, Load),
    /// As of the last regular sample.
    findings: Option<Vec<Finding>>,
}

/// Ends when the view does, or at the first error, which it sends.
pub fn run(source: &Source, orders: &Receiver<Order>, samples: &Sender<Result<Sample>>) {
    let open = |cursor: Option<Cursor>| {
        let database: Box<dyn Database> =
            if let Some(it) = &cursor { Box::new(it.open()?) } else { source.open()? };
        Ok((database, cursor))
    };
    let sampler = Cursor::of(&source.past).and_then(open).map(|(database, cursor)| Sampler {
        database,
        cursor,
        view: View::Instruments,
        instruments: Window::default(),
        items: Window::default(),
        load: Default::default(),
        findings: None,
    });
    if let Err(error) = sampler.and_then(|sampler| sampler.run(orders, samples)) {
        let _ = samples.send(Err(error));
    }
}

impl Sampler {
    fn run(mut self, orders: &Receiver<Order>, samples: &Sender<Result<Sample>>) -> Result<()> {
        // An agent that has only just started has no span to speak of yet.
        let mut due =
            Instant::now() + window::time_until_full(Status::read(&mut *self.database)?.uptime);
        loop {
            let (order, began) = (
                orders.recv_timeout(due.saturating_duration_since(Instant::now())),
                Instant::now(),
            );
            let (regular, mut refusal) = (matches!(order, Err(_) | Ok(Order::Step(_))), None);
            match order {
                Ok(Order::Show(view)) => (self.view, self.items) = (view, Window::default()),
                Ok(Order::Switch(rule)) => {
                    refusal = self.database.apply(vec![rule]).err().map(|error| error.to_string())
                }
                Ok(Order::Step(step)) => self.step(step)?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            let _ = samples.send(Ok(Sample { refusal, ..self.sample(regular)? }));
            if regular {
                // On a large target, at most a fifth of the time.
                let pause = Duration::from_secs(if self.cursor.is_some() { 3600 } else { 1 });
                due = began + pause.max(5 * began.elapsed());
            }
        }
    }

    fn step(&mut self, step: Step) -> Result<()> {
        if let Some(cursor) = &mut self.cursor {
            cursor.step(step);
            self.database = Box::new(cursor.open()?);
            (self.instruments, self.items, self.load) = Default::default();
        }
        Ok(())
    }

    fn sample(&mut self, regular: bool) -> Result<Sample> {
        let database = &mut *self.database;
        let status = Status::read(database)?;
        let (span, rates) =
            self.instruments.advance(Totals::read(database, &View::Instruments, status.uptime)?);
        let lanes =
            regular.then(|| lanes(rates.iter().map(|it| (it.instrument.as_str(), it.time / 1e12))));
        let body = match &self.view {
            View::Instruments => Body::Items(span, rates),
            View::Blocked => Body::Lines(chains::lines(database)?),
            View::Sites(instrument) => Body::Lines(sites::lines(database, instrument)?),
            View::Wakers(path) => {
                let (heading, links) = wakers::links(database, path)?;
                Body::Links(heading, links)
            }
            view => {
                let now = Status::read(database)?.uptime;
                let (span, rates) = self.items.advance(Totals::read(database, view, now)?);
                Body::Items(span, rates)
            }
        };
        let (title, alert) = headline(database, &status)?;
        if regular && let Some(now) = Load::read(database)? {
            // A snapshot, or a target that has ended, keeps its last figures.
            let span = Some(now.since(&self.load.0)).filter(|it| it.elapsed > Picos(0));
            self.load = (now, span.unwrap_or(self.load.1));
        }
        if regular {
            let is_gap = self.cursor.is_some() && status.uptime == Picos(0);
            self.findings = Finding::all(database)?.filter(|_| !is_gap);
        }
        let findings = self.findings.clone();
        let timeline =
            self.cursor.as_ref().map(|it| recorded_timeline(database, it)).transpose()?;
        let span = Some(&self.load.1).filter(|it| it.elapsed > Picos(0));
        let states = span.map(states::line).unwrap_or_default();
        Ok(Sample {
            view: self.view.clone(),
            body,
            title,
            states,
            findings,
            alert,
            lanes,
            timeline,
            refusal: None,
        })
    }
}

fn recorded_timeline(
    database: &mut dyn Database,
    cursor: &Cursor,
) -> Result<Vec<[f64; LANES.len()]>> {
    const PARTS: usize = 50;
    let intervals = Interval::all(database, PARTS)?;
    let of_part = |time| {
        let interval = intervals.iter().find(|it| (it.start..it.end).contains(&time))?;
        Some(lanes(
            interval
                .threads
                .iter()
                .filter_map(|(_, name, threads)| Some((name.as_deref()?, *threads))),
        ))
    };
    Ok(cursor.parts(PARTS).map(|time| of_part(time).unwrap_or([f64::NAN; _])).collect())
}

/// Of the threads in each instrument.
fn lanes<'a>(instruments: impl Iterator<Item = (&'a str, f64)>) -> [f64; LANES.len()] {
    let mut lanes = [0.0; _];
    for (instrument, threads) in instruments {
        let lane = match class_of(instrument).1 {
            Section::Locks => 0,
            Section::Futexes => 1,
            Section::Files => 2,
            Section::Sockets | Section::Pipes => 3,
            Section::Others => 4,
            Section::SetApart => 5,
            _ => continue,
        };
        lanes[lane] += threads;
    }
    lanes
}

/// The title, and what is wrong.
fn headline(database: &mut dyn Database, status: &Status) -> Result<(String, Option<String>)> {
    let Tasks { processes, threads } = Tasks::read(database)?;
    let first = processes.iter().min_by_key(|it| it.ended);
    let name = first.map_or("no process".to_owned(), |it| format!("{} (pid {})", it.name, it.pid));
    let threads = plural(threads.iter().filter(|it| !it.ended).count() as u64, "thread");
    let who = match processes.iter().filter(|it| !it.ended).count() {
        0 => format!("{name} has ended"),
        1 => format!("{name}, {threads}"),
        many => format!("{}, {threads}", plural(many as u64, "process")),
    };
    let rate = status.events_per_second.map(|it| format!(", {} events/s", short_rate(it)));

    let deadlocked = LockWait::deadlocked(database)?.len() as u64;
    let lost: Vec<_> =
        status.losses.iter().map(|it| format!("{} {}", it.count, it.cause())).collect();
    let coverage = Coverage::read(database)?;
    let mut alerts = Vec::from_iter(coverage.gaps_note());
    alerts.extend(
        (deadlocked > 0).then(|| format!("DEADLOCK of {}: press 6", plural(deadlocked, "thread"))),
    );
    alerts.extend((!lost.is_empty()).then(|| format!("Lost: {}", lost.join(", "))));
    let title = match coverage.period() {
        Some(period) if processes.is_empty() => format!("a gap, {period}"),
        Some(period) => format!("{who}, {period}"),
        None => format!("{who}, traced for {}{}", status.uptime, rate.unwrap_or_default()),
    };
    Ok((title, (!alerts.is_empty()).then(|| alerts.join(". "))))
}
