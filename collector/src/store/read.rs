//! What readers look up in the store, and the totals that they add up from several records.

use std::sync::Arc;

use collector_common::Direction;
use hashbrown::HashMap;

use super::{
    Actor, Container, Handle, InstrumentLabel, IoStat, KernelFunctionId, Label, Level, Stat, Store,
};
use crate::instrument::{InstrumentId, Kind, Meaning, RuntimeWait, SynchKind};

impl Store {
    pub fn actors(&self, level: Level) -> &Container<Actor, Label> {
        &self.actors[level as usize]
    }

    /// The totals of each actor at `level`, with those of all below it. See [`Store::try_add_up`].
    pub fn actor_totals(&self, level: Level) -> HashMap<(Handle, InstrumentId), Stat> {
        let mut totals = HashMap::<_, Stat>::new();
        for (_, record) in self.actor_stats.iter() {
            let Some(owner) = self.actors[record.level()].get(record.owner) else { continue };
            let actor = owner.lineage[level as usize];
            if !actor.is_none() {
                totals.entry((actor, record.instrument())).or_default().add(&record.stat);
            }
        }
        totals
    }

    pub fn instrument(&self, id: InstrumentId) -> Option<Arc<InstrumentLabel>> {
        // Instruments are never recycled.
        self.instruments.label(Handle::first_at(id.0))
    }

    /// Folded and live totals, indexed by id. See [`Store::try_add_up`].
    pub fn instrument_totals(&self) -> Vec<IoStat> {
        let mut totals: Vec<_> = self.instruments.iter().map(|(_, it)| it.folded).collect();
        for (_, instance) in self.synch.iter().flat_map(|container| container.iter()) {
            if let Some(total) = totals.get_mut(instance.instrument.index()) {
                total.record(Direction::Misc, &instance.stat, None);
            }
        }
        for (_, instance) in self.io.iter().flat_map(|container| container.iter()) {
            if let Some(total) = totals.get_mut(instance.instrument.index()) {
                total.add(&instance.stat);
            }
        }
        totals
    }

    pub fn stack_text(&self, stack: Handle) -> Option<String> {
        self.stacks.label(stack).map(|trace| trace.name().to_owned())
    }

    pub fn kernel_function(&self, id: KernelFunctionId) -> Option<String> {
        Some(self.kernel_functions.label(id.handle()?)?.name.to_string())
    }

    pub fn runtime_wait(&self, site: Handle) -> Option<RuntimeWait> {
        self.sites.label(site)?.runtime_wait().cloned()
    }

    pub fn meaning(&self, site: Handle) -> Meaning {
        self.sites.label(site).and_then(|it| Some(it.runtime_wait()?.meaning)).unwrap_or_default()
    }

    /// The LOCK_NAME column, of a wait at `site`.
    pub fn lock_name(&self, instrument: InstrumentId, site: Handle) -> Option<String> {
        let (location, kind) = (self.sites.label(site)?, instrument.builtin()?.kind);
        let is_lock = match location.runtime_wait() {
            Some(wait) => wait.meaning.is_lock() && wait.instrument.is_none(),
            None => matches!(kind, Kind::Synch(SynchKind::Mutex | SynchKind::Rwlock)),
        };
        (is_lock && instrument != InstrumentId::LIBC_INTERNAL).then(|| location.lock_label())?
    }

    pub fn site_name(&self, site: Handle) -> Option<String> {
        Some(self.sites.label(site)?.name().to_owned()).filter(|it| !it.is_empty())
    }
}
