//! Who is in a waiting thread's way, and which threads are in each other's.

use collector_common::{Nearby, Pid, Tid, Wait};
use hashbrown::HashMap;

use super::collector::Collector;
use crate::process::{Lock, proc};

/// How a process numbers its threads, which is how its locks name their owners.
#[derive(Default)]
pub enum Numbering {
    #[default]
    Unknown,
    AsWeDo,
    /// In a pid namespace: from its ids to ours.
    Own(HashMap<Tid, Tid>),
}

impl Numbering {
    pub fn note_new_thread(&mut self) {
        if matches!(self, Self::Own(_)) {
            *self = Self::Unknown;
        }
    }
}

impl Collector {
    /// Our id for the thread that the process `pid` calls `inner`.
    pub fn outer_tid(&mut self, pid: Pid, inner: Tid) -> Option<Tid> {
        let numbering = &mut self.targets.live.get_mut(&pid)?.numbering;
        if matches!(numbering, Numbering::Unknown) {
            // If it has gone, its ids are ours only if this one is of a thread that we know of it.
            let known = || self.writer.recent_thread_id(inner).is_some();
            *numbering = if proc::shares_our_pids(pid).unwrap_or_else(known) {
                Numbering::AsWeDo
            } else {
                let threads = self.writer.threads_of(pid).into_iter();
                Numbering::Own(
                    threads.filter_map(|tid| Some((proc::inner_tid(pid, tid)?, tid))).collect(),
                )
            };
        }
        if let Numbering::Own(ids) = numbering { ids.get(&inner).copied() } else { Some(inner) }
    }

    /// The thread that holds a lock, if the lock says.
    pub fn owner(&mut self, wait: &Wait, lock: &Lock, nearby: &Nearby) -> Option<Tid> {
        self.outer_tid(wait.pid, lock.owner(wait, nearby)?)
    }
}

/// The cycles among threads that each wait for one other. Each begins with its lowest thread.
pub fn cycles(waits_for: &HashMap<Tid, Tid>) -> Vec<Vec<Tid>> {
    let mut starts: Vec<_> = waits_for.keys().copied().collect();
    starts.sort_unstable();
    let (mut reached, mut cycles) = (hashbrown::HashSet::new(), Vec::new());
    for start in starts {
        let (mut path, mut next) = (Vec::new(), Some(start));
        while let Some(tid) = next.filter(|&tid| reached.insert(tid)) {
            path.push(tid);
            next = waits_for.get(&tid).copied();
        }
        if let Some(entry) = path.iter().position(|&tid| Some(tid) == next) {
            let mut cycle = path.split_off(entry);
            let lowest = (0..cycle.len()).min_by_key(|&at| cycle[at]).unwrap_or(0);
            cycle.rotate_left(lowest);
            cycles.push(cycle);
        }
    }
    cycles
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_only_leads_into_a_cycle_is_not_on_it() {
        let edges = [(1, 4), (4, 3), (3, 4), (5, 6), (7, 7), (8, 3)];
        let found = cycles(&edges.into_iter().map(|(from, to)| (Tid(from), Tid(to))).collect());
        assert_eq!(found, [vec![Tid(3), Tid(4)], vec![Tid(7)]]);
    }
}
