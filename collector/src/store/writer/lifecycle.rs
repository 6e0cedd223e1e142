//! The starts and ends of threads, processes and locks, and how the threads' time is spent. Pending
//! waits are flushed before each end.

use std::hash::Hash;

use collector_common::{Nanos, Pid, Tid};

use super::{Sample, Tasks, Writer};
use crate::{
    instrument::{Consumer, InstrumentId},
    store::{Account, CodeLocation, IoObject, Level, LockId, Party, TimeStat},
};

impl Writer {
    #[inline]
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    /// Whether the thread's waits are left out.
    pub fn is_muted(&self, tid: Tid) -> bool {
        self.tasks.threads.get(&tid).is_some_and(|thread| self.mutes(thread))
    }

    /// `program` is its path, if known.
    pub fn start_process(
        &mut self,
        pid: Pid,
        parent: Pid,
        account: Account,
        name: &str,
        program: Option<&str>,
    ) {
        self.end_process(pid);
        self.tasks.start_process(pid, parent, account, name, program);
    }

    /// Does nothing unless the process has been started.
    pub fn start_thread(&mut self, pid: Pid, tid: Tid, parent: Option<Tid>, name: &str) {
        self.end_thread(tid);
        self.tasks.start_thread(&self.settings, pid, tid, parent, name);
    }

    pub fn rename_thread(&mut self, tid: Tid, name: &str) {
        self.tasks.rename_thread(tid, name);
    }

    pub fn set_program(&mut self, pid: Pid, program: &str) {
        self.tasks.set_program(pid, Some(program));
    }

    /// The process has changed its user. It moves to the new account with all that it has done.
    pub fn set_account(&mut self, pid: Pid, account: Account) {
        self.flush();
        self.tasks.set_account(&self.settings, pid, account);
    }

    /// Adds what a thread's times have changed by in `period`. The store may not know the thread.
    pub fn record_times(&mut self, pid: Pid, tid: Tid, times: &TimeStat, period: (Nanos, Nanos)) {
        let thread = self.tasks.threads.get(&tid).filter(|it| it.pid == pid).copied();
        if self.settings.is_active(Consumer::Global) && !thread.is_some_and(|it| self.mutes(&it)) {
            let by_actor = self.settings.is_active(Consumer::Thread);
            self.tasks.add_times(pid, thread.as_ref(), by_actor, times, period);
            let record = || {
                let (threads, own) =
                    (self.store.actors(Level::Thread), thread?.lineage[Level::Thread as usize]);
                threads.get(own).zip(threads.label(own))
            };
            self.journal.add_times(&self.tasks, pid, record, times);
        }
    }

    pub fn record_sample<L: CodeLocation + 'static>(
        &mut self,
        tid: Tid,
        sample: Sample<impl Hash, impl FnOnce() -> (L, usize)>,
    ) {
        if let Some(thread) = self.observer(tid) {
            let own = thread.lineage[Level::Thread as usize];
            let key = self.cpu.add_sample(sample, self.store.actors(Level::Thread).label(own));
            if let Some(detail) = &mut self.journal.detail {
                detail.samples.extend(self.cpu.samples.label(key));
            }
        }
    }

    /// `None` unless the thread's waits count.
    pub fn waiter(&self, tid: Tid) -> Option<Party> {
        self.observer(tid).map(|thread| Party::Thread(thread.id, thread.pid))
    }

    /// `contender` had a CPU for `time` while threads of `waiter` were in the run queue.
    pub fn record_contention(&mut self, waiter: Pid, contender: Pid, name: &str, time: Nanos) {
        if self.settings.is_active(Consumer::Global) {
            let more = self.cpu.add_contention(
                waiter,
                contender,
                name,
                self.tasks.is_recent_process(contender),
                time,
            );
            if let Some(detail) = &mut self.journal.detail {
                detail.contenders.push((more, self.store.label(name, None)));
            }
        }
    }

    pub fn end_thread(&mut self, tid: Tid) {
        if self.tasks.has_thread(tid) {
            self.flush();
            self.tasks.end_thread(tid);
        }
    }

    pub fn end_process(&mut self, pid: Pid) {
        self.end_image(pid, None);
        self.tasks.end_process(pid);
    }

    /// The thread `caller` has made the process run another program, and is now its main thread.
    pub fn exec(&mut self, pid: Pid, caller: Tid, name: &str) {
        self.end_image(pid, Some(caller).filter(|&tid| tid == pid.main_thread()));
        self.tasks.exec(&self.settings, pid, name);
    }

    fn end_image(&mut self, pid: Pid, survivor: Option<Tid>) {
        self.flush();
        for tid in self.tasks.threads_of(pid).into_iter().filter(|&tid| Some(tid) != survivor) {
            self.tasks.end_thread(tid);
        }
        self.objects.end_locks_of(pid);
        self.tables.close_all_of(pid);
    }

    /// The lock has been destroyed, so the next one at its address is another instance.
    pub fn destroy(&mut self, tid: Tid, lock: LockId) {
        self.flush();
        if let Some(thread) = self.tasks.threads.get(&tid) {
            self.objects.destroy_lock(thread, lock);
        }
    }

    /// The thread that last locked the file in that process, if it was seen to and still lives.
    pub fn grantee(&self, file: &IoObject, pid: Pid, instrument: InstrumentId) -> Option<Tid> {
        let id = self.tables.grantee(file, self.tasks.process_number(pid), instrument)?;
        self.tasks.threads_of(pid).into_iter().find(|&tid| self.tasks.thread_id(tid) == Some(id))
    }

    /// The process has unlocked a file that it locked under `instrument`.
    pub fn release(&mut self, file: &IoObject, pid: Pid, instrument: InstrumentId) {
        self.tables.release(file, self.tasks.process_number(pid), instrument);
    }
}
