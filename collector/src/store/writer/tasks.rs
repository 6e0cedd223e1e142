//! The live threads and processes, by the ids that the kernel gives them.

use std::sync::Arc;

use collector_common::{Address, Nanos, Pid, Tid};
use hashbrown::{HashMap, HashSet};

use super::{actors::Actors, threads::ThreadMap, times::Times};
use crate::{
    instrument::{InstrumentId, Setup, Tier},
    store::{
        Account, Actor, Counter, EventId, Head, Label, Level, Store, ThreadId, TimeStat,
        actors::Lineage, pool::Key, shared::Move,
    },
};

/// Our own number for a process, never reused.
#[derive(Clone, Copy, Default)]
pub(super) struct ProcessNumber(pub u64);

#[derive(Clone, Copy)]
pub(super) struct Thread {
    pub id: ThreadId,
    pub pid: Pid,
    pub process: ProcessNumber,
    pub lineage: Lineage,
    pub image: Image,
    pub last_event: EventId,
    /// Where the next event goes in each of its histories.
    pub history_index: [usize; Tier::ALL.len()],
    pub instrumented: bool,
    pub history: bool,
}

impl Thread {
    /// Freed memory may come back as a lock of another instrument.
    #[inline]
    pub fn lock_key(&self, instrument: InstrumentId, address: Address) -> Key {
        // Enough for every instrument that the variables allow.
        const INSTRUMENT_BITS: u32 = 20;
        [self.image.0 << INSTRUMENT_BITS | u64::from(instrument.0), address.0]
    }
}

/// One program in one process: the space in which an address means one object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Image(pub u64);

struct Process {
    number: ProcessNumber,
    lineage: Lineage,
    image: Image,
    name: Arc<str>,
    program: Option<Arc<Label>>,
    account: Account,
    threads: HashSet<Tid>,
}

const RECENT: usize = 256;

/// The threads that ended last, indexed by the low bits of their ids.
struct Recent([(Tid, ThreadId); RECENT]);

impl Default for Recent {
    fn default() -> Self {
        Self([Default::default(); _])
    }
}

pub struct Tasks {
    store: Arc<Store>,
    pub(super) actors: Actors,
    pub(super) times: Times,
    pub(super) threads: ThreadMap<Thread>,
    processes: HashMap<Pid, Process>,
    ended: Recent,
    last_thread: u64,
    last_image: u64,
    last_process: u64,
    processes_metered: usize,
    threads_metered: usize,
}

impl Tasks {
    pub(super) fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            actors: Actors::new(store),
            times: Times::new(store),
            threads: ThreadMap::new(),
            processes: HashMap::new(),
            ended: Recent::default(),
            last_thread: 0,
            last_image: 0,
            last_process: 0,
            processes_metered: 0,
            threads_metered: 0,
        }
    }

    fn new_image(&mut self) -> Image {
        self.last_image += 1;
        Image(self.last_image)
    }

    pub(super) fn process_number(&self, pid: Pid) -> ProcessNumber {
        self.processes.get(&pid).map(|process| process.number).unwrap_or_default()
    }

    #[inline]
    pub fn has_thread(&self, tid: Tid) -> bool {
        self.threads.all.contains_key(&tid)
    }

    pub fn thread_id(&self, tid: Tid) -> Option<ThreadId> {
        self.threads.get(&tid).map(|thread| thread.id)
    }

    /// Also of a thread that has just ended, as one that woke another may have.
    pub fn recent_thread_id(&self, tid: Tid) -> Option<ThreadId> {
        let ended = self.ended.0[tid.0 as usize % RECENT];
        self.thread_id(tid).or((ended.0 == tid && tid != Tid(0)).then_some(ended.1))
    }

    pub fn thread_count(&self) -> usize {
        self.threads.all.len()
    }

    pub fn live_threads(&self) -> Vec<(Pid, Tid)> {
        self.threads.all.iter().map(|(&tid, thread)| (thread.pid, tid)).collect()
    }

    /// In the order of their ids.
    pub fn threads_of(&self, pid: Pid) -> Vec<Tid> {
        let process = self.processes.get(&pid);
        let mut threads: Vec<_> = process.iter().flat_map(|it| &it.threads).copied().collect();
        threads.sort_unstable();
        threads
    }

    /// Whether it is a target, or was one of the last to end.
    pub(super) fn is_recent_process(&self, pid: Pid) -> bool {
        self.processes.contains_key(&pid) || self.recent_thread_id(pid.main_thread()).is_some()
    }

    pub fn process_of(&self, tid: Tid) -> Option<Pid> {
        Some(self.threads.get(&tid)?.pid)
    }

    /// Its name and its program.
    pub(super) fn names_of(&self, pid: Pid) -> Option<(Arc<str>, Option<Arc<Label>>)> {
        self.processes.get(&pid).map(|it| (Arc::clone(&it.name), it.program.clone()))
    }

    pub fn program(&self, pid: Pid) -> Option<Box<str>> {
        Some(self.processes.get(&pid)?.program.as_ref()?.name.clone())
    }

    /// `None` if it is not known.
    pub(super) fn set_program(&mut self, pid: Pid, program: Option<&str>) {
        let Some(process) = self.processes.get_mut(&pid) else { return };
        let (own, label) =
            (process.lineage[Level::Process as usize], self.store.label(&process.name, program));
        self.actors.pool(Level::Process).relabel(own, label);
        let new = program.map(|path| self.store.label(path, None));
        self.times.replace_program(process.program.as_ref(), new.as_ref());
        process.program = new;
    }

    /// `thread` is `None` if the ring lost both its start and its end.
    pub(super) fn add_times(
        &mut self,
        pid: Pid,
        thread: Option<&Thread>,
        by_actor: bool,
        times: &TimeStat,
        period: (Nanos, Nanos),
    ) {
        let process = self.processes.get(&pid);
        self.times.add(process.and_then(|it| it.program.as_ref()), times, period);
        let lineage = thread.map(|it| it.lineage).or(process.map(|it| it.lineage));
        if let Some(lineage) = lineage.filter(|_| by_actor) {
            for level in [Level::Thread, Level::Process] {
                self.actors.pool(level).update(lineage[level as usize], |it| it.times.add(times));
            }
        }
    }

    pub fn account(&self, pid: Pid) -> Option<&Account> {
        self.processes.get(&pid).map(|process| &process.account)
    }

    pub(super) fn start_process(
        &mut self,
        pid: Pid,
        parent_pid: Pid,
        account: Account,
        name: &str,
        program: Option<&str>,
    ) {
        self.last_process += 1;
        let number = self.last_process;
        let mut actor = Actor::new(
            Head::new([number, 0], self.store.now()),
            self.actors.account_lineage(&account),
        );
        (actor.pid, actor.parent_pid, actor.uid) = (pid, parent_pid, account.uid);
        let program_label = program.map(|path| self.store.label(path, None));
        self.times.replace_program(None, program_label.as_ref());
        let process = Process {
            program: program_label,
            number: ProcessNumber(number),
            lineage: self.actors.insert(Level::Process, actor, self.store.label(name, program)),
            image: self.new_image(),
            name: name.into(),
            account,
            threads: HashSet::new(),
        };
        self.processes.insert(pid, process);
        let bytes = self.processes.allocation_size();
        self.store.counter(Counter::LiveTasks).memory.resize(&mut self.processes_metered, bytes);
    }

    pub(super) fn start_thread(
        &mut self,
        setup: &Setup,
        pid: Pid,
        tid: Tid,
        parent: Option<Tid>,
        name: &str,
    ) {
        let parent_thread = parent.and_then(|tid| self.thread_id(tid)).unwrap_or_default();
        let Some(process) = self.processes.get_mut(&pid) else { return };
        self.last_thread += 1;
        let id = ThreadId(self.last_thread);
        let row = setup.actor(&process.account.user, &process.account.host);
        let (instrumented, history) = row.map_or((false, false), |row| (row.enabled, row.history));

        let mut actor = Actor::new(Head::new([id.0, 0], self.store.now()), process.lineage);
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
            process: process.number,
            lineage,
            image: process.image,
            last_event: EventId(0),
            history_index: [0; _],
            instrumented,
            history,
        };
        self.threads.all.insert(tid, thread);
        memory.resize(&mut self.threads_metered, self.threads.bytes());
    }

    pub(super) fn rename_thread(&mut self, tid: Tid, name: &str) {
        if let Some(thread) = self.threads.get(&tid)
            && let Some(process) = self.processes.get(&thread.pid)
        {
            let label = self.store.label(name, Some(&process.name));
            self.actors.pool(Level::Thread).relabel(thread.lineage[Level::Thread as usize], label);
        }
    }

    pub(super) fn end_thread(&mut self, tid: Tid) {
        let Some(thread) = self.threads.all.swap_remove(&tid) else { return };
        self.ended.0[tid.0 as usize % RECENT] = (tid, thread.id);
        self.actors.count_threads(&thread.lineage, -1, 0);
        self.actors
            .pool(Level::Thread)
            .end(thread.lineage[Level::Thread as usize], self.store.now());
        if let Some(process) = self.processes.get_mut(&thread.pid) {
            process.threads.remove(&tid);
        }
    }

    /// Call once its threads have ended.
    pub(super) fn end_process(&mut self, pid: Pid) {
        if let Some(process) = self.processes.remove(&pid) {
            self.actors
                .pool(Level::Process)
                .end(process.lineage[Level::Process as usize], self.store.now());
            self.store.counter(Counter::LiveTasks).memory.free(process.threads.allocation_size());
        }
    }

    /// Call once its threads have ended, but for a main thread that called `exec` itself.
    pub(super) fn exec(&mut self, setup: &Setup, pid: Pid, name: &str) {
        let main = pid.main_thread();
        let image = self.new_image();
        let Some(process) = self.processes.get_mut(&pid) else { return };
        (process.image, process.name) = (image, name.into());
        self.set_program(pid, None);
        match self.threads.get_mut(&main) {
            Some(thread) => {
                thread.image = image;
                self.rename_thread(main, name);
            }
            None => self.start_thread(setup, pid, main, None, name),
        }
    }

    pub(super) fn set_account(&mut self, setup: &Setup, pid: Pid, account: Account) {
        let Some(process) = self.processes.get_mut(&pid) else { return };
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
        let row = setup.actor(&account.user, &account.host);
        let (instrumented, history) = row.map_or((false, false), |row| (row.enabled, row.history));
        let threads = self.store.actors(Level::Thread);
        for (handle, actor) in threads.iter() {
            if actor.pid == pid && actor.lineage[Level::Process as usize] == own {
                threads.update(handle, |actor| relink(&mut actor.lineage));
            }
        }
        for tid in &process.threads {
            if let Some(thread) = self.threads.get_mut(tid) {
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
        let thread = tid.and_then(|tid| self.threads.get_mut(&tid));
        if let Some(thread) = thread.filter(|thread| thread.id == id) {
            (thread.instrumented, thread.history) = (instrumented, history);
        }
    }
}
