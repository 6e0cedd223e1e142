//! The drain thread: it empties the ring into the components, and does the periodic work.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, mpsc::SyncSender},
};

use anyhow::Result;
use collector_common::{Class, ClassSet, Nanos, Pid, Tid};

use super::{components::Components, cost::CostMeter, in_progress, ticker::Ticker};
use crate::{
    component::{Annotator as _, Context},
    control::{Attacher, Reply, SkipRecovery},
    event::{CompactEvent, CompactSleep, Event, FutexSleep, WaitEvent},
    probe::{Kernel, Pace, Ring},
    sources::{edges::PendingId, requests, scheduler},
    store::{Counter, Edit, GraphCopy, SourceKey, Store, Tick},
    tasks::{Registry, Scope, Tracker},
};

const PERIOD: Nanos = Nanos(1_000_000_000);

pub struct Collector {
    cx: Context,
    registry: Registry,
    components: Components,
    cost: CostMeter,
    readings: in_progress::Readings,
    ticker: Option<Ticker>,
    /// When collection stopped.
    frozen_at: Option<Nanos>,
    next_period: Nanos,
    next_listing: Nanos,
    /// Threads that may be in a sleep from before they were traced.
    unexamined: Vec<(Pid, Tid)>,
    /// Until then the setup may still change, so no tracepoint is attached for it.
    has_scope: bool,
    has_logged_unknown_record: bool,
}

impl Collector {
    pub fn new(mut cx: Context, uprobes: Attacher, on_end: Box<dyn Fn() + Send>) -> Result<Self> {
        Ok(Self {
            components: Components::new(&mut cx, uprobes)?,
            cx,
            registry: Registry::new(on_end),
            cost: CostMeter::default(),
            readings: in_progress::Readings::default(),
            ticker: None,
            frozen_at: None,
            next_period: Nanos(0),
            next_listing: Nanos(0),
            unexamined: Vec::new(),
            has_scope: false,
            has_logged_unknown_record: false,
        })
    }

    fn tracker(&mut self) -> Tracker<'_> {
        Tracker { registry: &mut self.registry, cx: &mut self.cx, listener: &mut self.components }
    }

    /// True if the ring may hold more. `thorough` brings the store up to the present, for a client.
    pub fn collect(&mut self, ring: &mut impl Ring, thorough: bool) -> bool {
        if self.frozen_at.is_some() {
            return false;
        }
        let now = self.cx.kernel.now();
        self.cx.writer.set_time(now);
        let is_second_over = self.ticker.as_ref().is_some_and(|it| it.time_left(now) == Nanos(0));
        let is_periodic = now >= self.next_period || is_second_over;
        // Before the drain, which brings the exit of each call that did return.
        let functions = &self.components.annotators.functions;
        let left = if thorough { functions.overwritten_calls(&self.cx) } else { Vec::new() };
        let is_due = thorough || is_periodic;
        let ended = if is_due { self.cx.kernel.ended_threads() } else { Vec::new() };
        self.drain(ring, thorough || !ended.is_empty());
        self.components.annotators.functions.abandon(&mut self.cx, &left);
        self.recover(ring, now, thorough, is_periodic);
        self.follow_new_threads(now, thorough);
        if thorough {
            self.components.locks.settle(&mut self.cx);
        }
        // After a flush, the first wait of each kind is slow again.
        if is_due {
            self.cx.writer.flush();
            self.components.edges.flush(&mut self.cx);
            self.components.goroutines.flush(&mut self.cx);
        }
        if is_periodic {
            self.next_period = Nanos(now.0 + PERIOD.0);
            if self.cx.proc.is_out_of_descriptors() {
                self.cx.lose(Counter::Descriptors);
            }
        }
        if is_due {
            self.components.scheduler.sweep(&mut self.cx, &ended, now);
            self.housekeep(now);
        }
        if is_second_over {
            self.end_second();
        }
        if thorough {
            publish_map_memory(&*self.cx.kernel, &self.cx.store);
        }
        self.cx.kernel.flush_log();
        ring.is_filling() || !self.unexamined.is_empty()
    }

    pub fn start_ticker(&mut self, recorder: Option<SyncSender<Tick>>) {
        self.ticker = Some(Ticker::start(&mut self.cx, recorder));
    }

    pub fn time_to_next_second(&self) -> Option<Nanos> {
        self.ticker.as_ref().map(|it| it.time_left(self.cx.kernel.now()))
    }

    fn end_second(&mut self) -> Option<()> {
        if self.ticker.as_ref()?.is_recording() {
            self.components.locks.settle(&mut self.cx);
            self.readings.publish_waits(&mut self.cx, &mut self.components, self.registry.pids());
        }
        self.update_times();
        let ticker = self.ticker.as_mut()?;
        let mut tick = ticker.end_second(&mut self.cx)?;
        let graph = &mut tick.detail.as_mut()?.graph;
        graph.busy_outsiders = self.components.edges.busy_outsiders();
        graph.quotas.clone_from(&self.components.scheduler.quotas);
        ticker.send(&self.cx, tick);
        Some(())
    }

    /// Starts the count of threads that were found running, and looks into their sleeps.
    fn follow_new_threads(&mut self, now: Nanos, thorough: bool) {
        /// A listing goes through every thread on the machine.
        const LISTING_INTERVAL: Nanos = Nanos(100_000_000);
        /// So that the ring is drained meanwhile.
        const AT_A_TIME: usize = 64;
        if self.registry.needs_listing && (thorough || now >= self.next_listing) {
            self.next_listing = Nanos(now.0 + LISTING_INTERVAL.0);
            self.list_threads();
        }
        let left = if thorough { 0 } else { self.unexamined.len().saturating_sub(AT_A_TIME) };
        for (pid, tid) in self.unexamined.split_off(left) {
            in_progress::examine_first_sleep(&mut self.cx, &mut self.components, pid, tid);
        }
    }

    fn list_threads(&mut self) {
        self.tracker().list_threads();
        self.unexamined = self.cx.writer.tasks().live_threads();
    }

    /// Each step drains the ring first, so that `/proc` is never compared with older records.
    fn recover(&mut self, ring: &mut impl Ring, now: Nanos, thorough: bool, is_periodic: bool) {
        if (thorough || is_periodic)
            && let Some(recovery) =
                self.components.control.losses.take_skips(&self.cx, now, is_periodic)
        {
            self.drain(ring, true);
            if recovery == SkipRecovery::Tasks {
                self.tracker().recover_skipped();
            }
            self.tracker().reconcile();
        }
        if self.components.control.losses.take_lifecycle(&self.cx) {
            self.drain(ring, true);
            self.tracker().reconcile();
        }
        if self.registry.has_pending_reap() {
            self.drain(ring, true);
            self.tracker().reap();
        }
    }

    fn housekeep(&mut self, now: Nanos) {
        self.components.annotators.functions.publish_untimed_calls(&self.cx);
        self.components.control.losses.take_others(&mut self.cx);
        self.cx.writer.age();
        scheduler::take_contention(&mut self.cx);
        self.components.annotators.stacks.housekeep(&mut self.cx, now);
        let Components { control, annotators, .. } = &mut self.components;
        let hand_over = &mut |cx: &mut _, wait: &_| annotators.stacks.read_ahead(cx, wait);
        control.tracepoints.finish_draining(&mut self.cx, now, hand_over);
        if let Some(cgroup) = self.registry.new_cgroup() {
            self.cx.lose(Counter::Cgroups);
            if let Err(error) = self.attach(&Scope::Cgroup(cgroup)) {
                log::warn!("warning: {error:#}");
            }
        }
        self.cost.publish(&self.cx.store.cost, now);
    }

    fn drain(&mut self, ring: &mut impl Ring, patient: bool) {
        self.cost.see_ring(ring.used());
        let passes: &[_] = if patient { &[Pace::Patient] } else { &[Pace::InBursts, Pace::AtOnce] };
        for &pace in passes {
            // What was read of a target before says nothing of the records that have come since.
            self.components.annotators.stacks.runtimes.expire_reads();
            ring.drain(
                pace,
                #[inline(always)]
                |record| {
                    self.cost.events += 1;
                    if !CompactEvent::decode(record).is_some_and(|event| self.take_repeat(event)) {
                        self.take(record);
                    }
                },
            );
        }
    }

    /// The hot path: most waits only add to the aggregate of an earlier one. False for the rest.
    #[inline(always)]
    fn take_repeat(&mut self, event: CompactEvent<'_>) -> bool {
        self.components.locks.moved_on(&mut self.cx, event.tid());
        self.cx.writer.record_again(event.key(), &event.repeat(), None)
    }

    /// Returns the edge that it joined, if another like it need only be added there.
    #[inline(never)]
    fn take_compact(&mut self, key: SourceKey, event: &WaitEvent<'_>) -> Option<PendingId> {
        self.ensure_thread(event.wait().pid, event.wait().tid);
        let (aggregate, edge) = self.components.take_wait(&mut self.cx, event)?;
        self.cx.writer.add_source_key(key, aggregate);
        edge
    }

    #[inline(always)]
    fn take_sleep(&mut self, sleep: CompactSleep<'_>) {
        let (wait, key) = (sleep.wait(), sleep.key());
        match self.components.edges.find(wait.tid(), key) {
            Some(edge) if self.take_repeat(wait) => {
                self.components.edges.repeat(edge, &wait.repeat(), sleep.skipped())
            }
            _ => {
                if let Some(edge) = self.take_compact(wait.key(), &sleep.expand()) {
                    self.components.edges.add_compact_key(key, edge);
                }
            }
        }
    }

    #[inline(always)]
    fn take_futex_sleep(&mut self, sleep: FutexSleep<'_>) {
        let (tid, repeat) = (sleep.tid(), sleep.repeat());
        let Components { locks, edges, .. } = &mut self.components;
        locks.moved_on(&mut self.cx, tid);
        match edges.find_hand_over(tid, sleep.key()) {
            Some((edge, waker))
                if self.cx.writer.record_again(sleep.source_key(), &repeat, Some(waker)) =>
            {
                edges.repeat(edge, &repeat, sleep.skipped())
            }
            _ => {
                if let Some(edge) = self.take_compact(sleep.source_key(), &sleep.expand()) {
                    self.components.edges.add_compact_key(sleep.key(), edge);
                }
            }
        }
    }

    #[inline(never)]
    fn take(&mut self, record: &[u8]) {
        match Event::decode(record) {
            Ok(Event::Compact(compact)) => _ = self.take_compact(compact.key(), &compact.expand()),
            Ok(Event::Sleep(sleep)) => self.take_sleep(sleep),
            Ok(Event::FutexSleep(sleep)) => self.take_futex_sleep(sleep),
            Ok(Event::Wait(event)) => {
                self.ensure_thread(event.wait().pid, event.wait().tid);
                self.components.take_wait(&mut self.cx, &event);
            }
            Ok(Event::Function(event)) => {
                self.ensure_thread(event.span.pid, event.span.tid);
                self.components.take_function(&mut self.cx, &event);
            }
            Ok(Event::Name(event)) => self.components.take_name(&mut self.cx, event),
            Ok(Event::Code(event)) => self.components.take_code(&mut self.cx, event),
            Ok(Event::Task(event)) => self.tracker().take(&event),
            Ok(Event::SleepStack(event)) => {
                self.ensure_thread(event.stack.pid, event.stack.tid);
                self.components.annotators.stacks.take_sleep_stack(&mut self.cx, &event);
            }
            Ok(Event::CpuSample(event)) => self.components.take_cpu_sample(&mut self.cx, &event),
            Ok(Event::WakerStack(event)) => {
                self.components.annotators.stacks.take_waker_stack(&mut self.cx, &event);
            }
            Ok(Event::Context(context, frames)) => {
                self.components.annotators.stacks.take_context(&self.cx, context, frames)
            }
            Ok(Event::Goroutine(event)) => self.components.take_goroutine(&mut self.cx, event),
            Ok(Event::Times(times)) => {
                self.components.scheduler.take(&mut self.cx, times);
                self.components.pass_on_remainders(&mut self.cx);
            }
            Ok(Event::Request(request)) => {
                requests::take(&mut self.cx, &mut self.components.annotators, request);
            }
            Err(unknown) => {
                self.cx.lose(Counter::UnknownRecords);
                if !std::mem::replace(&mut self.has_logged_unknown_record, true) {
                    log::error!("{unknown}");
                }
            }
        }
    }

    #[inline]
    fn ensure_thread(&mut self, pid: Pid, tid: Tid) {
        if !self.cx.writer.tasks().has_thread(tid) {
            self.tracker().adopt(pid, tid);
        }
    }

    fn begin(&mut self) -> Result<()> {
        self.has_scope = true;
        self.follow_setup()?;
        self.ticker.iter_mut().for_each(|it| it.begin(&self.cx));
        Ok(())
    }

    pub fn attach(&mut self, scope: &Scope) -> Result<Reply> {
        // Symbols are read before any wait can be held up by that. Of a whole machine's, most will
        // never be needed.
        let early =
            if matches!(scope, Scope::All) { Vec::new() } else { scope.members(&*self.cx.proc) };
        let spaces = &mut self.components.annotators.stacks.spaces;
        let _preloaded: Vec<_> =
            early.into_iter().map(|pid| spaces.preload(&self.cx, pid)).collect();
        self.begin()?;
        let pids = self.tracker().attach(scope)?;
        self.unexamined = self.cx.writer.tasks().live_threads();
        Ok(self.components.control.attach_uprobes(self.components.annotators.code(), &pids))
    }

    /// Probes the modules that the program is sure or likely to load, so that no call is missed.
    pub fn attach_before_exec(
        &mut self,
        pid: Pid,
        program: &Path,
        libraries: &[PathBuf],
    ) -> Result<Reply> {
        self.begin()?;
        self.tracker().await_exec(pid);
        let Components { control, annotators, .. } = &mut self.components;
        let named =
            control.uprobes.specs.iter().filter_map(|spec| spec.path.as_ref().map(Path::new));
        let libraries: Vec<_> = named.chain(libraries.iter().map(PathBuf::as_path)).collect();
        let modules = annotators.stacks.spaces.expect(pid, program, &libraries);
        Ok(control.uprobes.attach(modules.iter().map(|module| (pid, Arc::clone(module))).collect()))
    }

    pub fn edit(&mut self, edits: Vec<Edit>) -> Result<()> {
        let truncates = edits.iter().any(|edit| matches!(edit, Edit::Truncate(_)));
        // The time so far belongs to the old setup.
        self.update_times();
        let writer = &mut self.cx.writer;
        let threads = writer.tasks().live_threads().into_iter();
        let muted: Vec<_> = threads.map(|(_, tid)| (tid, writer.is_muted(tid))).collect();
        writer.edit(edits)?;
        self.components.edges.forget_requests();
        if truncates {
            self.cx.change_control(|it| it.overflow_epoch = it.overflow_epoch.wrapping_add(1));
        }
        for (tid, was_muted) in muted {
            if self.cx.writer.is_muted(tid) != was_muted {
                self.cx.kernel.set_muted(tid, !was_muted);
            }
        }
        self.follow_setup()
    }

    fn follow_setup(&mut self) -> Result<()> {
        if !self.has_scope {
            return Ok(());
        }
        let Components { control, annotators, .. } = &mut self.components;
        let hand_over = &mut |cx: &mut _, wait: &_| annotators.stacks.read_ahead(cx, wait);
        let stale = control.follow_setup(&mut self.cx, hand_over)?;
        if stale.mappings {
            self.tracker().resync();
        }
        if stale.threads && !self.registry.pids().is_empty() {
            self.list_threads();
        }
        // The probes then drop releases too.
        if !self.cx.config().enabled.contains(Class::ANY_SYNCH) {
            self.components.locks.forget_holds();
        }
        Ok(())
    }

    /// Makes only the families in `probed` count calls. Counted calls of the families in `draining` may still block.
    pub fn set_families(&mut self, probed: ClassSet, draining: ClassSet) {
        if self.probed_families() != probed {
            self.components.locks.forget_holds();
        }
        self.components.control.set_families(&mut self.cx, probed, draining);
    }

    pub fn probed_families(&self) -> ClassSet {
        self.cx.config().probed
    }

    /// Puts the uprobes of these families on every target, and takes the others off.
    pub fn attach_families(&mut self, families: ClassSet) -> Reply {
        let Components { control, annotators, .. } = &mut self.components;
        control.uprobes.want(families);
        control.attach_uprobes(annotators.code(), &self.registry.pids())
    }

    pub fn publish_waits_in_progress(&mut self) {
        if self.frozen_at.is_none() {
            self.readings.publish(&mut self.cx, &mut self.components, self.registry.pids());
        }
    }

    pub fn unread_threads(&self) -> Vec<(Pid, Tid)> {
        self.readings.unread_threads(&self.cx)
    }

    /// Does the slow part of [`Collector::publish_waits_in_progress`] for some of the threads.
    pub fn read_waits_ahead(&mut self, threads: Vec<(Pid, Tid)>) {
        if self.frozen_at.is_none() {
            self.readings.read_all(
                &mut self.cx,
                &mut self.components,
                &self.registry.pids(),
                threads,
            );
        }
    }

    pub fn copy_graph(&mut self) -> GraphCopy {
        self.update_times();
        self.publish_waits_in_progress();
        let mut graph = self.cx.writer.copy_graph();
        let now = self.frozen_at.unwrap_or_else(|| self.cx.kernel.now());
        self.components.edges.complete(&self.cx, &mut graph, now);
        self.components.goroutines.complete(&self.cx, &mut graph, now);
        graph.quotas.clone_from(&self.components.scheduler.quotas);
        graph
    }

    pub fn update_times(&mut self) {
        if self.frozen_at.is_none() {
            self.components.scheduler.update(&mut self.cx, &mut self.components.annotators);
            self.components.pass_on_remainders(&mut self.cx);
            self.components.edges.flush(&mut self.cx);
        }
    }

    /// The reply comes when `probe_gaps` is complete.
    pub fn freeze(&mut self) -> Reply {
        self.end_second();
        self.ticker = None;
        self.update_times();
        self.publish_waits_in_progress();
        self.frozen_at = Some(self.cx.kernel.now());
        self.components.control.freeze(&mut self.cx)
    }

    /// Returns when every uprobe is off.
    pub fn detach_uprobes(&mut self) {
        self.components.control.uprobes.stop();
    }
}

fn publish_map_memory(kernel: &dyn Kernel, store: &Store) {
    let (charged, meter) = (kernel.map_memory(), &store.counter(Counter::KernelMaps).memory);
    meter.blocks.settle(charged.maps);
    meter.bytes.settle(charged.bytes);
}
