//! Queries the agent once a second, on a thread of its own.

use std::{
    sync::mpsc::{Receiver, RecvTimeoutError, Sender},
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{
    chains,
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
    model::{Finding, Load, LockWait, Status, Tasks},
    sql::Database,
    units::{Picos, short_rate},
};

pub const LANES: [&str; 6] = ["locks", "futexes", "files", "sockets", "other", "idle"];

pub enum Order {
    Show(View),
    Switch(Rule),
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
    /// Why the last order failed.
    pub refusal: Option<String>,
}

struct Sampler {
    database: Box<dyn Database>,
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
    let sampler = source.open().map(|database| Sampler {
        database,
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
            let (regular, mut refusal) = (order.is_err(), None);
            match order {
                Ok(Order::Show(view)) => (self.view, self.items) = (view, Window::default()),
                Ok(Order::Switch(rule)) => {
                    refusal = self.database.apply(vec![rule]).err().map(|error| error.to_string())
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            let _ = samples.send(Ok(Sample { refusal, ..self.sample(regular)? }));
            if regular {
                // On a large target, at most a fifth of the time.
                due = began + Duration::from_secs(1).max(5 * began.elapsed());
            }
        }
    }

    fn sample(&mut self, regular: bool) -> Result<Sample> {
        let database = &mut *self.database;
        let status = Status::read(database)?;
        let (span, rates) =
            self.instruments.advance(Totals::read(database, &View::Instruments, status.uptime)?);
        let lanes = regular.then(|| lanes(&rates));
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
            self.findings = Finding::all(database)?;
        }
        let findings = self.findings.clone();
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
            refusal: None,
        })
    }
}

fn lanes(instruments: &[Item]) -> [f64; LANES.len()] {
    let mut lanes = [0.0; _];
    for item in instruments {
        let lane = match class_of(&item.instrument).1 {
            Section::Locks => 0,
            Section::Futexes => 1,
            Section::Files => 2,
            Section::Sockets | Section::Pipes => 3,
            Section::Others => 4,
            Section::SetApart => 5,
            _ => continue,
        };
        lanes[lane] += item.time / 1e12;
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
    let mut alerts = Vec::new();
    alerts.extend(
        (deadlocked > 0).then(|| format!("DEADLOCK of {}: press 6", plural(deadlocked, "thread"))),
    );
    alerts.extend((!lost.is_empty()).then(|| format!("Lost: {}", lost.join(", "))));
    Ok((
        format!("{who}, traced for {}{}", status.uptime, rate.unwrap_or_default()),
        (!alerts.is_empty()).then(|| alerts.join(". ")),
    ))
}
