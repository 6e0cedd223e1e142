//! The thread that places the uprobes, and checks now and then that they are still in place.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use collector_common::{ClassSet, Pid, Tid};

use super::{
    functions::{FunctionProbes, Plans},
    go::GoProbes,
    library::{LibraryProbes, Refusals},
    site::Site,
};
use crate::{
    instrument::{GapCause, Spec},
    probe::Programs,
    process::{LiveCode, Module, ModuleId, proc},
    store::{Counter, Gap, Store, variables::Variable},
};

/// Programs change their code mostly as they start, so the time between checks doubles.
const FIRST_CHECK: Duration = Duration::from_millis(100);
const LONGEST_BETWEEN_CHECKS: Duration = Duration::from_secs(3);

pub type Modules = Vec<(Pid, Arc<Module>)>;

pub enum Job {
    /// With somewhere to report to, if no call can have been missed.
    Attach(Modules, Option<mpsc::Sender<Result<()>>>),
    Want(ClassSet),
    Detach(Pid),
    ThreadLeft(Pid, Tid),
    Conclude(mpsc::Sender<Result<()>>),
}

struct ProbedModule {
    module: Arc<Module>,
    library: LibraryProbes,
    functions: FunctionProbes,
    go: GoProbes,
}

struct ProbedProcess {
    anchor: Tid,
    modules: HashMap<ModuleId, ProbedModule>,
    since: Instant,
    next_check: Instant,
}

impl ProbedProcess {
    fn new(anchor: Tid) -> Self {
        let since = Instant::now();
        Self { anchor, modules: HashMap::new(), since, next_check: since + FIRST_CHECK }
    }
}

fn not_loaded(spec: &Spec) -> Gap {
    let detail = "No target has mapped its module's file as code, so no call was seen";
    Gap::of_spec(spec, &spec.module, GapCause::NotLoaded, detail)
}

pub struct Worker {
    programs: Programs,
    specs: Arc<[Spec]>,
    /// Whether each spec's module has been seen.
    found: Vec<bool>,
    wanted: ClassSet,
    processes: HashMap<Pid, ProbedProcess>,
    refusals: Refusals,
    store: Arc<Store>,
}

impl Worker {
    pub fn new(
        programs: Programs,
        specs: Arc<[Spec]>,
        refusals: Refusals,
        store: Arc<Store>,
    ) -> Self {
        let (found, wanted) = (vec![false; specs.len()], ClassSet::default());
        specs.iter().for_each(|spec| store.gaps.add(not_loaded(spec), None, 0));
        Self { programs, specs, found, wanted, processes: HashMap::new(), refusals, store }
    }

    pub fn run(mut self, inbox: &mpsc::Receiver<Job>) {
        let mut plans = Plans::default();
        loop {
            let due = self.processes.values().map(|it| it.next_check).min();
            let patience =
                due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            match inbox.recv_timeout(patience) {
                Ok(job) => self.perform(job, &mut plans),
                // Those that are nearly due come along, so that many processes take few wake-ups.
                Err(RecvTimeoutError::Timeout) => self.verify(Instant::now() + FIRST_CHECK / 2),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        for spec in self.never_loaded() {
            log::warn!("warning: no target loaded {}, so {} saw nothing", spec.module, spec.name);
        }
    }

    fn perform(&mut self, job: Job, plans: &mut Plans) {
        match job {
            Job::Attach(modules, reply) => self.attach_all(&modules, reply, plans),
            Job::Want(families) => {
                self.wanted = families;
                let modules = self.processes.values_mut().flat_map(|it| it.modules.values_mut());
                modules.for_each(|it| it.library.keep_only(families));
            }
            Job::Detach(pid) => {
                if let Some(probed) = self.processes.remove(&pid) {
                    // Elsewhere, so that the next process need not wait for it.
                    let _ = thread::Builder::new().spawn(|| drop(probed));
                }
            }
            Job::ThreadLeft(pid, tid) => self.move_anchor(pid, tid, plans),
            Job::Conclude(reply) => {
                self.verify(Instant::now() + LONGEST_BETWEEN_CHECKS);
                let _ = reply.send(Ok(()));
            }
        }
    }

    fn never_loaded(&self) -> impl Iterator<Item = &Spec> {
        self.specs.iter().zip(&self.found).filter(|(_, found)| !**found).map(|(spec, _)| spec)
    }

    /// The process is without its probes meanwhile, which counts as a loss.
    fn move_anchor(&mut self, pid: Pid, ended: Tid, plans: &mut Plans) {
        if self.processes.get(&pid).is_none_or(|it| it.anchor != ended) {
            return;
        }
        let old = self.processes.remove(&pid).into_iter().flat_map(|it| it.modules.into_values());
        let modules: Modules = old.map(|it| (pid, it.module)).collect();
        let next = proc::live_threads(pid).into_iter().find(|&tid| tid != ended);
        self.processes.extend(next.map(|anchor| (pid, ProbedProcess::new(anchor))));
        self.attach_all(&modules, None, plans);
    }

    fn attach_all(
        &mut self,
        modules: &Modules,
        reply: Option<mpsc::Sender<Result<()>>>,
        plans: &mut Plans,
    ) {
        let results: Vec<_> = modules
            .iter()
            .map(|(pid, module)| self.attach(*pid, module, reply.is_none(), plans))
            .collect();
        let attached = results.into_iter().try_fold(false, |any, it| anyhow::Ok(any | it?));
        match (reply, attached) {
            (Some(reply), attached) => _ = reply.send(attached.map(drop)),
            (None, Ok(false)) => {}
            (None, late) => {
                if let Err(error) = late {
                    log::warn!("warning: {error:#}");
                }
                self.store.counter(Counter::Uprobes).lose();
            }
        }
    }

    /// True if there was anything to do.
    fn attach(
        &mut self,
        pid: Pid,
        module: &Arc<Module>,
        is_late: bool,
        plans: &mut Plans,
    ) -> Result<bool> {
        let mut is_named = false;
        for (spec, found) in self.specs.iter().zip(&mut self.found) {
            is_named |= spec.is_in(&module.name);
            if spec.is_in(&module.name) && !std::mem::replace(found, true) {
                self.store.gaps.remove(&not_loaded(spec));
            }
        }
        let has_library =
            self.wanted != ClassSet::default() && !module.library_functions().is_empty();
        let is_go = self.store.variables.get(Variable::GoroutineWaits) != 0 && module.is_go();
        if !is_named && !has_library && !is_go {
            return Ok(false);
        }
        let process =
            self.processes.entry(pid).or_insert_with(|| ProbedProcess::new(proc::anchor(pid)));
        process.since = Instant::now();
        process.next_check = process.next_check.min(process.since + FIRST_CHECK);
        let probed = process.modules.entry(module.id).or_insert_with(|| ProbedModule {
            module: Arc::clone(module),
            library: LibraryProbes::default(),
            functions: FunctionProbes::default(),
            go: GoProbes::default(),
        });
        let (programs, store, anchor) = (&self.programs, &*self.store, process.anchor);
        let site = Site { programs, store, pid, anchor, module, is_late };
        let any = has_library && probed.library.attach(&site, self.wanted, &self.refusals);
        let any = any | (is_go && probed.go.attach(&site));
        Ok(any | probed.functions.attach(&site, &self.specs, plans)?)
    }

    /// Checks the processes that are due by `deadline`.
    fn verify(&mut self, deadline: Instant) {
        let (programs, store) = (&self.programs, &*self.store);
        for (&pid, process) in self.processes.iter_mut().filter(|(_, it)| it.next_check <= deadline)
        {
            // The breakpoints go with the anchor, and then come back on another thread.
            let (live, anchor) = (LiveCode::read(pid), process.anchor);
            if proc::anchor(pid) == anchor {
                for ProbedModule { module, library, functions, go } in process.modules.values_mut()
                {
                    let site = Site { programs, store, pid, anchor, module, is_late: false };
                    library.verify(&site, &live, self.wanted, &self.refusals);
                    functions.verify(&site, &live, &self.specs);
                    go.verify(&site, &live);
                }
            }
            let pause = process.since.elapsed().clamp(FIRST_CHECK, LONGEST_BETWEEN_CHECKS);
            process.next_check = Instant::now() + pause;
        }
    }
}
