//! The parts of the report about locks: the waits for them, and their holds.

use anyhow::Result;

use super::lines::{Line, Part};
use crate::{
    cli::classes::{Section, lock_name, short_name},
    instrument::{Resource, WaitClass},
    model::{HoldTotals, InstrumentTotals, NOT_SAMPLED, RuntimeView, SiteTotals, WaitEdge},
    sql::Database,
    units::Picos,
};

pub struct Locks<'a> {
    instruments: &'a [InstrumentTotals],
    /// Longest first.
    sites: Vec<SiteTotals>,
    /// If the GIL's lines are samples. Their own times would favour the sleeps that are always read.
    worst_sampled: Option<String>,
}

fn is_one_lock(instrument: &str) -> bool {
    instrument.ends_with("/gil")
        || instrument.ends_with("/safepoint")
        || instrument.contains("/postgres/")
}

fn is_skipped(site: &SiteTotals) -> bool {
    site.source.as_deref() == Some(NOT_SAMPLED)
}

impl<'a> Locks<'a> {
    pub fn read(
        database: &mut dyn Database,
        view: &RuntimeView,
        instruments: &'a [InstrumentTotals],
    ) -> Result<Self> {
        let sites = view.sites(database)?;
        let worst_sampled =
            if sites.iter().any(is_skipped) { WaitEdge::worst_gil_source(database)? } else { None };
        Ok(Self { instruments, sites, worst_sampled })
    }

    /// A line for each named lock, with its worst call site. Locks without a name go by call site.
    pub fn lines(&self, resource: Resource) -> Vec<Line> {
        let mut lines = Vec::new();
        for instrument in
            self.instruments.iter().filter(|it| WaitClass::of(&it.event_name).resource == resource)
        {
            let name = short_name(&instrument.event_name);
            let sites: Vec<_> =
                self.sites.iter().filter(|it| it.event_name == instrument.event_name).collect();
            let attributed = sites.iter().fold(0u64, |sum, it| sum.saturating_add(it.totals.count));
            // After a loss the sites hold only a part, and the whole is the truer number.
            let is_many = name.ends_with(')')
                || instrument.event_name.starts_with("wait/runtime/")
                    && !is_one_lock(&instrument.event_name);
            let name_at =
                |site: &SiteTotals| lock_name(&site.event_name, site.lock_name.as_deref());
            if is_many && sites.len() > 1 && attributed >= instrument.totals.count {
                lines.extend(
                    sites.iter().map(|it| Line::new(name_at(it), it.totals, it.source.clone())),
                );
                continue;
            }
            let (skipped, sites): (Vec<_>, Vec<_>) =
                sites.into_iter().partition(|it| is_skipped(it));
            let sampled = if skipped.is_empty() { "" } else { ", sampled" };
            let others =
                if sites.len() > 1 { format!(" (+{})", sites.len() - 1) } else { String::new() };
            let worst = self.worst_sampled.clone().filter(|_| !skipped.is_empty());
            let detail = worst
                .or_else(|| sites.first()?.source.clone())
                .map(|source| source + &others + sampled);
            let name = if let [only] = sites[..] { name_at(only) } else { name };
            lines.push(Line { name, detail, ..Line::of_instrument(instrument) });
        }
        lines
    }
}

/// Two uprobes add a few microseconds to every hold that they time.
const SHORTEST_TRUE_HOLD: Picos = Picos(20_000_000);
const SHOWN_HOLDS: usize = 3;

fn is_too_short(lock: &HoldTotals) -> bool {
    (1..SHORTEST_TRUE_HOLD.0)
        .contains(&lock.holds.time.0.checked_div(lock.holds.count.into()).unwrap_or(0))
}

pub fn holds(database: &mut dyn Database, notes: &mut Vec<String>) -> Result<Part> {
    let held = HoldTotals::longest(database, 1000)?;
    notes.extend(short_holds_note(&held));
    let line = |lock: &HoldTotals| {
        let share = (lock.calls > 0).then(|| {
            format!("{:.1}% contended", 100.0 * lock.count_contended as f64 / lock.calls as f64)
        });
        let share =
            if is_too_short(lock) { Some("too short to measure".to_owned()) } else { share };
        let detail =
            lock.hold_source.clone().into_iter().chain(share).collect::<Vec<_>>().join(", ");
        Line::new(short_name(&lock.event_name), lock.holds, Some(detail))
    };
    Ok(Part::top(Section::Holds, held.iter().map(line), SHOWN_HOLDS))
}

/// For the locks that the report lists, and those that it may show as contended.
fn short_holds_note(held: &[HoldTotals]) -> Option<String> {
    let mut names = Vec::new();
    for (at, lock) in held.iter().enumerate() {
        let name = short_name(&lock.event_name);
        if is_too_short(lock)
            && (at < SHOWN_HOLDS || lock.count_contended > 0)
            && !names.contains(&name)
        {
            names.push(name);
        }
    }
    let more = match names.len() {
        0 => return None,
        count if count > SHOWN_HOLDS => format!(" and {} more", count - SHOWN_HOLDS),
        _ => String::new(),
    };
    names.truncate(SHOWN_HOLDS);
    Some(format!(
        "Holds of {}{more} are too short to measure: they average under {SHORTEST_TRUE_HOLD}, much of which is the uprobes' own time, and the probes can cause the contention shown. To see the true waits, trace without --uprobes.",
        names.join(", ")
    ))
}
