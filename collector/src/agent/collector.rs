//! The drain thread's loop and state.

use std::{
    sync::{
        Arc,
        atomic::Ordering::Relaxed,
        mpsc::{Receiver, TryRecvError},
    },
    time::Duration,
};

use anyhow::Result;
use collector_common::{Class, Kind, Loss, Nanos, Registers, Switches, Tid};
use hashbrown::HashMap;

use super::{
    acquisitions::Acquisition, families::Families, holds::Held, lifecycle::Targets, names::Names,
    places::Places, spans::OpenCalls, uprobes::Attacher,
};
use crate::{
    clock,
    instrument::{InstrumentId, Spec, Tier},
    probe::{Probes, Record, Ring},
    store::{Counter, Edit, Stat, Store, Writer},
};

/// The probes wake the thread sooner if the ring fills.
const NAP: Duration = Duration::from_millis(100);
const CHORE_INTERVAL: Nanos = Nanos(1_000_000_000);

pub type Request = Box<dyn FnOnce(&mut Collector) + Send>;

pub struct Collector {
    pub writer: Writer,
    pub store: Arc<Store>,
    pub probes: Probes,
    pub uprobes: Attacher,
    pub targets: Targets,
    pub names: Names,
    pub places: Places,
    /// The threads that may have been waiting since before the attach, and their registers then.
    pub sleepers: HashMap<Tid, Registers>,
    pub acquisitions: HashMap<Tid, Acquisition>,
    pub families: Families,
    pub holds: HashMap<Tid, Held>,
    /// By the number of the `--instrument`.
    pub functions: Vec<(InstrumentId, Tier)>,
    pub calls: HashMap<Tid, OpenCalls>,
    /// The kernel's counts, as last read.
    pub losses: [u64; Loss::ALL.len()],
    pub frozen: bool,
    pub switches: Switches,
    next_chores: Nanos,
}

impl Collector {
    pub fn new(
        mut writer: Writer,
        mut probes: Probes,
        uprobes: Attacher,
        on_end: Box<dyn Fn() + Send>,
    ) -> Self {
        let register =
            |spec: &Spec| Some((writer.register_function(&spec.name, spec.tier)?, spec.tier));
        let functions = uprobes.specs.iter().filter_map(register).collect();
        let switches = writer.switches();
        probes.set_switches(switches);
        let store = Arc::clone(writer.store());
        Self {
            targets: Targets::new(&store, on_end),
            names: Names::default(),
            places: Places::default(),
            sleepers: HashMap::new(),
            acquisitions: HashMap::new(),
            families: Families::default(),
            holds: HashMap::new(),
            functions,
            calls: HashMap::new(),
            losses: [0; _],
            frozen: false,
            switches,
            next_chores: Nanos(0),
            writer,
            store,
            probes,
            uprobes,
        }
    }

    pub fn run(mut self, mut ring: Ring, inbox: &Receiver<Request>) {
        loop {
            let request = match inbox.try_recv() {
                Ok(request) => Some(request),
                Err(TryRecvError::Empty) => None,
                Err(TryRecvError::Disconnected) => return,
            };
            let busy = !self.frozen && self.collect(&mut ring, request.is_some());
            match request {
                Some(request) => request(&mut self),
                None if !busy => ring.sleep(NAP),
                None => {}
            }
        }
    }

    /// True if the ring may hold more. `thorough` brings the store up to the present.
    fn collect(&mut self, ring: &mut Ring, thorough: bool) -> bool {
        let now = clock::now();
        self.writer.set_time(now);
        let mut busy = false;
        if thorough {
            ring.catch_up(|record| self.take(record));
            self.settle_acquisitions();
        } else {
            busy = ring.drain(|record| self.take(record));
        }
        if thorough || now >= self.next_chores {
            self.next_chores = Nanos(now.0 + CHORE_INTERVAL.0);
            self.take_losses();
            self.writer.age();
        }
        if thorough {
            let ((maps, bytes), memory) =
                (self.probes.kernel_memory(), &self.store.counter(Counter::KernelMaps).memory);
            memory.blocks.settle(maps);
            memory.bytes.settle(bytes);
        }
        self.probes.flush_log();
        busy
    }

    #[inline]
    fn take(&mut self, record: Record<'_>) {
        match record {
            Record::Wait(wait, stack) => self.take_wait(wait, stack),
            Record::Path(path, parts) if path.kind == Kind::FILE_NAME => {
                self.name_file(path, parts)
            }
            Record::Path(path, parts) => self.take_mapping(path, parts),
            Record::Socket(socket) => self.name_socket(socket),
            Record::Span(span, text) => self.take_span(span, text),
            Record::Task(task) => self.take_task(task),
        }
    }

    fn take_losses(&mut self) {
        for &cause in Loss::ALL {
            let total = self.probes.losses(cause);
            let new = total.saturating_sub(self.losses[usize::from(cause.0)]);
            self.losses[usize::from(cause.0)] += new;
            self.store.counter(Counter::of_loss(cause)).lost.fetch_add(new, Relaxed);
            if new > 0 && cause == Loss::RING_LIFECYCLE {
                self.reconcile();
            }
        }
        if self.losses[usize::from(Loss::RING_EVENT.0)] > 0 {
            for spilled in self.probes.take_spills() {
                let Some(instrument) = InstrumentId::of_class(spilled.class) else { continue };
                let stat = Stat::new(spilled.count, spilled.sum, spilled.extremes);
                self.writer.record_totals(instrument, spilled.direction, &stat, spilled.bytes);
            }
        }
    }

    pub fn edit(&mut self, edits: Vec<Edit>) -> Result<()> {
        let truncates = edits.iter().any(|edit| matches!(edit, Edit::Truncate(_)));
        let muted: Vec<_> = self
            .writer
            .live_threads()
            .into_iter()
            .map(|(_, tid)| (tid, self.writer.is_muted(tid)))
            .collect();
        self.writer.edit(edits)?;
        if truncates {
            self.probes.forget_extremes();
        }
        for (tid, was_muted) in muted {
            if self.writer.is_muted(tid) != was_muted {
                self.probes.set_muted(tid, !was_muted);
            }
        }
        self.update_switches();
        // The kernel now drops releases too.
        if !self.switches.enabled.contains(Class::ANY_SYNCH) {
            self.forget_holds();
        }
        Ok(())
    }

    pub fn update_switches(&mut self) {
        if !self.frozen {
            let Families { probed, draining, .. } = self.families;
            self.switches = Switches { probed, draining, ..self.writer.switches() };
            self.probes.set_switches(self.switches);
        }
    }

    pub fn freeze(&mut self) {
        self.publish_waits_in_progress();
        self.probes.set_switches(Default::default());
        self.frozen = true;
    }

    pub fn lose(&self, counter: Counter) {
        self.store.counter(counter).lose();
    }
}
