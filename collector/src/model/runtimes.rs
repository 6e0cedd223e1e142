//! The runtimes' view of the waits, which the commands show in place of the instruments' own. So
//! the GIL is a lock, and not an idle condition variable.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Deserialize;

use super::{
    row::select_all,
    summaries::{InstrumentTotals, SiteTotals, Totals},
};
use crate::{
    frame::Frame,
    instrument::{BY_FRAMES, Resource, RuntimeWait, Tier, WaitClass},
    sql::Database,
};

/// In place of the call site of the sleeps for the GIL whose frames were skipped.
pub const NOT_SAMPLED: &str = "[line not sampled]";

/// A row's RUNTIME_EVENT_NAME and PURPOSE, which an older snapshot lacks.
#[derive(Default, Deserialize)]
pub struct Purpose {
    runtime_event_name: Option<String>,
    purpose: Option<String>,
}

impl Purpose {
    pub fn is_gil(&self) -> bool {
        self.runtime_event_name.as_deref() == Some(RuntimeWait::GIL)
    }

    /// What to show a wait of the instrument `native` as, if that would tell the wrong story.
    pub fn name(&self, native: &str) -> Option<String> {
        let (purpose, resource) = (self.purpose.as_deref()?, WaitClass::of(native).resource);
        let is_moved = match (purpose, &self.runtime_event_name) {
            _ if matches!(resource, Resource::Io(_)) && !native.starts_with("wait/ipc/") => false,
            ("lock", Some(name)) => return Some(name.clone()),
            ("lock", None) => native.ends_with("/anonymous"),
            _ => matches!(resource, Resource::Lock | Resource::Futex),
        };
        is_moved.then(|| format!("{BY_FRAMES}{purpose}"))
    }
}

/// Call sites' totals that count under another name.
pub struct RuntimeView {
    /// Each with its instrument, which goroutines have none of.
    moved: Vec<(Option<String>, SiteTotals)>,
    /// What is left of the call sites of those instruments.
    rest: Vec<SiteTotals>,
}

impl RuntimeView {
    pub fn read(database: &mut dyn Database) -> Result<Self> {
        #[derive(Deserialize)]
        struct Row {
            event_name: Option<String>,
            native_event_name: Option<String>,
            purpose: Option<String>,
            source: Option<String>,
            lock_name: Option<String>,
            #[serde(flatten)]
            totals: Totals,
        }
        let moved =
            |Row { event_name, native_event_name: native, purpose, source, lock_name, totals }| {
                let purpose = Purpose { runtime_event_name: event_name, purpose };
                let event_name = purpose.name(native.as_deref().unwrap_or_default())?;
                Some((native, SiteTotals { event_name, source, lock_name, totals }))
            };
        let rows = select_all(database, "runtime_waits_summary_by_source")?;
        let mut view =
            Self { moved: rows.into_iter().filter_map(moved).collect(), rest: Vec::new() };
        if !view.is_empty() {
            view.rest = view
                .sites(database)?
                .into_iter()
                .filter(|it| view.changes(&it.event_name))
                .collect();
        }
        Ok(view)
    }

    fn moved_from<'a>(&'a self, native: &'a str) -> impl Iterator<Item = &'a SiteTotals> {
        self.moved.iter().filter(move |it| it.0.as_deref() == Some(native)).map(|it| &it.1)
    }

    pub fn changes(&self, native: &str) -> bool {
        self.moved_from(native).next().is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.moved.is_empty()
    }

    /// Of most of the time at this call site, if it is one.
    pub fn name_at<'a>(&'a self, native: &'a str, source: Option<&str>) -> Option<&'a str> {
        let all =
            self.moved_from(native).chain(self.rest.iter().filter(|it| it.event_name == native));
        Some(
            &all.filter(|it| it.source.as_deref() == source)
                .max_by_key(|it| it.totals.time)?
                .event_name,
        )
    }

    pub fn name_of_stack(&self, native: &str, frames: &[Frame]) -> String {
        frames
            .iter()
            .find_map(|it| self.name_at(native, Some(it.site())))
            .unwrap_or(native)
            .to_owned()
    }

    /// Longest first.
    pub fn sites(&self, database: &mut dyn Database) -> Result<Vec<SiteTotals>> {
        let mut sites = SiteTotals::all(database)?;
        sites.retain_mut(|site| {
            let mut moved =
                self.moved_from(&site.event_name).filter(|it| it.source == site.source).peekable();
            let is_whole = moved.peek().is_none();
            moved.for_each(|it| site.totals.remove(&it.totals));
            is_whole || site.totals.is_used()
        });
        // One line can sleep on several objects for one lock, as on the GIL's condition and its mutex.
        let mut merged = BTreeMap::<_, SiteTotals>::new();
        for (_, site) in &self.moved {
            merged
                .entry((&site.event_name, &site.source, &site.lock_name))
                .and_modify(|it| it.totals.add(&site.totals))
                .or_insert_with(|| site.clone());
        }
        sites.extend(merged.into_values().map(|mut site| {
            if site.event_name == RuntimeWait::GIL && site.source.is_none() {
                site.source = Some(NOT_SAMPLED.to_owned());
            }
            site
        }));
        sites.sort_by_key(|it| std::cmp::Reverse((it.totals.time, it.totals.count)));
        Ok(sites)
    }

    pub fn instruments(&self, database: &mut dyn Database) -> Result<Vec<InstrumentTotals>> {
        let mut all = InstrumentTotals::all(database, Tier::Wait)?;

        for it in all.iter_mut().filter(|it| self.changes(&it.event_name)) {
            let (mut totals, left) =
                (it.totals, self.rest.iter().filter(|site| site.event_name == it.event_name));
            self.moved_from(&it.event_name).for_each(|moved| totals.remove(&moved.totals));
            totals.max = left.map(|it| it.totals.max).max().unwrap_or_default().min(totals.time);
            it.replace(totals);
        }
        let natives = all.len();
        for (_, site) in &self.moved {
            match all[natives..].iter_mut().find(|it| it.event_name == site.event_name) {
                Some(known) => known.totals.add(&site.totals),
                None => all.push(InstrumentTotals::new(site.event_name.clone(), site.totals)),
            }
        }
        Ok(all)
    }

    /// A sentence for each runtime that has only the native view.
    pub fn refusals(database: &mut dyn Database) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Row {
            name: String,
            version: Option<String>,
            reason: Option<String>,
        }
        let sentence = |Row { name, version, reason }| {
            let name = [name].into_iter().chain(version).collect::<Vec<_>>().join(" ");
            Some(format!("{name} is shown as native code: {}.", reason?))
        };
        Ok(select_all(database, "runtimes")?.into_iter().filter_map(sentence).collect())
    }
}
