//! The threads' slots, which hold their waits in progress.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use aya::maps::{HashMap, MapData};
use collector_common::{QuickSlot, Slot, Tid};

use super::{mapped::Plain, shared::SharedMap};

/// Those of the threads that have no [`QuickSlot`].
pub struct Slots(pub HashMap<MapData, u32, Plain<Slot>>);

impl Slots {
    /// A probe may be writing it meanwhile.
    pub fn copy(&self, shared: &SharedMap, tid: Tid) -> Option<Slot> {
        let quick: QuickSlot =
            bytemuck::must_cast(shared.quick_slot(tid).each_ref().map(|word| word.load(Acquire)));
        if quick.owner == QuickSlot::owned_by(tid) {
            return Some(quick.slot);
        }
        self.0.get(&tid.0, 0).ok().map(|slot| slot.0)
    }

    pub fn remove(&mut self, shared: &SharedMap, tid: Tid) {
        let owner = &shared.quick_slot(tid)[0];
        if owner
            .compare_exchange(QuickSlot::owned_by(tid), QuickSlot::FREE, Relaxed, Relaxed)
            .is_err()
        {
            let _ = self.0.remove(&tid.0);
        }
    }
}
