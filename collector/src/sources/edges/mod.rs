//! The source of the wait-for graph: who ended each sleep, and what that thread did meanwhile.
//!
//! Hooks: `sched_waking`, and `hrtimer_expire_entry` and `_exit`, which tell a timer from other
//! interrupts. Input: the waits that the other sources have recorded. Output: `wait_edges` and
//! `socket_replies`.

mod history;
mod outsiders;
mod replies;
mod retries;

use std::sync::Arc;

use collector_common::{Address, CallNumber, ClassSet, Nanos, Op, Pid, Tid};
use hashbrown::HashMap;

use self::{history::Histories, outsiders::Outsiders, replies::Replies, retries::Retries};
use crate::{
    component::{Annotator, Context, Declaration, Role, TaskChange, TaskListener},
    event::{SleepKey, Wait, Waker},
    instrument::Meaning,
    store::{
        Edge, EdgeKind, EdgeStat, GraphCopy, Handle, Hint, IoObject, KernelFunctionId, Object,
        Observed, OwnedSubject, Party, Repeat, Sleep, SleepId, Stat, ThreadId, WakerKind,
    },
};

pub const DECLARATION: Declaration = Declaration {
    // In this order, no timer seems to go on for ever.
    programs: &[
        ("hrtimer_expire_exit", Role::Scheduler),
        ("hrtimer_expire_entry", Role::Scheduler),
    ],
    instruments: ClassSet::EMPTY,
    losses: &[],
};

/// Enough for a busy server, and small enough to stay in the cache.
const MOST_PENDING: usize = 2048;

/// What a sleep was on.
#[derive(Clone, Copy)]
enum On<'a> {
    Nothing,
    Lock(Address),
    Io(&'a IoObject),
}

/// A sleep that has ended.
struct Ended<'a> {
    wait: &'a Observed,
    call: CallNumber,
    on: On<'a>,
    hint: Hint,
    waker_kind: Option<WakerKind>,
    waker: Option<(Pid, Tid)>,
    waker_site: Handle,
    /// See [`Waker::skipped`].
    skipped: u8,
    /// For a [`Hint::GivenUp`], with the waiter's process.
    owner: Option<(ThreadId, Pid)>,
}

/// Tells an edge from all others, with no name looked up. An array would be compared by `memcmp`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key(u64, u64, u64, u64, u64, u64);

/// An edge's sleeps since the last flush.
struct Pending {
    edge: Edge,
    stat: EdgeStat,
    sleep: SleepId,
    waiter: Tid,
    /// If it is traced.
    waker: Option<Tid>,
}

/// A thread's run of sleeps for one lock that timeouts have ended.
#[derive(Clone, Copy)]
struct Timeouts {
    /// `None` if the frames were skipped.
    site: Option<Handle>,
    since: Nanos,
    time: Nanos,
}

/// Valid until the next flush.
#[derive(Clone, Copy)]
pub struct PendingId(usize);

#[derive(Default)]
pub struct Edges {
    pending: Vec<Pending>,
    index: HashMap<Key, PendingId>,
    compact_keys: HashMap<SleepKey, PendingId>,
    histories: Histories,
    outsiders: Outsiders,
    replies: Replies,
    retries: Retries,
    timeouts: HashMap<Tid, Timeouts>,
}

fn sleep_of(wait: &Observed, object: Object, hint: Hint) -> Sleep {
    let Observed { instrument, op, site, .. } = *wait;
    Sleep { instrument, op, call: CallNumber::UNKNOWN, site, object, hint }
}

fn party_of(cx: &Context, (pid, tid): (Pid, Tid)) -> Party {
    let id = cx.writer.tasks().recent_thread_id(tid);
    id.map(|id| Party::Thread(id, pid)).unwrap_or_else(|| {
        let name =
            cx.kernel.waker_name(pid).or_else(|| cx.proc.thread_name(pid, pid.main_thread()));
        Party::Outside(pid, cx.store.label(&name.unwrap_or_default(), None))
    })
}

impl<'a> Ended<'a> {
    fn new(
        annotator: &impl Annotator,
        wait: &'a Observed,
        call: CallNumber,
        waker: Option<Waker>,
    ) -> Self {
        Self {
            wait,
            call,
            on: On::Nothing,
            hint: Hint::None,
            owner: None,
            waker_kind: waker.map(|it| it.kind),
            waker: waker.and_then(|it| it.task),
            waker_site: waker.map(|it| annotator.waker_site(wait.tid, it.site)).unwrap_or_default(),
            skipped: waker.map_or(0, |it| it.skipped),
        }
    }

    fn key(&self) -> Key {
        let Observed { tid, instrument, op, site, .. } = *self.wait;
        let object = match self.on {
            On::Nothing => 0,
            On::Lock(address) => address.0,
            On::Io(object) => object.id(),
        };
        let pair = |high: u32, low: u32| u64::from(high) << u32::BITS | u64::from(low);
        let waker_kind = self.waker_kind.map_or(u8::MAX, |it| it as u8);
        let kinds = u32::from_ne_bytes([op.0, self.hint as u8, waker_kind, 0]);
        // The hint tells the two apart.
        let other = match (self.owner, self.waker) {
            (Some((owner, _)), _) => owner.0,
            (None, waker) => waker.map_or(0, |(pid, tid)| pair(pid.0, tid.0)),
        };
        let sites = [site, self.waker_site].map(Handle::number);
        Key(pair(tid.0, instrument.0), kinds.into(), object, other, sites[0], sites[1])
    }

    fn to_pending(&self, cx: &Context) -> Option<Pending> {
        let object = match self.on {
            On::Nothing => Object::None,
            On::Lock(address) => Object::Lock(address),
            On::Io(it) => Object::Io(Arc::clone(&it.label), it.instance_number()),
        };
        let edge = Edge {
            waiter: cx.writer.waiter(self.wait.tid)?,
            sleep: Sleep { call: self.call, ..sleep_of(self.wait, object, self.hint) },
            waker_kind: self.waker_kind,
            waker: self
                .owner
                .map(|(id, pid)| Party::Thread(id, pid))
                .or_else(|| Some(party_of(cx, self.waker?))),
            waker_site: if self.owner.is_some() { Handle::NONE } else { self.waker_site },
        };
        // A holder may be in a sleep that has not ended, so its history would show it awake.
        let is_comparable =
            matches!(edge.waker, Some(Party::Thread(..))) && !self.hint.names_holder();
        let waker = self.waker.filter(|_| is_comparable).map(|(_, tid)| tid);
        Some(Pending {
            sleep: edge.sleep.id(),
            edge,
            stat: EdgeStat::default(),
            waiter: self.wait.tid,
            waker,
        })
    }
}

impl Edges {
    #[inline(always)]
    pub fn take_futex_wait(
        &mut self,
        cx: &mut Context,
        annotator: &impl Annotator,
        wait: &Wait<'_>,
        (observed, lock): (Observed, Address),
        (hint, meaning): (Hint, Meaning),
    ) -> Option<PendingId> {
        observed.slept().then_some(())?;
        let sleep = Ended::new(annotator, &observed, wait.call, wait.waker);
        let is_given_up = sleep.waker_kind != Some(WakerKind::Thread)
            && observed.blocker != ThreadId(0)
            && observed.op != Op::JOIN;
        let (hint, owner) = if is_given_up {
            (Hint::GivenUp, Some((observed.blocker, wait.pid)))
        } else {
            (hint, None)
        };
        let id = self.add(cx, &Ended { on: On::Lock(lock), hint, owner, ..sleep })?;
        if meaning.is_lock() {
            self.carry_timeouts(id, &observed, wait.stack.lacks_frames());
        }
        Some(id)
    }

    /// The GIL and a monitor are waited for in timed sleeps, and only the last has the holder as its waker.
    fn carry_timeouts(&mut self, id: PendingId, wait: &Observed, lacks_frames: bool) -> Option<()> {
        let earlier = self.timeouts.remove(&wait.tid);
        let earlier = earlier.filter(|it| it.site.is_none_or(|it| it == wait.site));
        let (Pending { edge, stat, waker, .. }, (start, _)) =
            (&mut self.pending[id.0], wait.times?);
        if edge.waker_kind == Some(WakerKind::Timer) {
            let mut all = earlier.unwrap_or(Timeouts { site: None, since: start, time: Nanos(0) });
            all.site = Some(wait.site).filter(|_| !lacks_frames);
            all.time.0 += wait.blocked?.0;
            self.timeouts.insert(wait.tid, all);
        } else {
            stat.timed_out.0 += earlier?.time.0;
            self.histories.compare((*waker)?, (earlier?.since, start), &mut stat.meanwhile);
        }
        Some(())
    }

    /// Returns the edge that the call was added to, unless it did not sleep or the next one like it
    /// needs more than that.
    pub fn take_call(
        &mut self,
        cx: &mut Context,
        annotator: &impl Annotator,
        wait: &Wait<'_>,
        observed: &Observed,
        object: Option<&IoObject>,
    ) -> Option<PendingId> {
        match object {
            Some(file) if wait.op.is_trylock() => {
                self.retries.take_try(cx, wait.pid, observed, file)
            }
            Some(socket) if socket.label.is_client() => self.replies.take(cx, observed, socket),
            _ => {}
        }
        observed.slept().then_some(())?;
        let sleep = Ended::new(annotator, observed, wait.call, wait.waker);
        if sleep.waker_kind == Some(WakerKind::Timer)
            && let Some(retry) = self.retries.take_sleep(wait.tid)
        {
            let (file, waker) = (retry.file.clone(), retry.holder.map(|it| (it, it.main_thread())));
            let wait = &Observed { site: retry.tried.site, stack: Handle::NONE, ..*observed };
            self.add(cx, &Ended { wait, on: On::Io(&file), hint: Hint::Retry, waker, ..sleep });
            return None;
        }
        self.add(cx, &Ended { on: object.map_or(On::Nothing, On::Io), ..sleep })
    }

    /// The traced part of a sleep from before the attach.
    pub fn take_remainder(
        &mut self,
        cx: &mut Context,
        annotator: &impl Annotator,
        (wait, subject): &(Observed, OwnedSubject),
        waker: Option<Waker>,
        (call, hint): (CallNumber, Hint),
    ) {
        let on = match subject {
            OwnedSubject::None => On::Nothing,
            OwnedSubject::Lock(address) => On::Lock(*address),
            OwnedSubject::Io(object) => On::Io(object),
        };
        self.add(cx, &Ended { on, hint, ..Ended::new(annotator, wait, call, waker) });
    }

    fn add(&mut self, cx: &mut Context, sleep: &Ended<'_>) -> Option<PendingId> {
        let key = sleep.key();
        let id = self.index.get(&key).copied().or_else(|| {
            if self.pending.len() >= MOST_PENDING {
                self.flush(cx);
            }
            let pending = sleep.to_pending(cx)?;
            self.outsiders.watch_waker(cx, &pending.edge);
            self.pending.push(pending);
            Some(*self.index.entry(key).or_insert(PendingId(self.pending.len() - 1)))
        })?;
        let (wait, stat) = (sleep.wait, &mut self.pending[id.0].stat);
        // Most sleeps are short, and leave this cache line alone.
        if !wait.stack.is_none() || wait.kernel_function != KernelFunctionId::NONE {
            stat.stack = if wait.stack.is_none() { stat.stack } else { wait.stack };
            stat.kernel_function = stat.kernel_function.or(wait.kernel_function);
        }
        self.add_times(id, wait.times, wait.blocked.unwrap_or_default(), sleep.skipped);
        Some(id)
    }

    #[inline(always)]
    fn add_times(
        &mut self,
        id: PendingId,
        times: Option<(Nanos, Nanos)>,
        blocked: Nanos,
        skipped: u8,
    ) {
        let Pending { stat, sleep, waiter, waker, .. } = &mut self.pending[id.0];
        stat.stat.add(&Stat::of(times.map(|_| blocked)));
        let Some((start, end)) = times else { return };
        if skipped > 0 {
            stat.skipped.0 += blocked.0 * u64::from(skipped);
        }
        if let Some(waker) = *waker {
            self.histories.compare(waker, (start, Nanos(start.0 + blocked.0)), &mut stat.meanwhile);
        }
        self.histories.push(*waiter, *sleep, (start, end));
    }

    /// The edge of an earlier sleep with this key, if the next need only be added to it.
    #[inline(always)]
    pub fn find(&self, tid: Tid, key: SleepKey) -> Option<PendingId> {
        self.compact_keys.get(&key).copied().filter(|_| !self.retries.is_retrying(tid))
    }

    /// The same for a lock, with the thread that released it.
    #[inline(always)]
    pub fn find_hand_over(&self, tid: Tid, key: SleepKey) -> Option<(PendingId, ThreadId)> {
        let id = *self.compact_keys.get(&key).filter(|_| !self.timeouts.contains_key(&tid))?;
        let Some(Party::Thread(waker, _)) = self.pending[id.0].edge.waker else { return None };
        Some((id, waker))
    }

    #[inline(always)]
    pub fn repeat(&mut self, id: PendingId, repeat: &Repeat, skipped: u8) {
        self.add_times(id, repeat.times, repeat.blocked, skipped);
    }

    pub fn add_compact_key(&mut self, key: SleepKey, id: PendingId) {
        if self.compact_keys.len() < MOST_PENDING {
            self.compact_keys.insert(key, id);
        }
    }

    pub fn clear_compact_keys(&mut self) {
        self.compact_keys.clear();
    }

    pub fn flush(&mut self, cx: &mut Context) {
        self.replies.flush(cx);
        if self.pending.is_empty() {
            return;
        }
        self.index.clear();
        self.compact_keys.clear();
        for Pending { edge, stat, .. } in self.pending.drain(..) {
            self.outsiders.watch_waker(cx, &edge);
            cx.writer.record_edge(EdgeKind::Sleep, edge, stat);
        }
    }

    /// Call when the setup has changed, after which a reply may go unseen.
    pub fn forget_requests(&mut self) {
        self.replies.forget_requests();
    }

    pub fn busy_outsiders(&self) -> hashbrown::HashSet<Pid> {
        self.outsiders.busy()
    }

    pub fn complete(&self, cx: &Context, graph: &mut GraphCopy, now: Nanos) {
        graph.unanswered = self.replies.unanswered(cx, now);
        graph.busy_outsiders = self.outsiders.busy();
    }
}

impl TaskListener for Edges {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange) {
        if let TaskChange::ThreadEnding { tid, runs_on } = change {
            // The keys hold its id, which another thread may get.
            self.flush(cx);
            self.retries.end(tid);
            self.timeouts.remove(&tid);
            if !runs_on {
                self.histories.end(tid);
            }
        }
    }
}
