//! Starts to trace the processes that the user has chosen.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use collector_common::{self as wire, ListedThread, Nanos, Pid};
use hashbrown::HashSet;

use super::lifecycle::Tracker;
use crate::{
    component::{Discovery, TaskChange},
    process::{Cgroup, Procfs},
};

pub enum Scope {
    /// With the children that they start.
    Pids(Vec<Pid>),
    /// With all their descendants.
    Trees(Vec<Pid>),
    Cgroup(Cgroup),
    /// Every process but the agent.
    All,
}

impl Scope {
    pub(crate) fn members(&self, proc: &dyn Procfs) -> Vec<Pid> {
        match self {
            Self::Pids(pids) => pids.clone(),
            Self::Trees(roots) => [roots.clone(), proc.descendants(roots)].concat(),
            Self::Cgroup(cgroup) => cgroup.processes(),
            Self::All => proc.processes(),
        }
    }
}

impl Tracker<'_> {
    /// Returns the scope's processes.
    pub fn attach(&mut self, scope: &Scope) -> Result<Vec<Pid>> {
        // First the probes, then /proc, so that no process falls between them.
        match scope {
            Scope::Pids(pids) => {
                let children = self.cx.proc.descendants(pids).len();
                self.cx.store.children_left_out.store(children as u64, Relaxed);
                self.registry.roots.extend(pids);
            }
            Scope::Trees(roots) => self.registry.roots.extend(roots),
            Scope::Cgroup(cgroup) => {
                self.cx
                    .change_control(|it| (it.scope, it.cgroup) = (wire::Scope::CGROUP, cgroup.id));
                self.registry.cgroup = Some(cgroup.clone());
            }
            Scope::All => self.cx.change_control(|it| it.scope = wire::Scope::MACHINE),
        }
        let mut pids = scope.members(&*self.cx.proc);
        pids.retain(|&pid| pid != self.cx.control().agent);
        pids.iter().for_each(|&pid| self.cx.kernel.set_traced(pid, true));
        let remaining: HashSet<_> = scope.members(&*self.cx.proc).into_iter().collect();
        if matches!(scope, Scope::Trees(_)) {
            // These were forked before their parents were traced.
            let is_missed = |&&pid: &&Pid| !self.cx.kernel.is_traced(pid);
            let missed: Vec<_> = remaining.iter().filter(is_missed).copied().collect();
            missed.iter().for_each(|&pid| self.cx.kernel.set_traced(pid, true));
            pids.extend(missed);
        }
        for &pid in &pids {
            match self.cx.proc.ensure_traceable(pid) {
                Ok(()) if remaining.contains(&pid) => {
                    if !self.registry.processes.contains_key(&pid) {
                        self.adopt_process(pid, Discovery::Attached);
                    }
                    self.adopt_running(pid);
                }
                checked => {
                    self.cx.kernel.set_traced(pid, false);
                    if self.registry.roots.contains(&pid) {
                        checked?;
                    }
                }
            }
        }
        let (threads, newest) = self.list_threads();
        self.registry.newest_at_attach = newest;
        threads.into_iter().for_each(|it| self.identify(it.pid, it.tid, it.identity, it.user_ids));
        Ok(pids)
    }

    /// Starts to count the time of every traced thread. Returns those threads, and the start time
    /// of the newest on the machine.
    pub fn list_threads(&mut self) -> (Vec<ListedThread>, Nanos) {
        self.registry.needs_listing = false;
        let mut threads = self.cx.kernel.list_threads();
        let newest = threads.iter().map(|it| it.identity.thread_birth).max().unwrap_or_default();
        threads.retain(|it| self.has_thread(it.tid));
        for &thread in &threads {
            self.tell(TaskChange::ThreadFound { tid: thread.tid, listed: Some(thread) });
        }
        (threads, newest)
    }

    /// Traces a child of the agent's from its next `exec` on.
    pub fn await_exec(&mut self, pid: Pid) {
        self.cx.change_control(|control| control.awaited = pid);
        self.adopt_process(pid, Discovery::Attached);
    }

    /// Takes on a process whose threads may be in waits that the probes did not see begin.
    pub(super) fn adopt_running(&mut self, pid: Pid) {
        for tid in self.cx.proc.live_threads(pid) {
            self.adopt(pid, tid);
            self.ensure_counted(tid);
            self.tell(TaskChange::ThreadFound { tid, listed: None });
        }
    }
}
