//! Attaches and detaches uprobes on a thread of its own, since both are slow.

use std::{
    collections::HashMap,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use anyhow::{Context as _, Result};
use collector_common::Pid;

use crate::{
    probe::{ProbePoint, Programs, UprobeLinks, Uprobes},
    process::{Module, ModuleId},
    store::{Counter, Store},
};

/// The functions that `--uprobes` can probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Mutex,
}

impl Family {
    pub const ALL: [Self; 1] = [Self::Mutex];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Mutex => "mutex",
        }
    }
}

enum Job {
    /// With somewhere to report to, if the process has not yet run any of this code.
    Attach(Pid, Vec<Arc<Module>>, Option<mpsc::Sender<Result<()>>>),
    Detach(Pid),
}

pub struct Attacher {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<JoinHandle<()>>,
    wanted: bool,
}

impl Attacher {
    pub fn start(programs: Programs, families: &[Family], store: &Arc<Store>) -> Result<Self> {
        let (jobs, inbox) = mpsc::channel();
        let mut worker =
            Worker { uprobes: Uprobes(programs), probed: HashMap::new(), store: Arc::clone(store) };
        let thread = thread::Builder::new().name("uprobes".into()).spawn(move || {
            inbox.into_iter().for_each(|job| worker.run(job));
            worker.probed.into_values().for_each(|probed| probed.links.detach());
        })?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), wanted: !families.is_empty() })
    }

    fn send(&self, job: impl FnOnce() -> Job) -> bool {
        self.wanted && self.jobs.as_ref().is_some_and(|jobs| jobs.send(job()).is_ok())
    }

    pub fn attach_now(&self, pid: Pid, modules: Vec<Arc<Module>>) -> Result<()> {
        let (reply, answer) = mpsc::channel();
        if self.send(|| Job::Attach(pid, modules, Some(reply))) { answer.recv()? } else { Ok(()) }
    }

    /// The process runs on meanwhile, since stopping it would harm it.
    pub fn attach_soon(&self, pid: Pid, module: &Arc<Module>) {
        self.send(|| Job::Attach(pid, vec![Arc::clone(module)], None));
    }

    pub fn detach(&self, pid: Pid) {
        self.send(|| Job::Detach(pid));
    }

    /// Returns when every probe is off.
    pub fn stop(&mut self) {
        self.jobs = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

#[derive(Default)]
struct Probed {
    /// The modules are kept so that their ids stay theirs.
    modules: HashMap<ModuleId, Arc<Module>>,
    links: UprobeLinks,
}

struct Worker {
    uprobes: Uprobes,
    probed: HashMap<Pid, Probed>,
    store: Arc<Store>,
}

impl Worker {
    fn run(&mut self, job: Job) {
        match job {
            Job::Attach(pid, modules, reply) => {
                let attached =
                    modules.iter().try_fold(false, |any, it| Ok(self.attach(pid, it)? || any));
                match (reply, attached) {
                    (Some(reply), attached) => _ = reply.send(attached.map(drop)),
                    (None, Ok(false)) => {}
                    (None, late) => {
                        late.inspect_err(|error| log::debug!("{error:#}")).ok();
                        self.store.counter(Counter::Uprobes).lose();
                    }
                }
            }
            Job::Detach(pid) => {
                if let Some(probed) = self.probed.remove(&pid) {
                    let _ = thread::Builder::new().spawn(|| probed.links.detach());
                }
            }
        }
    }

    /// False if there was nothing to do.
    fn attach(&mut self, pid: Pid, module: &Arc<Module>) -> Result<bool> {
        let points = module.mutex_probe_points().into_iter();
        let points: Vec<_> =
            points.map(|(file_offset, op)| ProbePoint { file_offset, op }).collect();
        let Some(file) = module.file().filter(|_| !points.is_empty()) else { return Ok(false) };
        let probed = self.probed.entry(pid).or_default();
        if probed.modules.insert(module.id, Arc::clone(module)).is_some() {
            return Ok(false);
        }
        self.uprobes
            .attach(pid, file, &points, &mut probed.links)
            .with_context(|| format!("cannot put uprobes on {} in pid {pid}", module.name))?;
        log::debug!("put {} uprobes on {} in pid {pid}", points.len(), module.name);
        Ok(true)
    }
}
