//! Makes up for the lifecycle records that the ring has lost, or whose probes the kernel skipped.

use collector_common::{Identity, ListedThread, Pid, Scope};
use hashbrown::HashSet;

use super::lifecycle::Tracker;
use crate::{
    component::TaskChange,
    event::{TaskEvent, TaskEventKind},
};

impl Tracker<'_> {
    /// Ends whatever had the task's ids before it.
    pub(super) fn end_predecessors(&mut self, event: &TaskEvent) {
        let TaskEvent { pid, tid, identity, .. } = *event;
        if self.registry.identity(pid).is_some_and(|it| it.process_birth != identity.process_birth)
        {
            self.end_process(pid);
        }
        if self.registry.births.get(&tid).is_some_and(|&it| it != identity.thread_birth) {
            self.end_thread(tid);
        }
    }

    /// A thread's registration changes something only if records were lost.
    pub(super) fn register(&mut self, event: &TaskEvent) {
        let TaskEvent { pid, tid, identity, .. } = *event;
        self.end_predecessors(event);
        match self.registry.processes.get(&pid) {
            None => self.adopt_reported(event),
            Some(Some(known)) if known.exec_id < identity.exec_id => {
                let name = self.cx.proc.thread_name(pid, pid.main_thread());
                self.exec(pid, event.uid, None, name.as_ref().unwrap_or(&event.name));
                self.tell(TaskChange::Resync { pid });
                if let Some(program) = self.cx.proc.program(pid) {
                    self.cx.writer.set_program(pid, &program);
                }
            }
            Some(_) => {}
        }
        if !self.has_thread(tid) {
            self.start_thread(pid, tid, None, &event.name);
        }
        self.identify(pid, tid, identity, event.user_ids);
    }

    /// As [`Tracker::resync`], after records were lost.
    pub fn reconcile(&mut self) {
        self.tell(TaskChange::RecordsLost);
        self.resync();
    }

    /// Brings the registry in line with `/proc` and the probes' set of targets. Call with nothing
    /// older left in the ring.
    pub fn resync(&mut self) {
        for pid in self.registry.pids() {
            let is_traced = self.cx.kernel.is_traced(pid);
            if self.cx.control().awaited == pid && !is_traced {
                continue;
            }
            let birth = self.registry.identity(pid).map(|it| it.process_birth);
            let is_replaced = birth.is_some_and(|birth| !self.cx.proc.was_born_at(pid, birth));
            if is_replaced || !is_traced || self.cx.proc.has_ended(pid) {
                self.registry.pending_reap.push((pid, birth));
                continue;
            }
            let alive: HashSet<_> = self.cx.proc.live_threads(pid).into_iter().collect();
            for tid in self.threads_of(pid).into_iter().filter(|tid| !alive.contains(tid)) {
                self.end_thread(tid);
            }
            self.tell(TaskChange::Resync { pid });
            if let Some(status) = self.cx.proc.status(pid) {
                self.follow_user(pid, status.uid);
            }
        }
        for pid in self.cx.kernel.traced() {
            if self.registry.pending_reap.iter().all(|&(pending, _)| pending != pid) {
                for tid in self.cx.proc.live_threads(pid) {
                    self.adopt(pid, tid);
                    self.ensure_counted(tid);
                    if let Some(name) = self.cx.proc.thread_name(pid, tid) {
                        self.cx.writer.rename_thread(tid, &name);
                    }
                }
            }
        }
    }

    /// Ends the processes that [`Tracker::resync`] found gone. Call once their last waits are in.
    pub fn reap(&mut self) {
        for (pid, birth) in std::mem::take(&mut self.registry.pending_reap) {
            let known = self.registry.processes.get(&pid);
            if known.is_some_and(|it| it.map(|it| it.process_birth) == birth) {
                self.end_process(pid);
            }
        }
    }

    /// Does what the skipped programs on fork, exec and exit would have done in the kernel's maps.
    pub fn recover_skipped(&mut self) {
        let mut threads = self.cx.kernel.list_threads();
        // A parent comes before its children.
        threads.sort_by_key(|it| it.identity.thread_birth);
        self.recover_awaited_exec(&threads);
        self.recover_forks(&threads);
        let alive: HashSet<_> = threads.iter().map(|it| it.tid).collect();
        for (_, tid) in self.cx.writer.tasks().live_threads() {
            if !alive.is_empty() && !alive.contains(&tid) {
                self.cx.kernel.remove_slot(tid);
            }
        }
    }

    /// A child has its parent's `exec_id` until it runs a program of its own.
    fn recover_awaited_exec(&mut self, threads: &[ListedThread]) -> Option<()> {
        let main_thread = |pid: Pid| threads.iter().find(|it| it.tid == pid.main_thread());
        let awaited = Some(self.cx.control().awaited).filter(|&pid| pid != Pid(0))?;
        let (child, agent) = (main_thread(awaited)?, main_thread(self.cx.control().agent)?);
        if child.identity.exec_id != agent.identity.exec_id && !self.cx.kernel.is_traced(child.pid)
        {
            self.cx.kernel.set_traced(child.pid, true);
            let before = Identity { exec_id: agent.identity.exec_id, ..child.identity };
            self.identify(child.pid, child.tid, before, child.user_ids);
        }
        Some(())
    }

    /// Traces the scope's new processes, and registers each thread whose program has changed.
    fn recover_forks(&mut self, threads: &[ListedThread]) {
        let members = self.registry.cgroup.as_ref().map(|it| it.processes()).unwrap_or_default();
        for &ListedThread { pid, tid, identity, user_ids, .. } in threads {
            let (kernel, proc) = (&self.cx.kernel, &self.cx.proc);
            let is_in_scope = || match self.cx.control().scope {
                Scope::CGROUP => members.contains(&pid),
                Scope::MACHINE => true,
                _ => proc.status(pid).is_some_and(|it| kernel.is_traced(it.parent)),
            };
            let is_new = identity.process_birth > self.registry.newest_at_attach;
            if is_new
                && !kernel.is_traced(pid)
                && is_in_scope()
                && proc.ensure_traceable(pid).is_ok()
            {
                kernel.set_traced(pid, true);
                self.adopt_running(pid);
            }
            if self.cx.kernel.is_traced(pid)
                && self.has_thread(tid)
                && self.registry.identity(pid).is_none_or(|it| it.exec_id < identity.exec_id)
                && let Some(status) = self.cx.proc.status(pid)
            {
                let (kind, uid, name) = (TaskEventKind::Register, status.uid, String::new());
                self.register(&TaskEvent { kind, pid, tid, uid, identity, user_ids, name });
            }
        }
    }
}
