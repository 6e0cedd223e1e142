//! Finds the thread that a lock names as its owner.
//!
//! A lock's memory is the target's to write, and after a `fork` it names the parent's threads. So
//! an id counts only if it is that of a thread that could hold this lock.

use std::collections::VecDeque;

use collector_common::{Address, InnerTid, ListedThread, NamespaceId, Pid, Tid, UserIds};
use hashbrown::HashMap;

use super::glibc::Owner;
use crate::{
    event::{Wait, Waker},
    process::{Procfs, proc::Mapping},
};

/// A wait's record can come after the end of the thread that it waited for.
const ENDED_KEPT: usize = 256;

struct Thread {
    pid: Pid,
    ids: UserIds,
    ended: bool,
}

/// The targets' threads, and those that ended last.
#[derive(Default)]
pub struct Owners {
    threads: HashMap<Tid, Thread>,
    by_id: HashMap<(NamespaceId, InnerTid), Tid>,
    by_address: HashMap<(Pid, Address), Tid>,
    ended: VecDeque<Tid>,
}

impl Owners {
    pub fn add(&mut self, pid: Pid, tid: Tid, ids: UserIds) {
        self.forget(tid);
        self.threads.insert(tid, Thread { pid, ids, ended: false });
        self.by_id.insert((ids.namespace, ids.inner), tid);
        self.by_address.insert((pid, ids.tid_address), tid);
    }

    pub fn end(&mut self, tid: Tid) {
        let Some(thread) = self.threads.get_mut(&tid) else { return };
        thread.ended = true;
        self.ended.push_back(tid);
        if self.ended.len() > ENDED_KEPT
            && let Some(oldest) = self.ended.pop_front()
            && self.threads.get(&oldest).is_some_and(|it| it.ended)
        {
            self.forget(oldest);
        }
    }

    fn forget(&mut self, tid: Tid) {
        let Some(Thread { pid, ids, .. }) = self.threads.remove(&tid) else { return };
        // A later thread may have taken either key.
        if self.by_id.get(&(ids.namespace, ids.inner)) == Some(&tid) {
            self.by_id.remove(&(ids.namespace, ids.inner));
        }
        if self.by_address.get(&(pid, ids.tid_address)) == Some(&tid) {
            self.by_address.remove(&(pid, ids.tid_address));
        }
    }

    pub fn inner_tid(&self, tid: Tid) -> Option<InnerTid> {
        self.threads.get(&tid).map(|it| it.ids.inner)
    }

    fn namespace(&self, tid: Tid) -> Option<NamespaceId> {
        self.threads.get(&tid).map(|it| it.ids.namespace)
    }

    pub fn with_id<'a>(
        &self,
        waiter: Tid,
        id: InnerTid,
        all: impl FnOnce() -> &'a [ListedThread],
    ) -> Option<Tid> {
        let key = (self.namespace(waiter)?, id);
        let traced =
            self.by_id.get(&key).filter(|it| self.threads.get(*it).is_some_and(|it| !it.ended));
        let has_id = |it: &&ListedThread| (it.user_ids.namespace, it.user_ids.inner) == key;
        traced.copied().or_else(|| Some(all().iter().find(has_id)?.tid))
    }

    /// The traced thread that a finished wait was for.
    pub fn of_finished(&self, wait: &Wait<'_>, owner: Owner) -> Option<Tid> {
        let (id, shared) = match owner {
            Owner::Joined(word) => return self.by_address.get(&(wait.pid, word)).copied(),
            Owner::Thread { id, shared } => (id, shared),
        };
        let namespace = self.namespace(wait.tid)?;
        let tid = *self.by_id.get(&(namespace, id))?;
        let is_plausible = if shared {
            // A waker from elsewhere shows that the id may be another namespace's.
            tid != wait.tid
                && wait
                    .waker
                    .and_then(Waker::thread)
                    .is_none_or(|waker| self.namespace(waker) == Some(namespace))
        } else {
            self.threads.get(&tid)?.pid == wait.pid
        };
        is_plausible.then_some(tid)
    }

    /// The thread, traced or not, that holds the lock at `address` now. `all` lists every thread.
    pub fn of_waiting<'a>(
        &self,
        proc: &(dyn Procfs + 'static),
        wait: &Wait<'_>,
        address: Address,
        owner: Owner,
        all: impl FnOnce() -> &'a [ListedThread],
    ) -> Option<Tid> {
        if let Owner::Thread { id, shared: true } = owner
            && let Some(memory) = proc.mapping_at(wait.pid, address).filter(|it| it.shared)
        {
            // Each pid namespace may have a thread with this id.
            let shares_memory = |pid| {
                let is_same = |it: &Mapping| (it.device, it.inode) == (memory.device, memory.inode);
                proc.file_mappings(pid).iter().any(|it| it.shared && is_same(it))
            };
            let mut found =
                all().iter().filter(|it| it.user_ids.inner == id && shares_memory(it.pid));
            return found.next().filter(|_| found.next().is_none()).map(|it| it.tid);
        }
        let owner = match owner {
            Owner::Thread { id, .. } => Owner::Thread { id, shared: false },
            joined @ Owner::Joined(_) => joined,
        };
        let is_owner = |it: &&ListedThread| match owner {
            Owner::Thread { id, .. } => it.user_ids.inner == id,
            Owner::Joined(word) => it.user_ids.tid_address == word,
        };
        // A main thread sets its address only after the probes have first told of it.
        let listed =
            || all().iter().filter(|it| it.pid == wait.pid).find(is_owner).map(|it| it.tid);
        self.of_finished(wait, owner).or_else(listed)
    }
}

#[cfg(test)]
mod tests {
    use collector_common::Nanos;

    use super::*;
    use crate::{
        event::{WaitEvent, WakerSite},
        store::WakerKind,
    };

    fn ids(namespace: u32, inner: u32) -> UserIds {
        UserIds {
            tid_address: Address(inner.into()),
            thread_pointer: Address(0),
            namespace: NamespaceId(namespace),
            inner: InnerTid(inner),
        }
    }

    #[test]
    fn only_a_shared_lock_can_be_held_by_another_process() {
        let mut owners = Owners::default();
        owners.add(Pid(100), Tid(100), ids(7, 1));
        owners.add(Pid(101), Tid(101), ids(7, 2));
        owners.add(Pid(200), Tid(200), ids(8, 1));
        let owner = |shared, waker| {
            let record =
                collector_common::Wait { pid: Pid(101), tid: Tid(101), ..Default::default() };
            let event = WaitEvent::in_progress(record, Nanos(0), &[], false, Default::default());
            let task = Some((Pid(waker), Tid(waker)));
            let waker =
                Some(Waker { kind: WakerKind::Thread, task, site: WakerSite::Unknown, skipped: 0 });
            owners.of_finished(
                &Wait { waker, ..*event.wait() },
                Owner::Thread { id: InnerTid(1), shared },
            )
        };
        assert_eq!(
            [owner(true, 100), owner(true, 200), owner(false, 100)],
            [Some(Tid(100)), None, None]
        );
    }

    #[test]
    fn ended_threads_are_not_kept_for_ever() {
        let mut owners = Owners::default();
        for tid in 1..10_000 {
            owners.add(Pid(1), Tid(tid), ids(7, tid));
            owners.end(Tid(tid));
        }
        assert_eq!(
            [owners.threads.len(), owners.by_id.len(), owners.by_address.len()],
            [ENDED_KEPT; 3]
        );
    }
}
