//! The running agent: one thread that drains the ring into the store, and a handle to ask it things.

mod blockers;
mod collector;
mod components;
mod cost;
mod in_progress;
#[cfg(test)]
mod replay;
mod ticker;

use std::{
    cell::Cell,
    path::PathBuf,
    sync::{
        Arc, Mutex,
        mpsc::{self, TryRecvError},
    },
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result, anyhow, ensure};
use collector_common::Pid;

use self::collector::Collector;
pub use crate::tasks::Scope;
use crate::{
    arch::page_size,
    clock,
    component::{Context, Role},
    control::Attacher,
    instrument::Spec,
    probe::{Bpf, Kernel as _, RingBuffer, Waker},
    process::Proc,
    store::{
        Edit, GraphCopy, MAX_FUNCTIONS, Remote, Store, Tick, Writer,
        variables::{Variable, Variables},
    },
};

type Request = Box<dyn FnOnce(&mut Collector) + Send>;

/// Loads the probes and attaches every tracepoint, with no targets, so that nothing is recorded.
pub fn try_probes() -> Result<()> {
    // A program that is loaded late needs the ring to be open still.
    let (mut kernel, _ring) = Bpf::load(page_size() as u32, 1)?;
    let programs = components::DECLARATIONS.iter().flat_map(|it| it.programs);
    programs
        .filter(|(_, role)| *role != Role::OnDemand)
        .try_for_each(|(name, _)| kernel.attach(name))
}

fn drain_until_dropped(
    mut collector: Collector,
    mut ring: RingBuffer,
    requests: &mpsc::Receiver<Request>,
) {
    /// The probes wake the thread sooner if the ring fills.
    const LONGEST_SLEEP: Duration = Duration::from_millis(500);
    loop {
        match requests.try_recv() {
            Ok(request) => {
                collector.collect(&mut ring, true);
                request(&mut collector);
            }
            Err(TryRecvError::Empty) if collector.collect(&mut ring, false) => {}
            Err(TryRecvError::Empty) => {
                // The sleep is in whole milliseconds.
                let left = collector
                    .time_to_next_second()
                    .map(|it| Duration::from_millis(it.0.div_ceil(1_000_000)));
                ring.sleep(left.unwrap_or(LONGEST_SLEEP).min(LONGEST_SLEEP));
            }
            Err(TryRecvError::Disconnected) => return,
        }
    }
}

pub struct Agent {
    store: Arc<Store>,
    requests: mpsc::Sender<Request>,
    waker: Waker,
    /// Switching uprobes takes several steps, which two clients must not mix.
    editing: Mutex<()>,
}

impl Agent {
    /// Loads the probes, with no targets yet. `on_end` is called when the last process given to
    /// [`Agent::attach`] has ended.
    pub fn start(
        variables: Variables,
        specs: &[Spec],
        on_end: impl Fn() + Send + 'static,
    ) -> Result<Self> {
        ensure!(
            specs.len() <= MAX_FUNCTIONS,
            "at most {MAX_FUNCTIONS} functions can be instrumented"
        );
        let (kernel, ring) = Bpf::load(
            variables.get(Variable::RingBufferSize) as u32,
            variables.get(Variable::CpuSampleHz) as u64,
        )?;
        let writer = Writer::new(variables, clock::now());
        let (store, waker) = (Arc::clone(writer.store()), ring.waker());
        let uprobes = Attacher::start(kernel.programs(), specs.into(), &store)?;
        let (requests, inbox) = mpsc::channel();
        let cx = Context::new(writer, Box::new(kernel), Box::new(Proc));
        let collector = Collector::new(cx, uprobes, Box::new(on_end))?;
        // Most of the freed memory held the kernel's BTF.
        crate::memory::release_spare();
        thread::Builder::new()
            .name("drain".into())
            .spawn(move || drain_until_dropped(collector, ring, &inbox))?;
        Ok(Self { store, requests, waker, editing: Mutex::default() })
    }

    /// Runs `task` on the drain thread, after every wait that has ended by now.
    fn ask<R: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Collector) -> R + Send + 'static,
    ) -> Result<R> {
        let (reply, answer) = mpsc::channel();
        self.send(Box::new(move |collector| _ = reply.send(task(collector))))?;
        answer.recv().context(STOPPED)
    }

    fn send(&self, request: Request) -> Result<()> {
        self.requests.send(request).map_err(|_| anyhow!(STOPPED))?;
        self.waker.wake();
        Ok(())
    }

    /// Call before the attach. Each second goes to `activity_history`, and to the recorder if there is one.
    pub fn start_ticker(&self, recorder: Option<mpsc::SyncSender<Tick>>) -> Result<()> {
        self.ask(|collector| collector.start_ticker(recorder))
    }

    pub fn shared_store(&self) -> Arc<Store> {
        Arc::clone(&self.store)
    }

    /// Traces running processes, and those that come into the scope from now on.
    pub fn attach(&self, scope: Scope) -> Result<()> {
        self.ask(move |collector| collector.attach(&scope))??.recv()?
    }

    /// Traces a child of ours from the moment that it runs `program`, which will load `libraries`.
    pub fn attach_before_exec(
        &self,
        pid: Pid,
        program: PathBuf,
        libraries: Vec<PathBuf>,
    ) -> Result<()> {
        self.ask(move |collector| collector.attach_before_exec(pid, &program, &libraries))??
            .recv()?
    }

    /// Stops collecting, so that the last report and the last snapshot agree.
    pub fn freeze(&self) -> Result<()> {
        // The thread that places the uprobes is gone only if it has panicked.
        let _ = self.ask(Collector::freeze)?.recv();
        Ok(())
    }

    /// Takes the probes off. Slow if there are uprobes.
    pub fn detach(&self) {
        // If the thread is gone, so are its probes.
        let _ = self.ask(Collector::detach_uprobes);
    }

    /// Reads the waits of many threads a few at a time, so that the ring is drained in between.
    fn read_waits_ahead(&self) -> Result<()> {
        const AT_A_TIME: usize = 256;
        let threads = self.ask(|collector| collector.unread_threads())?;
        for some in threads.as_chunks::<AT_A_TIME>().0 {
            let some = some.to_vec();
            self.ask(|collector| collector.read_waits_ahead(some))?;
        }
        Ok(())
    }

    /// Brings the uprobes in line with the setup. A family counts calls only while all of its
    /// probes are on, so that no lock is seen to be taken whose release would be missed.
    fn follow_setup_probes(&self) -> Result<()> {
        // Long enough for a counted call to reach its futex, which must then not count again.
        const GRACE: Duration = Duration::from_millis(100);
        let wanted = self.store.setup.load().uprobes;
        let before = self.ask(move |collector| {
            let before = collector.probed_families();
            collector.set_families(before.and(wanted), before);
            before
        })?;
        let kept = before.and(wanted);
        if before == wanted {
            return Ok(());
        } else if kept != before {
            thread::sleep(GRACE);
        }
        let attached = self.ask(move |collector| {
            collector.set_families(kept, kept);
            collector.attach_families(wanted)
        })?;
        attached.recv()??;
        self.ask(move |collector| collector.set_families(wanted, wanted))
    }
}

thread_local! {
    /// The waits in progress have been read since this thread's statement began. That holds up
    /// collection, so once must do however many tables it reads.
    static HAS_WAITS: Cell<bool> = const { Cell::new(false) };
    /// The same for the times in each state, which then agree between the tables.
    static HAS_TIMES: Cell<bool> = const { Cell::new(false) };
}

const STOPPED: &str = "the agent has stopped collecting";

impl Remote for Agent {
    fn store(&self) -> &Store {
        &self.store
    }

    fn catch_up(&self) -> Result<()> {
        HAS_WAITS.set(false);
        HAS_TIMES.set(false);
        self.ask(|_| ())
    }

    fn find_waits_in_progress(&self) -> Result<()> {
        if HAS_WAITS.replace(true) {
            Ok(())
        } else {
            self.read_waits_ahead()?;
            self.ask(Collector::publish_waits_in_progress)
        }
    }

    fn update_times(&self) -> Result<()> {
        if HAS_TIMES.replace(true) { Ok(()) } else { self.ask(Collector::update_times) }
    }

    fn copy_graph(&self) -> Result<GraphCopy> {
        self.read_waits_ahead()?;
        self.ask(Collector::copy_graph)
    }

    fn edit(&self, edits: Vec<Edit>) -> Result<()> {
        let _alone = self.editing.lock();
        self.ask(|collector| collector.edit(edits))??;
        self.follow_setup_probes()
    }

    fn pause_for(&self, read: &mut dyn FnMut()) -> Result<()> {
        let ((paused, wait_for_pause), (resume, wait_for_resume)) =
            (mpsc::channel(), mpsc::channel::<()>());
        self.send(Box::new(move |_| _ = (paused.send(()), wait_for_resume.recv())))?;
        wait_for_pause.recv().context(STOPPED)?;
        read();
        drop(resume);
        Ok(())
    }
}
