//! Attaches and detaches uprobes on a thread of its own, since both are slow.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, mpsc},
    thread::{self, JoinHandle},
};

use anyhow::{Context as _, Result};
use collector_common::{ClassSet, NO_ARG, Pid, SpanCookie, Tid};

use crate::{
    instrument::{Family, Spec},
    probe::{Cookie, Programs, Uprobe},
    process::{Module, ModuleId, proc},
    store::{Counter, Store},
};

pub type Modules = Vec<(Pid, Arc<Module>)>;
pub type Reply = mpsc::Receiver<Result<()>>;

enum Job {
    /// With somewhere to report to, if no call can have been missed.
    Attach(Modules, Option<mpsc::Sender<Result<()>>>),
    Want(ClassSet),
    Detach(Pid),
    Outlive(Pid, Tid),
}

/// Why the kernel last refused a uprobe of each family.
type Refusals = Arc<Mutex<[Option<String>; Family::ALL.len()]>>;

pub struct Attacher {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<JoinHandle<()>>,
    pub specs: Arc<[Spec]>,
    wanted: ClassSet,
    refusals: Refusals,
}

impl Attacher {
    pub fn start(programs: Programs, specs: Arc<[Spec]>, store: &Arc<Store>) -> Result<Self> {
        let ((jobs, inbox), refusals, wanted) =
            (mpsc::channel(), Refusals::default(), ClassSet::default());
        let worker = Worker {
            programs,
            found: vec![false; specs.len()],
            specs: Arc::clone(&specs),
            wanted,
            probed: HashMap::new(),
            anchors: HashMap::new(),
            refusals: Arc::clone(&refusals),
            store: Arc::clone(store),
        };
        let thread =
            thread::Builder::new().name("uprobes".into()).spawn(move || worker.run(&inbox))?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), specs, wanted, refusals })
    }

    fn send(&self, job: Job) {
        // After `stop` there is nothing left to do.
        let _ = self.jobs.as_ref().map(|jobs| jobs.send(job));
    }

    fn is_idle(&self) -> bool {
        self.wanted == ClassSet::default() && self.specs.is_empty()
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
        if !self.is_idle() {
            self.send(Job::Detach(pid));
        }
    }

    /// A thread has ended, and its process goes on.
    pub fn outlive(&self, pid: Pid, tid: Tid) {
        if !self.is_idle() {
            self.send(Job::Outlive(pid, tid));
        }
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

/// The probes on one module in one process.
struct Probed {
    module: Arc<Module>,
    /// By offset.
    library: HashMap<u64, (&'static [Family], Uprobe)>,
    /// `None` until they have been tried.
    functions: Option<Vec<Uprobe>>,
}

struct Worker {
    programs: Programs,
    specs: Arc<[Spec]>,
    /// Whether each spec's module has been seen.
    found: Vec<bool>,
    wanted: ClassSet,
    probed: HashMap<Pid, HashMap<ModuleId, Probed>>,
    /// The kernel ties a process's probes to one of its threads.
    anchors: HashMap<Pid, Tid>,
    refusals: Refusals,
    store: Arc<Store>,
}

fn serves(families: &[Family], wanted: ClassSet) -> bool {
    families.iter().any(|family| wanted.contains(family.class()))
}

impl Worker {
    fn run(mut self, inbox: &mpsc::Receiver<Job>) {
        for job in inbox {
            match job {
                Job::Attach(modules, reply) => self.attach_all(&modules, reply),
                Job::Want(families) => {
                    self.wanted = families;
                    let libraries = self
                        .probed
                        .values_mut()
                        .flat_map(HashMap::values_mut)
                        .map(|it| &mut it.library);
                    let spare = libraries
                        .flat_map(|it| it.extract_if(|_, (own, _)| !serves(own, families)));
                    spare.for_each(drop);
                }
                Job::Detach(pid) => self.detach(pid),
                Job::Outlive(pid, tid) if self.anchors.get(&pid) == Some(&tid) => {
                    self.move_anchor(pid, tid)
                }
                Job::Outlive(..) => {}
            }
        }
        for (spec, _) in self.specs.iter().zip(&self.found).filter(|(_, found)| !**found) {
            log::warn!("warning: no target loaded {}, so {} saw nothing", spec.module, spec.name);
        }
    }

    fn detach(&mut self, pid: Pid) {
        self.anchors.remove(&pid);
        let Some(probed) = self.probed.remove(&pid) else { return };
        // Elsewhere, so that the next process need not wait for it.
        let _ = thread::Builder::new().spawn(|| drop(probed));
    }

    /// The process is without its probes meanwhile, which counts as a loss.
    fn move_anchor(&mut self, pid: Pid, ended: Tid) {
        let old = self.probed.remove(&pid).unwrap_or_default();
        let modules: Modules = old.into_values().map(|it| (pid, it.module)).collect();
        self.anchors.remove(&pid);
        self.anchors.extend(
            proc::live_threads(pid).into_iter().find(|&tid| tid != ended).map(|tid| (pid, tid)),
        );
        self.attach_all(&modules, None);
    }

    fn attach_all(&mut self, modules: &Modules, reply: Option<mpsc::Sender<Result<()>>>) {
        let attached = modules.iter().try_fold(false, |any, (pid, module)| {
            anyhow::Ok(
                self.attach_library(*pid, module) | self.attach_functions(*pid, module)? | any,
            )
        });
        match (reply, attached) {
            (Some(reply), attached) => _ = reply.send(attached.map(drop)),
            (None, Ok(false)) => {}
            (None, late) => {
                if let Err(error) = late
                    && !modules.iter().all(|&(pid, _)| proc::has_ended(pid))
                {
                    log::warn!("warning: {error:#}");
                }
                self.store.counter(Counter::Uprobes).lose();
            }
        }
    }

    fn entry<'a>(
        probed: &'a mut HashMap<Pid, HashMap<ModuleId, Probed>>,
        pid: Pid,
        module: &Arc<Module>,
    ) -> &'a mut Probed {
        let new =
            || Probed { module: Arc::clone(module), library: HashMap::new(), functions: None };
        probed.entry(pid).or_default().entry(module.id).or_insert_with(new)
    }

    /// True if there was anything to do.
    fn attach_library(&mut self, pid: Pid, module: &Arc<Module>) -> bool {
        let Some(file) = module.file().filter(|_| self.wanted != ClassSet::default()) else {
            return false;
        };
        let (mut any, anchor) =
            (false, *self.anchors.entry(pid).or_insert_with(|| proc::anchor(pid)));
        for point in module.library_points().iter().filter(|it| serves(it.families, self.wanted)) {
            let library = &mut Self::entry(&mut self.probed, pid, module).library;
            if library.contains_key(&point.offset) {
                continue;
            }
            any = true;
            match self.programs.attach(anchor, file, point.offset, Cookie::Library(point.cookie)) {
                Ok(probe) => _ = library.insert(point.offset, (point.families, probe)),
                Err(_) if proc::has_ended(pid) => break,
                Err(error) => {
                    if let Ok(mut refusals) = self.refusals.lock() {
                        let reason = format!(
                            "cannot put a uprobe on {} in pid {pid}: {error:#}",
                            module.name
                        );
                        refusals[point.families[0] as usize] = Some(reason);
                    }
                }
            }
        }
        any
    }

    fn attach_functions(&mut self, pid: Pid, module: &Arc<Module>) -> Result<bool> {
        let mut specs =
            (0..).zip(self.specs.iter()).filter(|(_, spec)| spec.is_in(&module.name)).peekable();
        if specs.peek().is_none() || Self::entry(&mut self.probed, pid, module).functions.is_some()
        {
            return Ok(false);
        }
        let anchor = *self.anchors.entry(pid).or_insert_with(|| proc::anchor(pid));
        let probes = Self::entry(&mut self.probed, pid, module).functions.insert(Vec::new());
        for (number, spec) in specs {
            self.found[number as usize] = true;
            let mut attach = || {
                let arguments = spec.object.max(spec.text).map_or(0, |last| usize::from(last) + 1);
                let points = module.function_points(&spec.function, arguments)?;
                let leaving =
                    SpanCookie { number, exit: 1, object: NO_ARG, text: NO_ARG, padding: 0 };
                let [object, text] = [spec.object, spec.text].map(|it| it.unwrap_or(NO_ARG));
                let entering = SpanCookie { exit: 0, object, text, ..leaving };
                // Exits first, so that no call is seen to begin that cannot be seen to end.
                for (offsets, cookie) in [(points.exits, leaving), (points.entries, entering)] {
                    for offset in offsets {
                        let file = module.file().context("the file is gone")?;
                        probes.push(self.programs.attach(
                            anchor,
                            file,
                            offset,
                            Cookie::Span(cookie),
                        )?);
                    }
                }
                anyhow::Ok(())
            };
            attach().with_context(|| format!("cannot instrument {}", spec.name))?;
        }
        Ok(true)
    }
}
