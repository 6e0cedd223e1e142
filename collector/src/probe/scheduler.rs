//! Reads the maps of the scheduler probes.

use std::sync::atomic::Ordering::{Acquire, Release};

use aya::maps::{HashMap, MapData};
use collector_common::{
    Contention, KernelAddress, KernelSymbol, Nanos, QuickContention, ThreadTimes, Tid,
};

use super::{mapped::Plain, shared::SharedMap};
use crate::text;

pub struct SchedulerMaps {
    pub(super) final_times: HashMap<MapData, Plain<Tid>, Plain<ThreadTimes>>,
    pub(super) contention: HashMap<MapData, Plain<Contention>, u64>,
    pub(super) symbols: HashMap<MapData, Plain<KernelAddress>, Plain<KernelSymbol>>,
    /// The totals in `contention` and in the shared memory, as last read.
    pub(super) taken: hashbrown::HashMap<Contention, u64>,
}

impl SchedulerMaps {
    pub fn take_final_times(&mut self, tid: Tid) -> Option<ThreadTimes> {
        let times = self.final_times.get(&Plain(tid), 0).ok()?.0;
        let _ = self.final_times.remove(&Plain(tid));
        Some(times)
    }

    pub fn ended_threads(&self) -> Vec<Tid> {
        self.final_times.keys().map_while(Result::ok).map(|it| it.0).collect()
    }

    /// An entry is removed only once it has stopped growing, since that races with the probes.
    pub fn take_contention(&mut self, shared: &SharedMap) -> Vec<(Contention, Nanos)> {
        let entries = self.contention.iter().map_while(Result::ok);
        let mut totals: hashbrown::HashMap<_, _> = entries.map(|(key, sum)| (key.0, sum)).collect();
        let mut quick = Vec::new();
        for [first, second, third, total, ..] in
            (0..QuickContention::COUNT).map(|it| shared.contention(it))
        {
            let words = [first, second, third].map(|it| it.load(Acquire));
            if !matches!(words[0], QuickContention::FREE | QuickContention::CLAIMED) {
                let key: Contention = bytemuck::must_cast(words);
                *totals.entry(key).or_default() += total.load(Acquire);
                quick.push((key, first));
            }
        }
        let before = std::mem::take(&mut self.taken);
        let mut grown = Vec::new();
        for (key, total) in totals {
            match total.saturating_sub(before.get(&key).copied().unwrap_or(0)) {
                0 => _ = self.contention.remove(&Plain(key)),
                more => {
                    grown.push((key, Nanos(more)));
                    self.taken.insert(key, total);
                }
            }
        }
        quick.retain(|(key, _)| !self.taken.contains_key(key));
        quick.iter().for_each(|(_, first)| first.store(QuickContention::FREE, Release));
        grown
    }

    pub fn symbol(&self, address: KernelAddress) -> Option<String> {
        let name = text::from_c_string(&self.symbols.get(&Plain(address), 0).ok()?.0);
        Some(name).filter(|it| !it.is_empty())
    }
}
