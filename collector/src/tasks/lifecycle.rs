//! Follows the forks, execs and exits that the probes report.

use std::sync::Arc;

use collector_common::{Identity, Pid, Tid, Uid, UserIds};

use super::registry::Registry;
use crate::{
    component::{Context, Discovery, TaskChange, TaskListener},
    event::{TaskEvent, TaskEventKind},
    store::Account,
};

/// Stands for the cgroup of a process that was gone before it could be read.
const UNKNOWN_HOST: &str = "";

/// Changes the registry, and keeps the store and the listener in step with it.
pub struct Tracker<'a> {
    pub registry: &'a mut Registry,
    pub cx: &'a mut Context,
    pub listener: &'a mut dyn TaskListener,
}

impl Tracker<'_> {
    pub(super) fn tell(&mut self, change: TaskChange) {
        self.listener.on_task_change(self.cx, change);
    }

    pub(super) fn has_thread(&self, tid: Tid) -> bool {
        self.cx.writer.tasks().has_thread(tid)
    }

    pub(super) fn threads_of(&self, pid: Pid) -> Vec<Tid> {
        self.cx.writer.tasks().threads_of(pid)
    }

    pub fn take(&mut self, event: &TaskEvent) {
        let TaskEvent { pid, tid, identity, .. } = *event;
        let is_known_thread =
            self.registry.births.get(&tid).is_none_or(|&it| it == identity.thread_birth);
        match event.kind {
            TaskEventKind::Register => self.register(event),
            TaskEventKind::Fork { parent_pid, parent_tid } => {
                self.fork(event, parent_pid, parent_tid)
            }
            TaskEventKind::Join => {
                self.register(event);
                if self.cx.proc.was_born_at(pid, identity.process_birth) {
                    self.adopt_running(pid);
                }
            }
            TaskEventKind::Rename if is_known_thread => {
                self.cx.writer.rename_thread(tid, &event.name);
                self.tell(TaskChange::ThreadRenamed { pid, tid });
            }
            TaskEventKind::SetUid if is_known_thread => self.follow_user(pid, event.uid),
            TaskEventKind::Rename | TaskEventKind::SetUid => {}
            TaskEventKind::Exec { caller } => {
                self.end_predecessors(event);
                if !self.registry.processes.contains_key(&pid) {
                    self.adopt_reported(event);
                }
                for other in self.threads_of(pid).into_iter().filter(|&it| it != pid.main_thread())
                {
                    self.cx.kernel.remove_slot(other);
                }
                self.exec(pid, event.uid, caller, &event.name);
                self.identify(pid, tid, identity, event.user_ids);
            }
            TaskEventKind::Leave => {
                let threads = self.threads_of(pid);
                self.end_process(pid);
                // Their slots would go on showing their last waits. If the process is back already,
                // its count begins anew.
                threads.into_iter().for_each(|tid| self.cx.kernel.remove_slot(tid));
            }
            TaskEventKind::ProcessExit => self.end_process(pid),
            TaskEventKind::ThreadExit { group_exit } => {
                self.end_thread(tid);
                if !group_exit {
                    self.tell(TaskChange::ThreadLeft { pid, tid });
                }
            }
        }
    }

    /// Starts to follow a thread whose start was not seen.
    #[cold]
    pub fn adopt(&mut self, pid: Pid, tid: Tid) {
        if !self.registry.processes.contains_key(&pid) {
            self.adopt_process(pid, Discovery::Found);
        }
        if !self.has_thread(tid) {
            let name = self.cx.proc.thread_name(pid, tid).unwrap_or_default();
            self.start_thread(pid, tid, None, &name);
        }
    }

    /// A thread that the probes did not see start is counted only once it has been listed.
    pub(super) fn ensure_counted(&mut self, tid: Tid) {
        self.registry.needs_listing = self.registry.needs_listing
            || !self.cx.kernel.slot(tid).is_some_and(|slot| self.cx.is_counted(&slot));
    }

    pub(super) fn adopt_process(&mut self, pid: Pid, how: Discovery) {
        let proc = &self.cx.proc;
        let (host, status) =
            (proc.cgroup(pid).map_or(UNKNOWN_HOST.into(), Arc::from), proc.status(pid));
        let account = match status {
            Some(status) => self.registry.account(status.uid, host),
            None => Account { uid: Account::UNKNOWN_UID, user: "".into(), host },
        };
        let parent = status.map_or(Pid(0), |status| status.parent);
        let name = proc.thread_name(pid, pid.main_thread()).unwrap_or_default();
        self.cx.writer.start_process(pid, parent, account, &name, proc.program(pid).as_deref());
        self.add_process(pid, parent, how);
    }

    /// Starts to follow a process that the probes have told of. By now its pid may be another's.
    pub(super) fn adopt_reported(&mut self, event: &TaskEvent) {
        if self.cx.proc.was_born_at(event.pid, event.identity.process_birth) {
            return self.adopt_process(event.pid, Discovery::Found);
        }
        let account = self.registry.account(event.uid, UNKNOWN_HOST.into());
        self.cx.writer.start_process(event.pid, Pid(0), account, &event.name, None);
        self.add_process(event.pid, Pid(0), Discovery::Gone);
    }

    fn add_process(&mut self, pid: Pid, parent: Pid, how: Discovery) {
        self.registry.processes.insert(pid, None);
        self.tell(TaskChange::ProcessStarted { pid, parent, how });
    }

    pub(super) fn start_thread(&mut self, pid: Pid, tid: Tid, parent: Option<Tid>, name: &str) {
        self.cx.writer.start_thread(pid, tid, parent, name);
        if self.cx.writer.is_muted(tid) {
            self.cx.kernel.set_muted(tid, true);
        }
    }

    pub(super) fn identify(&mut self, pid: Pid, tid: Tid, identity: Identity, ids: UserIds) {
        if let Some(known) = self.registry.processes.get_mut(&pid) {
            *known = Some(identity);
            self.registry.births.insert(tid, identity.thread_birth);
            self.tell(TaskChange::ThreadIdentified { pid, tid, ids });
        }
    }

    fn fork(&mut self, event: &TaskEvent, parent_pid: Pid, parent_tid: Tid) {
        let TaskEvent { pid, tid, .. } = *event;
        self.end_predecessors(event);
        // It may have been found under /proc already.
        if !self.has_thread(tid) {
            self.adopt(parent_pid, parent_tid);
            if pid != parent_pid {
                self.start_child(event, parent_pid);
            }
            self.start_thread(pid, tid, Some(parent_tid), &event.name);
        }
        self.identify(pid, tid, event.identity, event.user_ids);
    }

    fn start_child(&mut self, event: &TaskEvent, parent: Pid) {
        let tasks = self.cx.writer.tasks();
        let inherited = tasks.account(parent).map(|it| Arc::clone(&it.host));
        let host = self.cx.proc.cgroup(event.pid).map(Arc::from).or(inherited);
        let account = self.registry.account(event.uid, host.unwrap_or(UNKNOWN_HOST.into()));
        let program = tasks.program(parent);
        self.cx.writer.start_process(event.pid, parent, account, &event.name, program.as_deref());
        self.add_process(event.pid, parent, Discovery::Forked);
    }

    /// `caller` is the id that the calling thread had, if that is known.
    pub(super) fn exec(&mut self, pid: Pid, uid: Uid, caller: Option<Tid>, name: &str) {
        let main = pid.main_thread();
        if self.cx.control().awaited == pid {
            // So that no later owner of the pid is taken for it.
            self.cx.change_control(|control| control.awaited = Pid(0));
        }
        self.threads_of(pid).into_iter().for_each(|tid| self.end_work_of(tid, tid == main));
        self.tell(TaskChange::Exec { pid, by_main_thread: caller == Some(main) });
        if let Some(identity) = self.registry.processes.get_mut(&pid) {
            *identity = None;
        }
        self.follow_user(pid, uid);
        self.cx.writer.exec(pid, caller.unwrap_or_default(), name);
        self.cx.kernel.set_muted(main, self.cx.writer.is_muted(main));
    }

    /// A process keeps its account until it changes its user, or runs a program in another cgroup.
    pub(super) fn follow_user(&mut self, pid: Pid, uid: Uid) {
        let Some(old) = self.cx.writer.tasks().account(pid).cloned() else { return };
        let host = self.cx.proc.cgroup(pid).map_or_else(|| Arc::clone(&old.host), Arc::from);
        let new = self.registry.account(uid, host);
        if new != old {
            self.cx.writer.set_account(pid, new);
            for tid in self.threads_of(pid) {
                self.cx.kernel.set_muted(tid, self.cx.writer.is_muted(tid));
            }
        }
    }

    fn end_work_of(&mut self, tid: Tid, runs_on: bool) {
        self.tell(TaskChange::ThreadEnding { tid, runs_on });
        self.registry.births.remove(&tid);
    }

    pub(super) fn end_thread(&mut self, tid: Tid) {
        self.end_work_of(tid, false);
        // We may have muted it after it had gone.
        if self.cx.writer.is_muted(tid) {
            self.cx.kernel.set_muted(tid, false);
        }
        self.cx.writer.end_thread(tid);
    }

    pub(super) fn end_process(&mut self, pid: Pid) {
        self.threads_of(pid).into_iter().for_each(|tid| self.end_thread(tid));
        self.tell(TaskChange::ProcessEnding { pid });
        self.cx.writer.end_process(pid);
        self.registry.processes.remove(&pid);
        self.tell(TaskChange::ProcessEnded { pid });
        if self.registry.roots.remove(&pid) && self.registry.roots.is_empty() {
            (self.registry.on_end)();
        }
    }
}
