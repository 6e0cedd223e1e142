//! The threads' slots, which hold their waits in progress.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed},
};

use aya::maps::{HashMap, MapData};
use collector_common::{QuickSlot, Slot, Tid};

use super::mapped::{Mapped, Plain};

const WORDS: usize = size_of::<QuickSlot>() / size_of::<u64>();

pub struct Slots {
    quick: Mapped,
    rest: HashMap<MapData, u32, Plain<Slot>>,
}

impl Slots {
    pub(super) fn new(quick: Mapped, rest: HashMap<MapData, u32, Plain<Slot>>) -> Self {
        Self { quick, rest }
    }

    /// The first word is its owner.
    fn quick_slot(&self, tid: Tid) -> &[AtomicU64; WORDS] {
        &self.quick.words().as_chunks().0[QuickSlot::index(tid) as usize]
    }

    /// A probe may be writing it meanwhile.
    pub fn copy(&self, tid: Tid) -> Option<Slot> {
        let quick: QuickSlot =
            bytemuck::must_cast(self.quick_slot(tid).each_ref().map(|word| word.load(Acquire)));
        if quick.owner == QuickSlot::owned_by(tid) {
            return Some(quick.slot);
        }
        self.rest.get(&tid.0, 0).ok().map(|slot| slot.0)
    }

    pub fn remove(&mut self, tid: Tid) {
        let owner = &self.quick_slot(tid)[0];
        if owner
            .compare_exchange(QuickSlot::owned_by(tid), QuickSlot::FREE, Relaxed, Relaxed)
            .is_err()
        {
            let _ = self.rest.remove(&tid.0);
        }
    }
}
