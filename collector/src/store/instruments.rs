//! The registered instruments, each with the totals that no live instance holds.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use collector_common::{Direction, Generation, Nanos};
use hashbrown::HashMap;

use super::{Counter, Handle, Histogram, IoStat, Stat, Store, shared::SYNCH_CLASSES};
use crate::{
    instrument::{BUILTINS, Flags, InstrumentId, Kind, Rule, Setup, SynchKind, Tier},
    memory::arc_size,
};

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Instrument {
    /// Waits whose instance was recycled, was lost or never existed.
    pub folded: IoStat,
    /// Whether it is enabled, and whether it is timed.
    flags: [u8; 8],
}

impl Instrument {
    pub fn flags(&self) -> Flags {
        Flags { enabled: self.flags[0] != 0, timed: self.flags[1] != 0 }
    }
}

#[derive(Debug)]
pub struct InstrumentLabel {
    pub id: InstrumentId,
    pub name: Arc<str>,
    pub kind: Kind,
    pub histogram: Histogram,
}

impl Store {
    pub fn instrument(&self, id: InstrumentId) -> Option<Arc<InstrumentLabel>> {
        // Instruments are never recycled.
        self.instruments.label(Handle::first_at(id.0))
    }

    /// Folded and live totals, indexed by id. See [`Store::try_add_up`].
    pub fn instrument_totals(&self) -> Vec<IoStat> {
        let mut totals: Vec<_> = self.instruments.iter().map(|(_, it)| it.folded).collect();
        for (_, instance) in self.synch.iter().flat_map(|container| container.iter()) {
            if let Some(total) = totals.get_mut(instance.instrument.index()) {
                total.record(Direction::Misc, &instance.stat, 0);
            }
        }
        for (_, instance) in self.io.iter().flat_map(|container| container.iter()) {
            if let Some(total) = totals.get_mut(instance.instrument.index()) {
                total.add(&instance.stat);
            }
        }
        totals
    }
}

struct Entry {
    handle: Handle,
    label: Arc<InstrumentLabel>,
    flags: Flags,
}

pub(super) struct Instruments {
    store: Arc<Store>,
    entries: Vec<Entry>,
    by_name: HashMap<Arc<str>, InstrumentId>,
    named: [usize; SynchKind::ALL.len()],
    metered: usize,
}

impl Instruments {
    pub fn new(store: &Arc<Store>) -> Self {
        let mut instruments = Self {
            store: Arc::clone(store),
            entries: Vec::new(),
            by_name: HashMap::new(),
            named: [0; _],
            metered: 0,
        };
        for builtin in BUILTINS {
            instruments.add(builtin.name, builtin.kind, Flags::ON);
            store.instruments.gauge().memory.allocate(label_size(builtin.name));
        }
        instruments
    }

    fn add(&mut self, name: &str, kind: Kind, flags: Flags) -> Option<InstrumentId> {
        let id = InstrumentId(self.entries.len() as u32);
        let label = Arc::new(InstrumentLabel {
            id,
            name: name.into(),
            kind,
            histogram: Histogram::default(),
        });
        let record = Instrument { flags: pack(flags), ..Instrument::default() };
        let handle = self.store.instruments.insert(&record, Some(Arc::clone(&label)))?;
        self.by_name.insert(Arc::clone(&label.name), id);
        self.entries.push(Entry { handle, label, flags });
        let bytes = self.by_name.allocation_size() + self.entries.capacity() * size_of::<Entry>();
        self.store.instruments.gauge().memory.resize(&mut self.metered, bytes);
        Some(id)
    }

    /// Past the limit, the name goes unregistered and its waits count as anonymous.
    pub fn register(&mut self, kind: SynchKind, name: &str, setup: &Setup) -> InstrumentId {
        if let Some(&id) = self.by_name.get(name) {
            return id;
        }
        let limit = SYNCH_CLASSES[kind as usize];
        let gauge = Arc::clone(self.store.gauge(limit));
        if self.named[kind as usize] < self.store.variables.capacity(limit)
            && let Some(id) =
                self.add(name, Kind::Synch(kind), setup.rules.flags(name, setup.generation))
        {
            self.named[kind as usize] += 1;
            gauge.memory.allocate(label_size(name));
            return id;
        }
        gauge.lose();
        kind.anonymous()
    }

    /// Several functions may share a name, and so an instrument.
    pub fn register_function(&mut self, name: &str, tier: Tier) -> Option<InstrumentId> {
        self.by_name.get(name).copied().or_else(|| {
            self.store.instruments.gauge().memory.allocate(label_size(name));
            self.add(name, Kind::Function(tier), Flags::ON)
        })
    }

    #[inline]
    pub fn kind(&self, id: InstrumentId) -> Kind {
        self.entries[id.index()].label.kind
    }

    #[inline]
    pub fn flags(&self, id: InstrumentId, generation: Generation, setup: &Setup) -> Flags {
        let entry = &self.entries[id.index()];
        if generation == setup.generation {
            entry.flags
        } else {
            setup.rules.flags(&entry.label.name, generation)
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&InstrumentLabel, Flags)> {
        self.entries.iter().map(|entry| (&*entry.label, entry.flags))
    }

    pub fn apply(&mut self, rule: &Rule) {
        for entry in &mut self.entries {
            let flags = rule.apply(&entry.label.name, entry.flags);
            if flags != entry.flags {
                entry.flags = flags;
                self.store.instruments.update(entry.handle, |record| record.flags = pack(flags));
            }
        }
    }

    #[inline]
    pub fn fold(&self, id: InstrumentId, add: impl FnOnce(&mut IoStat)) {
        self.store.instruments.update(self.entries[id.index()].handle, |it| add(&mut it.folded));
    }

    pub fn fold_stat(&self, id: InstrumentId, direction: Direction, stat: &Stat, bytes: u64) {
        self.fold(id, |folded| folded.record(direction, stat, bytes));
    }

    #[inline(always)]
    pub fn record_length(&self, id: InstrumentId, length: Nanos) {
        let meter = &self.store.counter(Counter::Histograms).memory;
        self.entries[id.index()].label.histogram.record(length, meter);
    }

    /// Zeroes the folded totals and the histograms of the chosen instruments.
    pub fn clear(&self, chosen: impl Fn(Kind) -> bool) {
        for entry in self.entries.iter().filter(|entry| chosen(entry.label.kind)) {
            self.fold(entry.label.id, |folded| *folded = IoStat::default());
            entry.label.histogram.clear();
        }
    }
}

fn pack(flags: Flags) -> [u8; 8] {
    [flags.enabled.into(), flags.timed.into(), 0, 0, 0, 0, 0, 0]
}

fn label_size(name: &str) -> usize {
    arc_size::<InstrumentLabel>() + arc_size::<()>() + name.len().next_multiple_of(8)
}
