//! The store's only writer: takes in waits and changes to the setup.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, bail};
use collector_common::{Class, Direction, Generation, Nanos, Op, Switches, Tid};

use super::{
    Event, EventId, Handle, InProgress, IoObject, Level, Observed, Outcome, Stat, Store, Subject,
    ThreadId, Truncate,
    actors::Actors,
    instruments::Instruments,
    objects::Objects,
    table_stats::Tables,
    tasks::{Tasks, Thread},
    variables::{Variable, Variables},
};
use crate::instrument::{
    Change, Consumer, Flags, InstrumentId, IoKind, Kind, Setup, SynchKind, Timer, TimerUser,
};

/// A change that a client asks for.
#[derive(Clone, Debug)]
pub enum Edit {
    Setup(Change),
    Thread { id: ThreadId, instrumented: bool, history: bool },
    Truncate(Truncate),
}

pub struct Writer {
    pub(super) store: Arc<Store>,
    pub(super) setup: Arc<Setup>,
    pub(super) now: Nanos,
    pub(super) instruments: Instruments,
    pub(super) tasks: Tasks,
    pub(super) actors: Actors,
    pub(super) objects: Objects,
    pub(super) tables: Tables,
    active: [bool; Consumer::ALL.len()],
    next_idle_scan: Nanos,
    setup_metered: [usize; 2],
}

impl Writer {
    pub fn new(variables: Variables, epoch: Nanos) -> Self {
        let store = Arc::new(Store::new(variables, epoch));
        let mut setup = Setup::default();
        setup.actors.truncate(store.variables.capacity(Variable::SetupActors));
        setup.objects.truncate(store.variables.capacity(Variable::SetupObjects));
        // With no room for the row that matches everything, everything is left out.
        for (size, rows) in [
            (Variable::SetupActors, setup.actors.len()),
            (Variable::SetupObjects, setup.objects.len()),
        ] {
            if rows == 0 {
                store.gauge(size).lose();
            }
        }
        let mut writer = Self {
            setup: Arc::default(),
            now: epoch,
            instruments: Instruments::new(&store),
            tasks: Tasks::default(),
            actors: Actors::new(&store),
            objects: Objects::new(&store),
            tables: Tables::new(&store),
            active: [true; _],
            next_idle_scan: epoch,
            setup_metered: [0; _],
            store,
        };
        writer.publish(setup);
        writer
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Sets the time by which records age.
    pub fn set_time(&mut self, now: Nanos) {
        self.now = now;
        self.store.clock.store(now.0, Relaxed);
    }

    pub fn register(&mut self, kind: SynchKind, module: &str, symbol: &str) -> InstrumentId {
        self.instruments.register(kind, &kind.instrument_name(module, symbol), &self.setup)
    }

    /// An instrument's flags as they stood in `generation`.
    #[inline]
    pub fn flags(&self, instrument: InstrumentId, generation: Generation) -> Flags {
        self.instruments.flags(instrument, generation, &self.setup)
    }

    #[inline]
    fn is_active(&self, consumer: Consumer) -> bool {
        self.active[consumer as usize]
    }

    #[inline]
    pub(super) fn mutes(&self, thread: &Thread) -> bool {
        self.is_active(Consumer::Thread) && !thread.instrumented
    }

    /// The thread, if its waits count.
    #[inline]
    fn observer(&self, tid: Tid) -> Option<Thread> {
        let thread = self.tasks.threads.get(&tid)?;
        (self.is_active(Consumer::Global) && !self.mutes(thread)).then_some(*thread)
    }

    /// Takes in a finished wait of a started thread.
    pub fn record(&mut self, wait: &Observed, mut subject: Subject<'_>) {
        let Some(thread) = self.observer(wait.tid) else { return };
        let length = wait.length();
        let stat = if wait.continued { Stat::extension(length) } else { Stat::of(length) };
        let kept = self.is_active(Consumer::Current);
        let id = EventId(if kept { thread.last_event.0 + 1 } else { 0 });
        let mut event = Event::new(wait, thread.id, thread.pid, id);

        if !self.add_to_instance(&event, &stat, &thread, &mut subject) {
            let bytes = wait.bytes.unwrap_or(0);
            self.instruments.fold_stat(wait.instrument, wait.op.direction(), &stat, bytes);
        }
        self.objects.sources.add(wait.instrument, wait.site, &stat);
        if !wait.stack.is_none() && self.is_active(Consumer::Stacks) {
            self.objects.stacks.add(wait.instrument, wait.stack, &stat);
        }
        if let Some(length) = length.filter(|_| !wait.continued) {
            self.instruments.record_length(wait.instrument, length);
        }
        if self.is_active(Consumer::Thread) {
            self.actors.add(&thread.lineage, Level::Thread as usize, wait.instrument, &stat);
        }
        if kept {
            event.set_subject(&subject);
            self.keep(&event);
        }
    }

    /// False if the wait has no instance to count in.
    #[inline]
    fn add_to_instance(
        &mut self,
        event: &Event,
        stat: &Stat,
        thread: &Thread,
        subject: &mut Subject<'_>,
    ) -> bool {
        match (self.instruments.kind(event.instrument), subject) {
            (Kind::Synch(kind), Subject::Lock(address)) => self
                .synch_instance(kind, event.instrument, thread, *address)
                .map(|handle| self.add_to_synch(kind, handle, stat, event.site))
                .is_some(),
            (Kind::Io(_), Subject::Io(object)) => {
                let found = self.update_io(object, thread, |record| {
                    if stat.max() > record.stat.max() || record.slowest.is_none() {
                        record.slowest = event.site;
                    }
                    record.stat.record(event.op.direction(), stat, event.bytes().unwrap_or(0));
                });
                self.add_to_table(object, event, stat);
                self.follow_lifetime(object, event);
                found
            }
            (Kind::FileLock, Subject::Io(file)) => {
                // The instance only lends its name to the event.
                self.update_io(file, thread, |_| {});
                self.add_to_table(file, event, stat);
                if event.outcome == Outcome::OK {
                    self.grant(file, event);
                }
                false
            }
            _ => false,
        }
    }

    #[inline]
    fn follow_lifetime(&mut self, object: &IoObject, event: &Event) {
        let is_file = object.kind == IoKind::File;
        if event.op == Op::CLOSE && is_file {
            self.close_table(object, event.pid);
        } else if matches!(event.op, Op::CLOSE | Op::DELETE | Op::RENAME) {
            self.objects.io[object.kind as usize].end(object.instance, self.now);
            if let Some(table) = self.tables.shares.find(object.key) {
                self.tables.shares.end(table, self.now);
            }
        }
    }

    #[inline]
    fn keep(&mut self, event: &Event) {
        let [history, history_long] =
            [Consumer::History, Consumer::HistoryLong].map(|it| self.is_active(it));
        let Some(thread) = self.tasks.threads.get_mut(&event.tid) else { return };
        thread.last_event = event.id;
        let own = thread.lineage[Level::Thread as usize];
        if !own.is_none() {
            self.store.latest.write(own.index(), event);
            if thread.history && history {
                self.store.push_history(own, thread.history_count, event);
                thread.history_count += 1;
            }
        }
        if thread.history && history_long {
            self.store.push_history_long(event);
        }
    }

    /// Counts the bytes at the far end of a transfer, whose one wait belongs to the near end.
    pub fn record_bytes(
        &mut self,
        tid: Tid,
        object: &mut IoObject,
        direction: Direction,
        bytes: u64,
    ) {
        let Some(thread) = self.observer(tid) else { return };
        let none = Stat::default();
        if !self.update_io(object, &thread, |record| record.stat.record(direction, &none, bytes)) {
            self.instruments.fold_stat(object.instrument, direction, &none, bytes);
        }
    }

    /// Takes in waits of which only the totals are known.
    pub fn record_totals(
        &mut self,
        id: InstrumentId,
        direction: Direction,
        stat: &Stat,
        bytes: u64,
    ) {
        self.instruments.fold_stat(id, direction, stat, bytes);
    }

    /// The row for a wait that has not ended. A lock gets its instance now.
    pub fn describe(&mut self, wait: &Observed, subject: &Subject<'_>) -> Option<InProgress> {
        let thread = self.observer(wait.tid).filter(|_| self.is_active(Consumer::Current))?;
        if let (Kind::Synch(kind), Subject::Lock(address)) =
            (self.instruments.kind(wait.instrument), subject)
            && let Some(handle) = self.synch_instance(kind, wait.instrument, &thread, *address)
        {
            self.add_to_synch(kind, handle, &Stat::default(), Handle::NONE);
        }
        let mut event = Event::new(wait, thread.id, thread.pid, EventId(thread.last_event.0 + 1));
        event.set_subject(subject);
        let object = if let Subject::Io(it) = subject { Some(Arc::clone(&it.label)) } else { None };
        Some(InProgress { event, object, stack: wait.stack, blocker: None, deadlock: None })
    }

    /// Ends idle objects, and recycles what ended long enough ago.
    pub fn age(&mut self) {
        let before = |span: Duration| self.now.0.checked_sub(span.as_nanos() as u64).map(Nanos);
        let [idle, ended] = [Variable::RetainIdle, Variable::RetainEnded]
            .map(|it| self.store.variables.duration(it));
        let (idle_deadline, ended_deadline) = (idle.and_then(before), ended.and_then(before));
        if let (Some(span), Some(deadline)) = (idle, idle_deadline)
            && self.now >= self.next_idle_scan
        {
            self.end_idle_objects(deadline);
            self.end_idle_tables(deadline);
            self.next_idle_scan = Nanos(self.now.0 + span.as_nanos() as u64 / 16);
        }
        if let Some(deadline) = ended_deadline {
            self.actors.recycle_expired(deadline);
            self.recycle_expired_objects(deadline);
            self.recycle_expired_tables(deadline);
        }
    }

    /// Makes all of the edits, or none.
    pub fn edit(&mut self, edits: Vec<Edit>) -> Result<()> {
        let mut setup = Setup::clone(&self.setup);
        setup.generation.0 += 1;
        for edit in &edits {
            match edit {
                Edit::Setup(change) => setup.apply(change.clone())?,
                Edit::Truncate(Truncate::SetupActors) => setup.actors.clear(),
                Edit::Truncate(Truncate::SetupObjects) => setup.objects.clear(),
                Edit::Truncate(_) | Edit::Thread { .. } => {}
            }
            self.ensure_room(Variable::SetupActors, setup.actors.len())?;
            self.ensure_room(Variable::SetupObjects, setup.objects.len())?;
        }
        for edit in edits {
            match edit {
                Edit::Setup(Change::Instruments(rule)) => self.instruments.apply(&rule),
                Edit::Setup(_) => {}
                Edit::Thread { id, instrumented, history } => {
                    self.set_thread_flags(id, instrumented, history);
                }
                Edit::Truncate(what) => self.truncate(what),
            }
        }
        self.publish(setup);
        Ok(())
    }

    fn ensure_room(&self, size: Variable, rows: usize) -> Result<()> {
        let (name, capacity) = (size.definition().name, self.store.variables.capacity(size));
        if rows > capacity {
            self.store.gauge(size).lose();
            bail!("the table {} is full: {name} is {capacity}", name.trim_end_matches("_size"));
        }
        Ok(())
    }

    fn publish(&mut self, setup: Setup) {
        let sizes = [Variable::SetupActors, Variable::SetupObjects].into_iter().zip(setup.sizes());
        for ((size, bytes), metered) in sizes.zip(&mut self.setup_metered) {
            self.store.gauge(size).memory.resize(metered, bytes);
        }
        self.active = Consumer::ALL.map(|consumer| setup.is_active(consumer));
        self.setup = Arc::new(setup);
        self.store.setup.store(Arc::clone(&self.setup));
    }

    /// The setup, as far as the probes can follow it.
    pub fn switches(&self) -> Switches {
        let mut switches = Switches { generation: self.setup.generation, ..Switches::default() };
        if !self.is_active(Consumer::Global) {
            return switches;
        }
        let micros = self.store.variables.get(Variable::StackThreshold) as u64;
        let wanted = self.is_active(Consumer::Stacks);
        switches.stack_threshold = Nanos(if wanted { micros * 1000 } else { u64::MAX });
        let mut synch = self.setup.rules.later_flags();
        for (label, flags) in self.instruments.iter() {
            if label.kind.is_synch() {
                synch.enabled |= flags.enabled;
                synch.timed |= flags.timed;
            }
            if label.id.0 < Class::ANY_SYNCH.0.into() {
                let class = Class(label.id.0 as u8);
                let user = if label.kind == Kind::Idle { TimerUser::Idle } else { TimerUser::Wait };
                switches.enabled.set(class, flags.enabled);
                switches.timed.set(class, flags.timed);
                switches.coarse.set(class, self.setup.timer(user) == Timer::Tick);
            }
        }
        switches.enabled.set(Class::ANY_SYNCH, synch.enabled);
        switches.timed.set(Class::ANY_SYNCH, synch.timed);
        switches
    }
}
