//! Follows the targets' processes, threads and mappings.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt as _, sync::Arc};

use anyhow::Result;
use collector_common::{
    Address, Flags, Kind, Loss, Path, Pid, Registers, TargetState, Task, Tid, Uid,
};
use hashbrown::{HashMap, HashSet};
use nix::unistd::User;

use super::{
    blockers::Numbering,
    collector::Collector,
    names,
    uprobes::{self, Reply},
};
use crate::{
    instrument::{InstrumentId, SynchKind},
    process::{AddressSpace, Module, Modules, proc},
    store::{Account, Counter, Store},
    text,
};

#[derive(Default)]
pub struct Target {
    pub space: AddressSpace,
    /// The instruments of the locks in its static data.
    pub instruments: HashMap<(Address, SynchKind), InstrumentId>,
    pub numbering: Numbering,
}

pub struct Targets {
    pub live: HashMap<Pid, Target>,
    modules: Modules,
    users: HashMap<Uid, Arc<str>>,
    /// Read ahead for a command that is yet to map them.
    expected: Vec<Arc<Module>>,
    /// Those that the user named.
    roots: HashSet<Pid>,
    on_end: Box<dyn Fn() + Send>,
}

impl Targets {
    pub fn new(store: &Store, on_end: Box<dyn Fn() + Send>) -> Self {
        Self {
            live: HashMap::new(),
            modules: Modules::new(Arc::clone(&store.counter(Counter::Symbols).memory)),
            users: HashMap::new(),
            expected: Vec::new(),
            roots: HashSet::new(),
            on_end,
        }
    }

    pub fn pids(&self) -> Vec<Pid> {
        self.live.keys().copied().collect()
    }

    fn account(&mut self, uid: Uid, host: Arc<str>) -> Account {
        let user = self.users.entry(uid).or_insert_with(|| {
            let entry = User::from_uid(uid.0.into()).ok().flatten();
            entry.map_or_else(|| uid.to_string(), |user| user.name).into()
        });
        Account { uid, user: Arc::clone(user), host }
    }

    fn open(&mut self, pid: Pid, mapping: &proc::Mapping) -> Arc<Module> {
        let path = text::from_bytes(&mapping.path);
        self.modules.open(pid, &path, Some(mapping.inode), &mapping.candidates(pid))
    }

    fn open_by_name(&mut self, pid: Pid, path: &[u8]) -> Arc<Module> {
        self.modules.open(pid, &text::from_bytes(path), None, &proc::by_name(pid, path))
    }

    fn read_mappings(&mut self, pid: Pid) -> Target {
        let mut target = Target::default();
        for mapping in proc::code_mappings(pid) {
            target.space.map(self.open(pid, &mapping), mapping.code, mapping.offset);
        }
        target
    }
}

/// Stands for the cgroup of a process that was gone before it could be asked.
const UNKNOWN_HOST: &str = "";

impl Collector {
    pub fn attach(&mut self, pids: &[Pid]) -> Result<Reply> {
        // Symbols are read while no wait can yet be held up by it.
        let early: Vec<_> = pids.iter().map(|&pid| self.targets.read_mappings(pid)).collect();
        early.iter().flat_map(|target| target.space.modules()).for_each(|it| it.preload());
        pids.iter().try_for_each(|&pid| self.attach_one(pid))?;
        let found = self.probes.take_sleepers().into_iter().map(|it| (it.tid, it.registers));
        self.sleepers.extend(found.filter(|&(tid, _)| self.writer.has_thread(tid)));
        Ok(self.uprobes.attach(self.modules_of(pids)))
    }

    pub fn modules_of(&self, pids: &[Pid]) -> uprobes::Modules {
        let targets = pids.iter().filter_map(|&pid| Some((pid, self.targets.live.get(&pid)?)));
        targets
            .flat_map(|(pid, it)| it.space.modules().map(move |module| (pid, Arc::clone(module))))
            .collect()
    }

    fn attach_one(&mut self, pid: Pid) -> Result<()> {
        // First the probes, then /proc, so that nothing falls between them.
        self.probes.add_target(pid, TargetState::TRACED)?;
        if let Err(error) = proc::ensure_traceable(pid) {
            self.probes.remove_target(pid);
            return Err(error);
        }
        self.targets.roots.insert(pid);
        for tid in proc::threads(pid) {
            self.adopt(pid, tid);
            self.sleepers.insert(tid, Registers::default());
        }
        Ok(())
    }

    /// Probes the modules that the program is sure or likely to load, so that no call is missed.
    pub fn attach_before_exec(&mut self, pid: Pid, program: &std::path::Path) -> Result<Reply> {
        self.probes.add_target(pid, TargetState::UNTIL_EXEC)?;
        self.adopt_process(pid);
        let mut open = |path: &std::path::Path| {
            let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            self.targets.open_by_name(pid, path.as_os_str().as_bytes())
        };
        let program = open(program);
        program.preload();
        let interpreter = program.interpreter().map(|path| open(OsStr::from_bytes(path).as_ref()));
        let named: Vec<_> = self
            .uprobes
            .specs
            .iter()
            .filter_map(|spec| Some(open(spec.path.as_ref()?.as_ref())))
            .collect();
        // The child still maps our glibc, which is most likely a script's or a glibc program's too.
        let uses_glibc = program.file().is_none()
            || interpreter.as_ref().is_some_and(|it| it.name.starts_with("ld-"));
        let mut modules = if uses_glibc { self.modules_of(&[pid]) } else { Vec::new() };
        modules.extend(
            [program].into_iter().chain(interpreter).chain(named).map(|module| (pid, module)),
        );
        self.targets.expected = modules.iter().map(|(_, module)| Arc::clone(module)).collect();
        Ok(self.uprobes.attach(modules))
    }

    /// Starts to follow a thread whose start was not seen.
    #[cold]
    pub fn adopt(&mut self, pid: Pid, tid: Tid) {
        if !self.targets.live.contains_key(&pid) {
            self.adopt_process(pid);
        }
        if !self.writer.has_thread(tid) {
            self.start_thread(pid, tid, None, &proc::thread_name(pid, tid).unwrap_or_default());
        }
    }

    fn adopt_process(&mut self, pid: Pid) {
        let host = proc::cgroup(pid).map_or(UNKNOWN_HOST.into(), Arc::from);
        let status = proc::status(pid);
        let account = match &status {
            Some(status) => self.targets.account(status.uid, host),
            None => Account { uid: Account::UNKNOWN_UID, user: "".into(), host },
        };
        let parent = status.map_or(Pid(0), |status| status.parent);
        let name = proc::thread_name(pid, pid.main_thread()).unwrap_or_default();
        self.writer.start_process(pid, parent, account, &name, proc::program(pid).as_deref());
        let target = self.targets.read_mappings(pid);
        self.targets.live.insert(pid, target);
    }

    fn start_thread(&mut self, pid: Pid, tid: Tid, parent: Option<Tid>, name: &str) {
        self.writer.start_thread(pid, tid, parent, name);
        if let Some(target) = self.targets.live.get_mut(&pid) {
            target.numbering.note_new_thread();
        }
        if self.writer.is_muted(tid) {
            self.probes.set_muted(tid, true);
        }
    }

    pub fn take_task(&mut self, task: &Task) {
        let Task { pid, tid, .. } = *task;
        let name = text::from_c_string(&task.name);
        match task.kind {
            Kind::FORK => self.forked(task, &name),
            Kind::RENAME => self.writer.rename_thread(tid, &name),
            Kind::SETUID => self.follow_user(task),
            Kind::EXEC => {
                if !self.targets.live.contains_key(&pid) {
                    self.adopt_process(pid);
                }
                self.writer.threads_of(pid).into_iter().for_each(|tid| self.finish_work_of(tid));
                self.targets.live.insert(pid, Target::default());
                self.follow_user(task);
                self.writer.exec(pid, task.parent_tid, &name);
                self.probes.set_muted(tid, self.writer.is_muted(tid));
            }
            Kind::EXIT if task.flags.has(Flags::LAST) => self.end_process(pid),
            Kind::EXIT => self.end_thread(tid),
            _ => {}
        }
    }

    fn forked(&mut self, task: &Task, name: &str) {
        let Task { pid, tid, parent_pid, parent_tid, .. } = *task;
        // Already found under /proc. After a loss, it could instead be a reused id.
        if self.writer.has_thread(tid) && self.losses[usize::from(Loss::RING_LIFECYCLE.0)] == 0 {
            return;
        }
        self.adopt(parent_pid, parent_tid);
        if pid != parent_pid {
            let inherited = self.writer.account(parent_pid).map(|it| Arc::clone(&it.host));
            let host = proc::cgroup(pid).map(Arc::from).or(inherited);
            let account = self.targets.account(task.uid, host.unwrap_or(UNKNOWN_HOST.into()));
            let program = self.writer.program(parent_pid);
            self.writer.start_process(pid, parent_pid, account, name, program.as_deref());
            let space =
                self.targets.live.get(&parent_pid).map(|it| it.space.fork()).unwrap_or_default();
            space.modules().for_each(|module| self.uprobes.attach_soon(pid, module));
            self.targets.live.insert(pid, Target { space, ..Target::default() });
        }
        self.start_thread(pid, tid, Some(parent_tid), name);
    }

    /// A process keeps its account until it changes its user, or runs a program in another cgroup.
    fn follow_user(&mut self, task: &Task) {
        let Some(old) = self.writer.account(task.pid).cloned() else { return };
        let host = proc::cgroup(task.pid).map_or_else(|| Arc::clone(&old.host), Arc::from);
        let new = self.targets.account(task.uid, host);
        if new != old {
            self.writer.set_account(task.pid, new);
            for tid in self.writer.threads_of(task.pid) {
                self.probes.set_muted(tid, self.writer.is_muted(tid));
            }
        }
    }

    /// The thread has ended, or its process runs another program.
    fn finish_work_of(&mut self, tid: Tid) {
        self.finish_acquisition(tid);
        self.abandon_calls(tid);
        self.holds.remove(&tid);
        self.sleepers.remove(&tid);
    }

    fn end_thread(&mut self, tid: Tid) {
        self.finish_work_of(tid);
        // We may have muted it after it had gone.
        if self.writer.is_muted(tid) {
            self.probes.set_muted(tid, false);
        }
        self.writer.end_thread(tid);
    }

    fn end_process(&mut self, pid: Pid) {
        for tid in self.writer.threads_of(pid) {
            self.end_thread(tid);
        }
        self.keep_probe_status(pid);
        self.writer.end_process(pid);
        self.targets.live.remove(&pid);
        self.uprobes.detach(pid);
        if self.targets.roots.remove(&pid) && self.targets.roots.is_empty() {
            (self.targets.on_end)();
        }
    }

    pub fn take_mapping(&mut self, header: &Path, parts: &[u8]) {
        let pid = header.pid;
        let mapping = proc::Mapping {
            code: header.start.0..header.end.0,
            offset: header.offset,
            inode: header.inode,
            path: names::join(header, parts),
        };
        let module = self.targets.open(pid, &mapping);
        let is_program = header.kind == Kind::PROGRAM;
        let interpreter = module.interpreter().filter(|_| is_program);
        let interpreter = interpreter.map(|path| self.targets.open_by_name(pid, path));
        let Some(target) = self.targets.live.get_mut(&pid) else { return };
        self.uprobes.attach_soon(pid, &module);
        target.instruments.clear();
        if is_program {
            self.writer.set_program(pid, &text::from_bytes(&mapping.path));
            target.space.map_program(module, mapping.code);
        } else {
            target.space.map(module, mapping.code, mapping.offset);
        }
        if let Some(interpreter) = interpreter {
            target.space.map_interpreter(interpreter, header.offset);
        }
    }

    /// Asks `/proc` for what the ring has lost.
    pub fn reconcile(&mut self) {
        for pid in self.targets.pids() {
            if proc::has_ended(pid) {
                self.end_process(pid);
                continue;
            }
            let alive: HashSet<_> = proc::threads(pid).into_iter().collect();
            for tid in self.writer.threads_of(pid).into_iter().filter(|tid| !alive.contains(tid)) {
                self.end_thread(tid);
            }
            let target = self.targets.read_mappings(pid);
            self.targets.live.insert(pid, target);
        }
    }
}
