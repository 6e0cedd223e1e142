//! What uprobes add: for how long locks are held, and by whom.

use bytemuck::{Pod, Zeroable};
use collector_common::{Address, Nanos, Tid};

use super::{
    Handle, Head, Stat, ThreadId, Writer,
    pool::{Key, pooled},
};
use crate::instrument::{InstrumentId, SynchKind};

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct HoldStat {
    head: Head,
    pub stat: Stat,
    /// Where the longest hold began.
    pub site: Handle,
}

pooled!(HoldStat);

impl HoldStat {
    pub fn key(kind: SynchKind, instance: Handle) -> Key {
        [instance.number(), kind as u64]
    }

    pub fn own_key(&self) -> Key {
        self.head.key
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Holders {
    /// Of a mutex, or the writer of an rwlock.
    pub owner: Option<(Tid, ThreadId)>,
    pub readers: u64,
}

/// How a family's uprobes fare.
#[derive(Clone, Debug, Default)]
pub struct ProbeStatus {
    /// Why some target stays on the kernel's probes.
    pub reason: Option<String>,
    /// Some target has the family's uprobes.
    pub works: bool,
    pub calls: u64,
}

/// One lock, as a thread sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockId {
    pub kind: SynchKind,
    pub instrument: InstrumentId,
    pub address: Address,
}

impl Writer {
    pub fn record_hold(&mut self, tid: Tid, lock: LockId, length: Option<Nanos>, site: Handle) {
        let Some(thread) = self.observer(tid) else { return };
        let Some(instance) = self.synch_instance(lock.kind, lock.instrument, &thread, lock.address)
        else {
            return;
        };
        let (holds, key, stat) =
            (&mut self.objects.holds, HoldStat::key(lock.kind, instance), Stat::of(length));
        let new = HoldStat { head: Head::new(key, self.now), stat: Stat::default(), site };
        holds.upsert(new, None, |record| {
            if stat.max() >= record.stat.max() {
                record.site = site;
            }
            record.stat.add(&stat);
        });
    }

    /// The lock is no more, so the next at its address is another.
    pub fn destroy(&mut self, tid: Tid, lock: LockId) {
        self.flush();
        if let Some(thread) = self.tasks.threads.get(&tid) {
            let key = thread.lock_key(lock.instrument, lock.address);
            self.objects.synch[lock.kind as usize].retire(key, self.now);
        }
    }
}
