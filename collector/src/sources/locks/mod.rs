//! The source of waits on mutexes, rwlocks, condition variables, semaphores and other futexes.
//!
//! Hooks: `futex` through `sys_enter` and `sys_exit`, or through the scheduler source; and with
//! `--uprobes`, the C library's lock functions. Output: `wait/synch/*`, blockers and hold times.

mod acquisitions;
mod glibc;
mod holds;
mod owners;

use std::cell::OnceCell;

use collector_common::{
    Address, Class, ClassSet, InnerTid, ListedThread, Loss, Nanos, Op, Pid, Tid,
};
use hashbrown::HashMap;
use nix::libc;

use self::{acquisitions::Acquisitions, glibc::Lock, holds::Holds, owners::Owners};
use super::observe::observe;
use crate::{
    component::{Annotator, CallSite, Code, Context, Declaration, Role, TaskChange, TaskListener},
    event::LockEvent,
    instrument::{Family, InstrumentId, Probe, SynchKind},
    process::{LockKind, ModuleId, Origin},
    store::{AggregateId, Counter, Hint, InProgress, LockId, Observed, Outcome, Subject, Writer},
};

pub const DECLARATION: Declaration = Declaration {
    programs: &[("library_call", Role::OnDemand)],
    instruments: ClassSet::of(&[
        Class::FUTEX,
        Class::MUTEX,
        Class::RWLOCK,
        Class::COND,
        Class::SEM,
    ]),
    losses: &[(Loss::RELEASE, Counter::Releases)],
};

const MAX_CACHED_INSTRUMENTS: usize = 1 << 16;

#[derive(Default)]
pub struct Locks {
    acquisitions: Acquisitions,
    holds: Holds,
    owners: Owners,
    /// Of the locks in static data, by their addresses in their modules.
    instruments: HashMap<(ModuleId, u64, SynchKind), InstrumentId>,
}

/// Whether only the calls that sleep are waits on this kind of lock.
fn counts_only_sleeps(cx: &Context, kind: LockKind) -> bool {
    let family = match kind {
        LockKind::Object(SynchKind::Mutex) | LockKind::Internal => Family::Mutex,
        LockKind::Object(SynchKind::Rwlock) => Family::Rwlock,
        LockKind::Object(SynchKind::Cond) => Family::Cond,
        LockKind::Object(SynchKind::Sem) => Family::Sem,
        LockKind::Object(SynchKind::Futex) => Family::Futex,
        LockKind::Object(SynchKind::Barrier) | LockKind::Join => return false,
    };
    cx.writer.setup().probe(family) == Probe::Scheduler
}

/// Of a futex wait that is on no object of glibc's.
pub fn hint(event: &LockEvent<'_>, origin: &Origin) -> Hint {
    const CONTENDED: u32 = 2;
    let is_bare = origin.purpose.is_none() && origin.parking.is_none();
    let is_contended = is_bare && event.futex().is_some_and(|it| it.expected == CONTENDED);
    if is_contended { Hint::Contended } else { Hint::None }
}

#[derive(Default)]
pub struct Taken {
    /// What the wait's frames say of it.
    pub origin: Origin,
    /// With its lock, if it is enabled.
    pub observed: Option<(Observed, Address)>,
    /// See [`Writer::record`].
    pub aggregate: Option<AggregateId>,
}

impl Locks {
    pub fn take(
        &mut self,
        cx: &mut Context,
        annotator: &mut impl Annotator,
        event: &LockEvent<'_>,
    ) -> Taken {
        let (tid, is_release) = (event.wait.tid, event.wait.is_release);
        if event.wait.op == Op::UNLOCK {
            self.moved_on(cx, tid);
            self.holds.follow(cx, event, None, &Lock::identify(event, &Origin::default()));
            return Taken::default();
        }
        let site = annotator.call_site(cx, &event.wait);
        let (mut observed, lock) = self.observe(cx, annotator, event, site);
        let is_bare_futex = event.futex().is_some_and(|it| it.within.is_none());
        if is_bare_futex && event.wait.blocked == Nanos(0) && counts_only_sleeps(cx, lock.kind) {
            observed = None;
        }
        if is_release {
            self.moved_on(cx, tid);
        }
        self.holds.follow(cx, event, observed.as_ref().filter(|_| !is_release), &lock);
        let aggregate = match (observed, lock.kind) {
            _ if !is_release => self.acquisitions.take(&mut cx.writer, event, observed, lock),
            (Some(Observed { instrument, op: Op::DESTROY, .. }), LockKind::Object(kind)) => {
                cx.writer.destroy(tid, LockId { kind, instrument, address: lock.address });
                None
            }
            _ => None,
        };
        Taken { origin: site.origin, observed: observed.map(|it| (it, lock.address)), aggregate }
    }

    /// The thread has done something else, so its last acquisition is complete.
    #[inline(always)]
    pub fn moved_on(&mut self, cx: &mut Context, tid: Tid) {
        self.acquisitions.finish(&mut cx.writer, tid);
    }

    /// Records what is held back, since a client is about to read the store.
    pub fn settle(&mut self, cx: &mut Context) {
        self.acquisitions.settle(cx);
    }

    /// Call when releases may go unseen, since a lock would then seem to be held for ever.
    pub fn forget_holds(&mut self) {
        self.holds = Holds::default();
    }

    pub fn publish_holders(&self, cx: &Context) {
        self.holds.publish(cx, &self.owners);
    }

    /// The thread, traced or not, that has this id in the pid namespace of `waiter`.
    pub fn thread_with_id(
        &self,
        cx: &Context,
        waiter: Tid,
        id: InnerTid,
        threads: &OnceCell<Vec<ListedThread>>,
    ) -> Option<Tid> {
        self.owners.with_id(waiter, id, || threads.get_or_init(|| cx.kernel.list_threads()))
    }

    /// A wait and its lock, apart from any acquisition. `None` if it is disabled.
    pub fn observe_alone(
        &mut self,
        cx: &mut Context,
        annotator: &mut impl Annotator,
        event: &LockEvent<'_>,
        site: CallSite,
    ) -> Option<(Observed, Address)> {
        let (observed, lock) = self.observe(cx, annotator, event, site);
        Some((observed?, lock.address))
    }

    /// The row of a wait in progress. `threads` caches the kernel's list of all threads.
    pub fn describe(
        &mut self,
        cx: &mut Context,
        annotator: &mut impl Annotator,
        event: &LockEvent<'_>,
        threads: &OnceCell<Vec<ListedThread>>,
    ) -> Option<InProgress> {
        let site = annotator.call_site(cx, &event.wait);
        let (piece, lock) = self.observe(cx, annotator, event, site);
        let observed = self.acquisitions.joined(event, piece?, &lock).or(piece)?;
        let row = cx.writer.describe(&observed, &Subject::Lock(lock.address))?;
        let blocker = if event.is_glibc {
            let all = || &threads.get_or_init(|| cx.kernel.list_threads())[..];
            let owner = lock.owner(event);
            owner.and_then(|it| {
                self.owners.of_waiting(&*cx.proc, &event.wait, lock.address, it, all)
            })
        } else {
            let holders = cx.store.holders.load();
            holders.get(&(event.wait.pid, lock.address)).and_then(|it| Some(it.owner?.0))
        };
        Some(InProgress { blocker, hint: hint(event, &site.origin), ..row })
    }

    /// `None` for the wait if its instrument was disabled when it began.
    #[inline(always)]
    fn observe(
        &mut self,
        cx: &mut Context,
        annotator: &mut impl Annotator,
        event: &LockEvent<'_>,
        site: CallSite,
    ) -> (Option<Observed>, Lock) {
        let wait = &event.wait;
        let lock = Lock::identify(event, &site.origin);
        let instrument = match lock.kind {
            LockKind::Object(kind) => {
                self.instrument_at(&mut cx.writer, annotator.code(), wait.pid, kind, lock.address)
            }
            LockKind::Internal => InstrumentId::LIBC_INTERNAL,
            LockKind::Join => InstrumentId::JOIN,
        };
        let flags = cx.writer.flags(instrument, wait.generation);
        // A destroy must end the instance even if its instrument is disabled by now.
        let is_wanted = if wait.is_release { wait.op == Op::DESTROY } else { flags.enabled };
        if !is_wanted {
            return (None, lock);
        }
        let mut observed = observe(cx, annotator, wait, instrument, site);
        (observed.op, observed.unblocked) = (lock.op, event.futex().is_none().into());
        observed.times = observed.times.filter(|_| flags.timed);
        observed.spins =
            (!event.is_from_scheduler && !counts_only_sleeps(cx, lock.kind)).then_some(0);
        if let Some(owner) = lock.owner(event).and_then(|it| self.owners.of_finished(wait, it)) {
            observed.blocker = cx.writer.tasks().recent_thread_id(owner).unwrap_or_default();
        }
        // The word changed before the thread could sleep, which is no error to libc.
        if observed.outcome == Outcome(libc::EAGAIN)
            && lock.kind != LockKind::Object(SynchKind::Futex)
        {
            observed.outcome = Outcome::OK;
        }
        (Some(observed), lock)
    }

    fn instrument_at(
        &mut self,
        writer: &mut Writer,
        code: &impl Code,
        pid: Pid,
        kind: SynchKind,
        address: Address,
    ) -> InstrumentId {
        let Some((module, within)) = code.locate(pid, address) else { return kind.anonymous() };
        if self.instruments.len() >= MAX_CACHED_INSTRUMENTS {
            self.instruments.clear();
        }
        *self.instruments.entry((module.id, within, kind)).or_insert_with(|| {
            let symbol = module.data_symbol(within);
            symbol.map_or(kind.anonymous(), |symbol| writer.register(kind, &module.name, &symbol))
        })
    }
}

impl TaskListener for Locks {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange) {
        match change {
            TaskChange::ThreadIdentified { pid, tid, ids } => self.owners.add(pid, tid, ids),
            TaskChange::ThreadEnding { tid, .. } => {
                self.moved_on(cx, tid);
                self.holds.end_thread(tid);
                self.owners.end(tid);
            }
            _ => {}
        }
    }
}
