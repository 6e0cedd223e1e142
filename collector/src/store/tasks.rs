//! The live threads and processes, by the ids that the kernel gives them.

use std::sync::Arc;

use collector_common::{Address, Pid, Tid};
use hashbrown::{HashMap, HashSet};

use super::{
    Account, Actor, Counter, EventId, Handle, Head, Level, ThreadId, Writer, actors::Lineage,
    shared::Move,
};
use crate::instrument::{InstrumentId, SynchKind, Tier};

#[derive(Clone, Copy)]
pub(super) struct Thread {
    pub id: ThreadId,
    pub pid: Pid,
    pub lineage: Lineage,
    pub image: Image,
    pub last_event: EventId,
    /// Where the next event goes in each of its histories.
    pub history_place: [usize; Tier::ALL.len()],
    pub instrumented: bool,
    pub history: bool,
}

impl Thread {
    /// Freed memory may come back as a lock of another instrument.
    #[inline]
    pub fn lock_key(&self, instrument: InstrumentId, address: Address) -> super::pool::Key {
        [self.image.0 << 20 | u64::from(instrument.0), address.0]
    }
}

/// One program in one process: the space in which an address means one object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Image(pub u64);

/// A record that ends with its process's image.
#[derive(Clone, Copy)]
pub(super) enum Owned {
    Synch(SynchKind),
    TableHandle,
    Grant,
}

pub(super) struct Process {
    number: u64,
    lineage: Lineage,
    image: Image,
    name: Arc<str>,
    account: Account,
    threads: HashSet<Tid>,
    owned: Vec<(Owned, Handle)>,
}

const RECENT: usize = 256;

/// The threads that ended last, placed by the low bits of their ids.
struct Recent([(Tid, ThreadId); RECENT]);

impl Default for Recent {
    fn default() -> Self {
        Self([Default::default(); _])
    }
}

#[derive(Default)]
pub(super) struct Tasks {
    pub threads: HashMap<Tid, Thread>,
    processes: HashMap<Pid, Process>,
    ended: Recent,
    last_thread: u64,
    last_image: u64,
    last_process: u64,
    metered: [usize; 2],
}

impl Tasks {
    fn new_image(&mut self) -> Image {
        self.last_image += 1;
        Image(self.last_image)
    }

    pub fn process_number(&self, pid: Pid) -> u64 {
        self.processes.get(&pid).map_or(0, |process| process.number)
    }
}

impl Writer {
    #[inline]
    pub fn has_thread(&self, tid: Tid) -> bool {
        self.tasks.threads.contains_key(&tid)
    }

    pub fn thread_id(&self, tid: Tid) -> Option<ThreadId> {
        self.tasks.threads.get(&tid).map(|thread| thread.id)
    }

    /// Also of a thread that has just ended, as one that woke another may have.
    pub fn recent_thread_id(&self, tid: Tid) -> Option<ThreadId> {
        let ended = self.tasks.ended.0[tid.0 as usize % RECENT];
        self.thread_id(tid).or((ended.0 == tid && tid != Tid(0)).then_some(ended.1))
    }

    pub fn live_threads(&self) -> Vec<(Pid, Tid)> {
        self.tasks.threads.iter().map(|(&tid, thread)| (thread.pid, tid)).collect()
    }

    /// Whether the thread's waits count at all.
    pub fn is_muted(&self, tid: Tid) -> bool {
        self.tasks.threads.get(&tid).is_some_and(|thread| self.mutes(thread))
    }

    /// In the order of their ids.
    pub fn threads_of(&self, pid: Pid) -> Vec<Tid> {
        let process = self.tasks.processes.get(&pid);
        let mut threads: Vec<_> = process.iter().flat_map(|it| &it.threads).copied().collect();
        threads.sort_unstable();
        threads
    }

    pub fn program(&self, pid: Pid) -> Option<Box<str>> {
        let handle = self.tasks.processes.get(&pid)?.lineage[Level::Process as usize];
        self.store.actors(Level::Process).label(handle)?.detail.clone()
    }

    pub fn set_program(&mut self, pid: Pid, program: &str) {
        if let Some(process) = self.tasks.processes.get(&pid) {
            let label = self.store.label(&process.name, Some(program));
            self.actors
                .pool(Level::Process)
                .relabel(process.lineage[Level::Process as usize], label);
        }
    }

    pub fn account(&self, pid: Pid) -> Option<&Account> {
        self.tasks.processes.get(&pid).map(|process| &process.account)
    }

    /// `program` is its path, if known.
    pub fn start_process(
        &mut self,
        pid: Pid,
        parent_pid: Pid,
        account: Account,
        name: &str,
        program: Option<&str>,
    ) {
        self.end_process(pid);
        self.tasks.last_process += 1;
        let number = self.tasks.last_process;
        let mut actor =
            Actor::new(Head::new([number, 0], self.now), self.actors.account_lineage(&account));
        (actor.pid, actor.parent_pid, actor.uid) = (pid, parent_pid, account.uid);
        let process = Process {
            number,
            lineage: self.actors.insert(Level::Process, actor, self.store.label(name, program)),
            image: self.tasks.new_image(),
            name: name.into(),
            account,
            threads: HashSet::new(),
            owned: Vec::new(),
        };
        self.tasks.processes.insert(pid, process);
        let bytes = self.tasks.processes.allocation_size();
        self.store.counter(Counter::LiveTasks).memory.resize(&mut self.tasks.metered[0], bytes);
    }

    /// Does nothing unless the process has been started.
    pub fn start_thread(&mut self, pid: Pid, tid: Tid, parent: Option<Tid>, name: &str) {
        self.end_thread(tid);
        let parent_thread = parent.and_then(|tid| self.thread_id(tid)).unwrap_or_default();
        let Some(process) = self.tasks.processes.get_mut(&pid) else { return };
        self.tasks.last_thread += 1;
        let id = ThreadId(self.tasks.last_thread);
        let row = self.setup.actor(&process.account.user, &process.account.host);
        let (instrumented, history) = row.map_or((false, false), |row| (row.enabled, row.history));

        let mut actor = Actor::new(Head::new([id.0, 0], self.now), process.lineage);
        (actor.pid, actor.tid, actor.parent_thread) = (pid, tid, parent_thread);
        (actor.instrumented, actor.history) = (instrumented.into(), history.into());
        let label = self.store.label(name, Some(&process.name));
        let lineage = self.actors.insert(Level::Thread, actor, label);
        self.actors.count_threads(&lineage, 1, 1);

        let memory = &self.store.counter(Counter::LiveTasks).memory;
        let mut before = process.threads.allocation_size();
        process.threads.insert(tid);
        memory.resize(&mut before, process.threads.allocation_size());
        let thread = Thread {
            id,
            pid,
            lineage,
            image: process.image,
            last_event: EventId(0),
            history_place: [0; _],
            instrumented,
            history,
        };
        self.tasks.threads.insert(tid, thread);
        memory.resize(&mut self.tasks.metered[1], self.tasks.threads.allocation_size());
    }

    pub fn rename_thread(&mut self, tid: Tid, name: &str) {
        if let Some(thread) = self.tasks.threads.get(&tid)
            && let Some(process) = self.tasks.processes.get(&thread.pid)
        {
            let label = self.store.label(name, Some(&process.name));
            self.actors.pool(Level::Thread).relabel(thread.lineage[Level::Thread as usize], label);
        }
    }

    pub fn end_thread(&mut self, tid: Tid) {
        if self.has_thread(tid) {
            self.flush();
        }
        let Some(thread) = self.tasks.threads.remove(&tid) else { return };
        self.tasks.ended.0[tid.0 as usize % RECENT] = (tid, thread.id);
        self.actors.count_threads(&thread.lineage, -1, 0);
        self.actors.pool(Level::Thread).end(thread.lineage[Level::Thread as usize], self.now);
        if let Some(process) = self.tasks.processes.get_mut(&thread.pid) {
            process.threads.remove(&tid);
        }
    }

    pub fn end_process(&mut self, pid: Pid) {
        self.end_image(pid, None);
        if let Some(process) = self.tasks.processes.remove(&pid) {
            self.actors
                .pool(Level::Process)
                .end(process.lineage[Level::Process as usize], self.now);
            self.store.counter(Counter::LiveTasks).memory.free(process.threads.allocation_size());
        }
    }

    /// The thread `caller` has made the process run another program, and is now its main thread.
    pub fn exec(&mut self, pid: Pid, caller: Tid, name: &str) {
        let main = pid.main_thread();
        let stays = caller == main && self.has_thread(main);
        self.end_image(pid, stays.then_some(main));
        let image = self.tasks.new_image();
        let Some(process) = self.tasks.processes.get_mut(&pid) else { return };
        (process.image, process.name) = (image, name.into());
        let handle = process.lineage[Level::Process as usize];
        self.actors.pool(Level::Process).relabel(handle, self.store.label(name, None));
        match self.tasks.threads.get_mut(&main) {
            Some(thread) if stays => {
                thread.image = image;
                self.rename_thread(main, name);
            }
            _ => self.start_thread(pid, main, None, name),
        }
    }

    fn end_image(&mut self, pid: Pid, survivor: Option<Tid>) {
        self.flush();
        let ended = self.threads_of(pid);
        let Some(process) = self.tasks.processes.get_mut(&pid) else { return };
        let owned = std::mem::take(&mut process.owned);
        self.store.counter(Counter::LiveTasks).memory.free(list_size(&owned));
        ended.into_iter().filter(|&tid| Some(tid) != survivor).for_each(|tid| self.end_thread(tid));
        for (kind, handle) in owned {
            match kind {
                Owned::Synch(kind) => self.objects.synch[kind as usize].end(handle, self.now),
                Owned::TableHandle => _ = self.tables.handles.remove(handle),
                Owned::Grant => _ = self.tables.grants.remove(handle),
            }
        }
    }

    pub(super) fn own(&mut self, pid: Pid, kind: Owned, handle: Handle) {
        let Some(Process { owned, .. }) = self.tasks.processes.get_mut(&pid) else { return };
        let mut before = list_size(owned);
        if owned.len() == owned.capacity() {
            owned.retain(|&(kind, handle)| match kind {
                Owned::Synch(kind) => self.store.synch[kind as usize].get(handle).is_some(),
                Owned::TableHandle => self.store.table_handles.get(handle).is_some(),
                Owned::Grant => self.store.grants.get(handle).is_some(),
            });
            // Room for as many again, so that the sweeps stay rare.
            owned.reserve_exact(owned.len().max(4));
        }
        owned.push((kind, handle));
        self.store.counter(Counter::LiveTasks).memory.resize(&mut before, list_size(owned));
    }

    /// The process has changed its user. It moves to the new account with all that it has done.
    pub fn set_account(&mut self, pid: Pid, account: Account) {
        self.flush();
        let Some(process) = self.tasks.processes.get_mut(&pid) else { return };
        let _move = Move::begin(&self.store);
        let (old, new) = (process.lineage, self.actors.account_lineage(&account));
        let relink = |lineage: &mut Lineage| {
            lineage[Level::Account as usize..].copy_from_slice(&new[Level::Account as usize..]);
        };
        relink(&mut process.lineage);
        let live = process.threads.len() as i64;
        self.actors.count_threads(&old, -live, -live);
        self.actors.count_threads(&process.lineage, live, live);

        let own = old[Level::Process as usize];
        self.actors.pool(Level::Process).update(own, |actor| {
            relink(&mut actor.lineage);
            actor.uid = account.uid;
        });
        let row = self.setup.actor(&account.user, &account.host);
        let (instrumented, history) = row.map_or((false, false), |row| (row.enabled, row.history));
        let threads = self.store.actors(Level::Thread);
        for (handle, actor) in threads.iter() {
            if actor.pid == pid && actor.lineage[Level::Process as usize] == own {
                threads.update(handle, |actor| relink(&mut actor.lineage));
            }
        }
        for tid in &process.threads {
            if let Some(thread) = self.tasks.threads.get_mut(tid) {
                relink(&mut thread.lineage);
                (thread.instrumented, thread.history) = (instrumented, history);
                threads.update(thread.lineage[Level::Thread as usize], |actor| {
                    (actor.instrumented, actor.history) = (instrumented.into(), history.into());
                });
            }
        }
        process.account = account;
    }

    pub(super) fn set_thread_flags(&mut self, id: ThreadId, instrumented: bool, history: bool) {
        let pool = self.actors.pool(Level::Thread);
        let tid = pool.find([id.0, 0]).and_then(|handle| {
            pool.update(handle, |actor| {
                (actor.instrumented, actor.history) = (instrumented.into(), history.into());
                actor.tid
            })
        });
        let thread = tid.and_then(|tid| self.tasks.threads.get_mut(&tid));
        if let Some(thread) = thread.filter(|thread| thread.id == id) {
            (thread.instrumented, thread.history) = (instrumented, history);
        }
    }
}

fn list_size(owned: &Vec<(Owned, Handle)>) -> usize {
    owned.capacity() * size_of::<(Owned, Handle)>()
}
