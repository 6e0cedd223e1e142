//! Attaches and detaches uprobes on a thread of its own, since both are slow.

mod functions;
mod go;
mod library;
mod site;
mod worker;

use std::{
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use anyhow::Result;
use collector_common::{ClassSet, Pid, Tid};

use self::{
    library::Refusals,
    worker::{Job, Modules, Worker},
};
use crate::{
    instrument::{Family, Spec},
    probe::Programs,
    process::Module,
    store::{Store, variables::Variable},
};

pub type Reply = mpsc::Receiver<Result<()>>;

pub struct Attacher {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<JoinHandle<()>>,
    pub specs: Arc<[Spec]>,
    wanted: ClassSet,
    refusals: Refusals,
    wants_go: bool,
}

impl Attacher {
    pub fn start(programs: Programs, specs: Arc<[Spec]>, store: &Arc<Store>) -> Result<Self> {
        let ((jobs, inbox), refusals, wanted) =
            (mpsc::channel(), Refusals::default(), ClassSet::default());
        let worker =
            Worker::new(programs, Arc::clone(&specs), Arc::clone(&refusals), Arc::clone(store));
        let thread =
            thread::Builder::new().name("uprobes".into()).spawn(move || worker.run(&inbox))?;
        let wants_go = store.variables.get(Variable::GoroutineWaits) != 0;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), specs, wanted, refusals, wants_go })
    }

    /// It takes jobs, and attaches nothing.
    #[cfg(test)]
    pub fn without_worker(specs: Arc<[Spec]>) -> Self {
        Self {
            jobs: None,
            thread: None,
            specs,
            wanted: ClassSet::EMPTY,
            wants_go: false,
            refusals: Refusals::default(),
        }
    }

    fn send(&self, job: Job) {
        // After `stop` there is nothing left to do.
        let _ = self.jobs.as_ref().map(|jobs| jobs.send(job));
    }

    /// Whether no uprobes are wanted at all.
    pub fn is_idle(&self) -> bool {
        self.wanted == ClassSet::default() && self.specs.is_empty() && !self.wants_go
    }

    /// Takes off the probes of all other families. Those of new ones need an [`Attacher::attach`].
    pub fn want(&mut self, families: ClassSet) {
        self.wanted = families;
        self.send(Job::Want(families));
    }

    pub fn attach(&self, modules: Modules) -> Reply {
        let (reply, answer) = mpsc::channel();
        self.send(Job::Attach(modules, Some(reply)));
        answer
    }

    /// The process runs on meanwhile, since stopping it would harm it.
    pub fn attach_soon(&self, pid: Pid, module: &Arc<Module>) {
        if !self.is_idle() {
            self.send(Job::Attach(vec![(pid, Arc::clone(module))], None));
        }
    }

    pub fn detach(&self, pid: Pid) {
        self.send(Job::Detach(pid));
    }

    /// A thread has ended, and its process goes on.
    pub fn thread_left(&self, pid: Pid, tid: Tid) {
        self.send(Job::ThreadLeft(pid, tid));
    }

    /// Nothing more will be recorded. The reply comes when every gap so far is in the store.
    pub fn conclude(&self) -> Reply {
        let (reply, answer) = mpsc::channel();
        self.send(Job::Conclude(reply));
        answer
    }

    pub fn refusal(&self, family: Family) -> Option<String> {
        self.refusals.lock().ok()?[family as usize].clone()
    }

    /// Returns when every probe is off.
    pub fn stop(&mut self) {
        self.jobs = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
