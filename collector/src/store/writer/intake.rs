//! The path of an event into the summaries and the rings.

use std::sync::Arc;

use collector_common::{CallNumber, Direction, Nanos, Op, Pid, Tid};

use super::{
    Writer,
    batch::{AggregateId, AggregationKey, Amount, SourceKey},
    tasks::Thread,
};
use crate::{
    instrument::{Consumer, InstrumentId, IoKind, Kind, SynchKind, Tier},
    store::{
        Event, EventId, Handle, Hint, InProgress, IoObject, KernelFunctionId, Level, LockId,
        Observed, Outcome, Repeat, Stat, Statement, Subject, ThreadId, container::LOSSES,
    },
};

impl Writer {
    /// The thread, if its waits count.
    #[inline]
    pub(super) fn observer(&self, tid: Tid) -> Option<Thread> {
        let thread = self.tasks.threads.get(&tid)?;
        (self.settings.is_active(Consumer::Global) && !self.mutes(thread)).then_some(*thread)
    }

    /// Takes the id of an event that is beginning, and in which others may nest.
    pub fn begin_event(&mut self, tid: Tid, tier: Tier) -> EventId {
        let kept = self.observer(tid).is_some() && self.settings.is_active(Consumer::Current(tier));
        self.tasks.threads.get_mut(&tid).filter(|_| kept).map_or(EventId(0), |thread| {
            thread.last_event.0 += 1;
            thread.last_event
        })
    }

    fn event(&self, wait: &Observed, thread: &Thread) -> Event {
        let tier = self.instruments.kind(wait.instrument).tier();
        let next = || {
            EventId(if self.settings.is_active(Consumer::Current(tier)) {
                thread.last_event.0 + 1
            } else {
                0
            })
        };
        Event::new(wait, thread.id, thread.pid, wait.id.unwrap_or_else(next), tier)
    }

    /// Takes in a finished event of a started thread. The summaries have it after [`Writer::flush`].
    #[inline(always)]
    pub fn record(&mut self, wait: &Observed, subject: Subject<'_>) -> Option<AggregateId> {
        let aggregate =
            AggregationKey::of(wait, &subject).and_then(|it| self.batch.repeat(it, wait));
        if aggregate.is_none() {
            return self.record_first(&{ *wait }, subject);
        }
        let mut event = Event::new(wait, ThreadId(0), Pid(0), EventId(0), Tier::Wait);
        event.set_subject(&subject);
        self.keep_repeat(event, wait.length());
        aggregate
    }

    /// [`Writer::record`] of a wait with the key of an earlier one. False if the key is not known.
    /// A lock's waits with one key differ in their `blocker` too.
    #[inline(always)]
    pub fn record_again(
        &mut self,
        key: SourceKey,
        repeat: &Repeat,
        blocker: Option<ThreadId>,
    ) -> bool {
        let Some(mut event) = self.batch.repeat_as(key, repeat).map(|it| it.repeated(repeat))
        else {
            return false;
        };
        event.blocker = blocker.unwrap_or(event.blocker);
        self.keep_repeat(event, repeat.length());
        true
    }

    #[inline(always)]
    fn keep_repeat(&mut self, event: Event, length: Option<Nanos>) {
        if let Some(length) = length {
            self.instruments.record_length(event.instrument, length);
        }
        if self.settings.is_active(Consumer::Current(Tier::Wait)) {
            self.keep(event, Tier::Wait, None, true);
        }
    }

    #[inline(never)]
    fn record_first(&mut self, wait: &Observed, mut subject: Subject<'_>) -> Option<AggregateId> {
        if matches!(wait.op, Op::CLOSE | Op::DELETE | Op::RENAME) {
            // What comes later would bring the object back to life.
            self.flush();
        }
        let thread = self.observer(wait.tid)?;
        let (mut event, amount, losses) =
            (self.event(wait, &thread), Amount::of(wait), LOSSES.get());
        self.summarise(&event, &amount, &thread, &mut subject);
        self.add_to_stack(wait, &amount);
        if let Some(length) = wait.length().filter(|_| !wait.continued) {
            self.instruments.record_length(wait.instrument, length);
        }
        event.set_subject(&subject);
        if event.id != EventId(0) && self.settings.is_active(Consumer::Current(event.tier())) {
            let statement = if let Subject::Statement(it) = subject { Some(it) } else { None };
            self.keep(event, event.tier(), statement, false);
        }
        // One that found no room must go on being counted as lost.
        let key = AggregationKey::of(wait, &subject)
            .filter(|_| LOSSES.get() == losses && event.tier() == Tier::Wait)?;
        if self.batch.is_full() {
            self.flush();
        }
        Some(self.batch.begin(key, event, &subject))
    }

    fn add_to_stack(&mut self, wait: &Observed, amount: &Amount) {
        if !wait.stack.is_none() && self.settings.is_active(Consumer::Stacks) {
            self.objects.stacks.add(
                wait.instrument,
                wait.stack,
                &amount.stat,
                wait.kernel_function,
            );
            if let Some(detail) = &mut self.journal.detail {
                detail.stacks.entry((wait.instrument, wait.stack)).or_default().add(&amount.stat);
            }
        }
    }

    /// Takes in the traced part of a wait that began before the attach. It adds time to the
    /// summaries, and is no event: its start and its length are not known.
    pub fn record_remainder(&mut self, wait: &Observed, mut subject: Subject<'_>) {
        let wait =
            Observed { continued: true, had_slept: true, outcome: Outcome::UNKNOWN, ..*wait };
        if let Some(thread) = self.observer(wait.tid) {
            let (event, amount) = (self.event(&wait, &thread), Amount::of(&wait));
            self.summarise(&event, &amount, &thread, &mut subject);
            self.add_to_stack(&wait, &amount);
        }
    }

    /// Lets [`Writer::record_again`] find the aggregate that a wait has just joined.
    pub fn add_source_key(&mut self, key: SourceKey, aggregate: AggregateId) {
        self.batch.add_source_key(key, aggregate);
    }

    /// Call when a source key has come to mean something else.
    pub fn clear_source_keys(&mut self) {
        self.batch.clear_source_keys();
    }

    /// Brings the summaries up to date with every wait that has been recorded.
    pub fn flush(&mut self) {
        if self.batch.is_empty() {
            return;
        }
        let mut aggregates = self.batch.take();
        for mut aggregate in aggregates.drain(..) {
            let (first, amount) = (aggregate.first, aggregate.amount);
            if let Some(thread) = self.observer(first.tid) {
                self.summarise(&first, &amount, &thread, &mut aggregate.subject.borrow());
                self.catch_up_latest(&thread);
            }
        }
        self.batch.reuse(aggregates);
    }

    /// `event` stands for all the waits of `amount`.
    fn summarise(
        &mut self,
        event: &Event,
        amount: &Amount,
        thread: &Thread,
        subject: &mut Subject<'_>,
    ) {
        let (instrument, stat) = (event.instrument, &amount.stat);
        if !self.add_to_instance(event, amount, thread, subject) {
            self.instruments.fold_stat(instrument, event.op.direction(), stat, amount.bytes);
        }
        if event.tier() == Tier::Wait {
            self.objects.sources.add(instrument, event.site, stat, KernelFunctionId::NONE);
            if let Some(detail) = &mut self.journal.detail {
                let object = if let Subject::Io(it) = subject { Some(&**it) } else { None };
                detail.add_waits(
                    (thread.pid, instrument, event.site),
                    event.op.direction(),
                    object,
                    stat,
                    amount.bytes,
                );
            }
        }
        if self.settings.is_active(Consumer::Thread) {
            self.tasks.actors.add(&thread.lineage, Level::Thread as usize, instrument, stat);
        }
    }

    /// False if the wait has no instance to count in.
    #[inline]
    fn add_to_instance(
        &mut self,
        event: &Event,
        amount: &Amount,
        thread: &Thread,
        subject: &mut Subject<'_>,
    ) -> bool {
        let stat = &amount.stat;
        let kind = match self.instruments.kind(event.instrument) {
            Kind::Function(Tier::Wait) => Kind::Synch(SynchKind::Futex),
            kind => kind,
        };
        match (kind, subject) {
            (Kind::Synch(kind), &mut Subject::Lock(address)) => {
                let lock = LockId { kind, instrument: event.instrument, address };
                self.objects.add_to_lock(thread, lock, stat, event.site, amount.unblocked)
            }
            (_, Subject::Statement(statement)) => {
                if self.settings.is_active(Consumer::Digest) {
                    self.digests.add(statement, stat);
                }
                false
            }
            (Kind::Io(_), Subject::Io(object)) => {
                let found = self.objects.update_io(object, thread, |record| {
                    if stat.max() > record.stat.max() || record.slowest.is_none() {
                        record.slowest = event.site;
                    }
                    record.stat.record(event.op.direction(), stat, amount.bytes);
                });
                self.tables.add(&self.settings, object, thread.process, event, stat);
                self.follow_lifetime(object, thread, event.op);
                found
            }
            (Kind::FileLock, Subject::Io(file)) => {
                // The instance only lends its name to the event.
                self.objects.update_io(file, thread, |_| {});
                self.tables.add(&self.settings, file, thread.process, event, stat);
                if event.outcome == Outcome::OK {
                    self.tables.grant(file, thread.process, event);
                }
                false
            }
            _ => false,
        }
    }

    #[inline]
    fn follow_lifetime(&mut self, object: &IoObject, thread: &Thread, op: Op) {
        if op == Op::CLOSE && object.kind == IoKind::File {
            self.tables.close(object, thread.process);
        } else if matches!(op, Op::CLOSE | Op::DELETE | Op::RENAME) {
            self.objects.end_io(object);
            self.tables.end(object);
        }
    }

    /// An event with no id takes the thread's next.
    #[inline(always)]
    fn keep(
        &mut self,
        mut event: Event,
        tier: Tier,
        statement: Option<&Arc<Statement>>,
        repeat: bool,
    ) {
        let (history, history_long) = (
            self.settings.is_active(Consumer::History(tier)),
            self.settings.is_active(Consumer::HistoryLong(tier)),
        );
        let Some(thread) = self.tasks.threads.get_mut(&event.tid) else { return };
        if event.id == EventId(0) {
            (event.thread, event.pid, event.id) =
                (thread.id, thread.pid, EventId(thread.last_event.0 + 1));
        }
        thread.last_event = thread.last_event.max(event.id);
        event.end_id = thread.last_event;
        let (own, rings) =
            (thread.lineage[Level::Thread as usize], &self.store.events[tier as usize]);
        if !own.is_none() {
            let index = &mut thread.history_index[tier as usize];
            let pushed = thread.history && history && rings.push(own, index, &event, statement);
            if !(pushed && repeat) {
                rings.set_latest(own, &event, statement);
            }
        }
        if thread.history && history_long {
            rings.push_long(&event, statement);
        }
    }

    /// A repeat that goes into its thread's history becomes the latest event only now.
    fn catch_up_latest(&self, thread: &Thread) {
        let own = thread.lineage[Level::Thread as usize];
        if !own.is_none()
            && thread.history
            && self.settings.is_active(Consumer::History(Tier::Wait))
        {
            let tier = Tier::Wait as usize;
            self.store.events[tier].take_latest_from_history(own, thread.history_index[tier]);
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
        let (none, bytes) = (Stat::default(), Some(bytes));
        if !self
            .objects
            .update_io(object, &thread, |record| record.stat.record(direction, &none, bytes))
        {
            self.instruments.fold_stat(object.instrument, direction, &none, bytes);
        }
    }

    pub fn record_hold(&mut self, tid: Tid, lock: LockId, length: Option<Nanos>, site: Handle) {
        if let Some(thread) = self.observer(tid) {
            self.objects.add_hold(&thread, lock, &Stat::of(length), site);
        }
    }

    /// Takes in waits of which only the totals are known.
    pub fn record_totals(
        &mut self,
        id: InstrumentId,
        direction: Direction,
        stat: &Stat,
        bytes: Option<u64>,
    ) {
        self.instruments.fold_stat(id, direction, stat, bytes);
        if let Some(detail) = &mut self.journal.detail {
            detail.add_waits((Pid(0), id, Handle::NONE), direction, None, stat, bytes);
        }
    }

    /// The row for an event that has not ended. A lock gets its instance now.
    pub fn describe(&mut self, wait: &Observed, subject: &Subject<'_>) -> Option<InProgress> {
        let thread = self.observer(wait.tid)?;
        let mut event = Some(self.event(wait, &thread)).filter(|event| event.id != EventId(0))?;
        if let (Kind::Synch(kind), &Subject::Lock(address)) =
            (self.instruments.kind(wait.instrument), subject)
        {
            let lock = LockId { kind, instrument: wait.instrument, address };
            self.objects.add_to_lock(&thread, lock, &Stat::default(), Handle::NONE, 0);
        }
        event.set_subject(subject);
        event.outcome = Outcome::UNKNOWN;
        let object = if let Subject::Io(it) = subject { Some(Arc::clone(&it.label)) } else { None };
        let statement =
            if let Subject::Statement(it) = subject { Some(Arc::clone(it)) } else { None };
        Some(InProgress {
            event,
            object,
            statement,
            stack: wait.stack,
            blocker: None,
            call: CallNumber::UNKNOWN,
            hint: Hint::None,
            asleep: Nanos(0),
            deadlock: None,
            queries: [None, None],
        })
    }
}
