//! Reads the waits that have not ended from the threads' slots, when a client asks for them.

use std::{cell::OnceCell, sync::Arc};

use collector_common::{
    self as wire, Generation, ListedThread, Nanos, Pid, Tid, WHOLE_STACK, WaitFlags,
};
use hashbrown::HashMap;

use super::{blockers::cycles, components::Components};
use crate::{
    component::{Annotator as _, Context},
    event::WaitEvent,
    instrument::{Kind, SynchKind},
    sources::{
        scheduler::FirstSleep,
        syscalls::{self, FileLockHolders},
    },
    store::{Counter, Hint, InProgress, IoObject, OwnedSubject, variables::Variable},
};

/// A row, with what tells its wait from the thread's next.
#[derive(Clone)]
pub struct Reading {
    row: InProgress,
    identity: Identity,
}

/// The setup, the start of the thread's count and that of its sleep. While these stay the same, so
/// does its wait.
type Stamp = (Generation, Nanos, Nanos);

/// The readings of the threads that were in a long sleep with no owner, and when each was made.
/// Reading a stack takes far longer than checking a slot.
#[derive(Default)]
pub struct Readings(HashMap<Tid, (Stamp, Nanos, Reading)>);

/// A reading keeps its lock's instance from ageing, so it is made anew now and then.
const KEPT: Nanos = Nanos(30_000_000_000);

/// `None` unless the thread is asleep.
fn stamp(cx: &Context, tid: Tid) -> Option<Stamp> {
    let slot = cx.kernel.slot(tid).filter(|it| cx.is_counted(it))?;
    let wire::Accounting { started, since, woken_at, state, .. } = slot.accounting;
    (state.is_asleep() && woken_at <= since).then_some((cx.config().generation, started, since))
}

fn may_have_owner(cx: &Context, row: &InProgress) -> bool {
    let kind = cx.store.instrument(row.event.instrument).map(|it| it.kind);
    matches!(
        kind,
        Some(Kind::Synch(SynchKind::Mutex | SynchKind::Rwlock) | Kind::Join | Kind::FileLock)
    ) || cx.store.meaning(row.event.site).is_lock()
}

type Identity = (u32, wire::Registers, u64);

/// A wait that the probes did not see begin has no sequence number.
fn identity(wait: &wire::Wait) -> Identity {
    let object = if wait.class.is_synch() { wait.lock().word.0 } else { wait.io().object.0 };
    (wait.sequence, wait.registers, object)
}

impl Readings {
    pub fn publish(&mut self, cx: &mut Context, components: &mut Components, targets: Vec<Pid>) {
        let control = &components.control;
        control.families.publish(
            &cx.store,
            &control.uprobes,
            components.annotators.code(),
            &targets,
        );
        self.publish_waits(cx, components, targets);
    }

    pub fn publish_waits(
        &mut self,
        cx: &mut Context,
        components: &mut Components,
        targets: Vec<Pid>,
    ) {
        let threads = cx.writer.tasks().live_threads();
        self.0.retain(|&tid, _| cx.writer.tasks().has_thread(tid));
        let mut readings = self.read_all(cx, components, &targets, threads);
        let waits_for =
            readings.iter().filter_map(|(&tid, it)| Some((tid, it.row.blocker?))).collect();
        let mut deadlocks = 0;
        for cycle in cycles(&waits_for) {
            // The threads were read one after another. Only if none has moved since was there a moment
            // at which all were waiting.
            let threads = cycle.iter().map(|tid| (readings[tid].row.event.pid, *tid)).collect();
            let again = self.read_all(cx, components, &targets, threads);
            let state = |it: &Reading| (it.identity, it.row.blocker);
            if cycle.iter().all(|tid| again.get(tid).map(state) == readings.get(tid).map(state)) {
                deadlocks += 1;
                for &tid in &cycle {
                    readings.entry(tid).and_modify(|it| it.row.deadlock = Some(deadlocks));
                }
            }
        }
        let mut rows: Vec<_> = readings.into_values().map(|it| it.row).collect();
        rows.extend(components.annotators.functions.calls_in_progress(cx));
        rows.sort_by_key(|row| (row.event.thread, row.event.id));
        cx.store.in_progress.store(Arc::new(rows));
    }

    pub fn unread_threads(&self, cx: &Context) -> Vec<(Pid, Tid)> {
        let (mut threads, now) = (cx.writer.tasks().live_threads(), cx.kernel.now());
        threads.retain(|(_, tid)| self.0.get(tid).is_none_or(|(_, at, _)| now.since(*at) >= KEPT));
        threads
    }

    pub fn read_all(
        &mut self,
        cx: &mut Context,
        components: &mut Components,
        targets: &[Pid],
        threads: Vec<(Pid, Tid)>,
    ) -> HashMap<Tid, Reading> {
        components.locks.publish_holders(cx);
        let file_locks = FileLockHolders::new(targets.to_vec());
        // Every thread on the machine, listed only if some wait needs that.
        let listed = OnceCell::new();
        let read = |(pid, tid)| {
            let (stamp, now) = (stamp(cx, tid), cx.kernel.now());
            let asleep = stamp.map(|(.., since)| now.since(since)).unwrap_or_default();
            if let Some((own, at, reading)) = self.0.get(&tid)
                && stamp == Some(*own)
                && now.since(*at) < KEPT
            {
                let mut reading = reading.clone();
                reading.row.event.prolong(now.since(*at));
                reading.row.asleep = asleep;
                return Some((tid, reading));
            }
            let (row, identity) =
                inspect(cx, components, pid, tid, |cx, components, event, object| {
                    describe(cx, components, event, object, &file_locks, &listed)
                })?;
            let reading = Reading { row: InProgress { asleep, ..row }, identity };
            // Until then its row is yet to get a stack.
            let threshold = cx.config().stack_threshold;
            let is_long = asleep >= threshold || threshold == Nanos(u64::MAX);
            if let Some(stamp) = stamp.filter(|_| is_long && !may_have_owner(cx, &reading.row)) {
                self.0.insert(tid, (stamp, now, reading.clone()));
            }
            Some((tid, reading))
        };
        threads.into_iter().filter_map(read).collect()
    }
}

fn describe(
    cx: &mut Context,
    components: &mut Components,
    event: &WaitEvent<'_>,
    object: Option<IoObject>,
    file_locks: &FileLockHolders,
    listed: &OnceCell<Vec<ListedThread>>,
) -> Option<InProgress> {
    let Components { locks, annotators, .. } = components;
    let mut row = match event {
        WaitEvent::Lock(event) => locks.describe(cx, annotators, event, listed),
        WaitEvent::Syscall(event) => syscalls::describe(cx, annotators, event, object, file_locks),
    }?;
    if let Some(wait) = cx
        .store
        .runtime_wait(row.event.site)
        .filter(|it| it.meaning.is_lock() && it.instrument.is_some())
    {
        let (runtimes, waiter) = (&mut annotators.stacks.runtimes, (row.event.pid, row.event.tid));
        let owner = runtimes.owner(cx, waiter, &wait, wire::Address(row.event.instance_number()));
        row.blocker = owner.and_then(|id| locks.thread_with_id(cx, waiter.1, id, listed));
        if cx.store.variables.get(Variable::RuntimeStatements) != 0 {
            let blocker =
                row.blocker.and_then(|tid| Some((cx.writer.tasks().process_of(tid)?, tid)));
            row.queries =
                [Some(waiter), blocker].map(|it| runtimes.statement(cx, it?).map(Arc::from));
        }
    }
    let blocker = row.blocker.and_then(|tid| cx.writer.tasks().recent_thread_id(tid));
    (row.event.blocker, row.call) = (blocker.unwrap_or_default(), event.wait().call);
    Some(row)
}

/// Finds out what a thread has been asleep in since before it was traced, while it still is.
pub fn examine_first_sleep(cx: &mut Context, components: &mut Components, pid: Pid, tid: Tid) {
    let Some(started) = components.scheduler.unexamined_sleep(cx, tid) else { return };
    let found = inspect(cx, components, pid, tid, |cx, components, event, object| {
        let Components { locks, annotators, .. } = components;
        let (class, call) = (event.wait().class, event.wait().call);
        Some(match event {
            WaitEvent::Lock(event) => {
                let site = annotators.call_site(cx, &event.wait);
                let wait = locks.observe_alone(cx, annotators, event, site);
                let wait = wait.map(|(wait, lock)| (wait, OwnedSubject::Lock(lock)));
                let hint = crate::sources::locks::hint(event, &site.origin);
                FirstSleep { is_idle: site.origin.is_idle_in(class), wait, class, call, hint }
            }
            WaitEvent::Syscall(event) => {
                let wait = syscalls::observe_waiting(cx, annotators, event, object);
                let subject = |it: Option<_>| it.map_or(OwnedSubject::None, OwnedSubject::Io);
                let wait = wait.map(|(wait, object)| (wait, subject(object)));
                let origin = annotators
                    .has_runtime(pid)
                    .then(|| annotators.call_site(cx, &event.wait).origin);
                FirstSleep {
                    is_idle: origin.unwrap_or_default().is_idle_in(class),
                    wait,
                    class,
                    call,
                    hint: Hint::None,
                }
            }
        })
    });
    // Otherwise what was found may be a later wait.
    if components.scheduler.unexamined_sleep(cx, tid) == Some(started) {
        let sleep = found.map(|(sleep, _)| sleep).unwrap_or_default();
        components.scheduler.set_first_sleep(tid, started, sleep);
    }
}

/// Reads a thread's wait, with its stack and the name of its object, and passes it to `finish`.
fn inspect<R>(
    cx: &mut Context,
    components: &mut Components,
    pid: Pid,
    tid: Tid,
    finish: impl FnOnce(&mut Context, &mut Components, &WaitEvent<'_>, Option<IoObject>) -> Option<R>,
) -> Option<(R, Identity)> {
    let distrust_slot = components.control.losses.has_skipped_calls();
    let wait = components.sleepers.current_wait(cx, pid, tid, distrust_slot)?;
    let now = cx.kernel.now();
    let stack = cx.proc.read_memory(tid, wait.registers.stack_base(), WHOLE_STACK);
    let memory = wait.class.is_synch().then(|| cx.proc.read(tid, wait.lock().word)).flatten();
    // A wait with no start has lasted at least as long as the agent has run.
    let start = if wait.flags.contains(WaitFlags::TIMED) { wait.start } else { cx.store.epoch };
    let wants_trace = now.since(start) >= cx.config().stack_threshold;
    let event = WaitEvent::in_progress(wait, now, &stack, wants_trace, memory.unwrap_or_default());
    let object = match &event {
        WaitEvent::Syscall(event) => syscalls::read_object(cx, &mut components.annotators, event),
        WaitEvent::Lock(_) => None,
    };
    // What was read belongs to this wait only if the thread is still in it.
    let is_still_in_it = |cx: &Context, components: &mut Components| {
        let again = components.sleepers.current_wait(cx, pid, tid, distrust_slot)?;
        (identity(&again) == identity(&wait)).then_some(())
    };
    is_still_in_it(cx, components)?;
    let result = finish(cx, components, &event, object);
    let lacks_frames = components.annotators.stacks.take_live_failure();
    // A runtime's frames and its lock's owner are read only then.
    if components.annotators.has_runtime(pid) {
        is_still_in_it(cx, components)?;
    }
    if lacks_frames {
        cx.lose(Counter::Runtimes);
    }
    Some((result?, identity(&wait)))
}
