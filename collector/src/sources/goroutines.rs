//! The source of goroutines' waits on mutexes and channels, which block no thread.
//!
//! Hooks: with `--uprobes go`, the entries of `runtime.gopark` and `runtime.ready`. Output:
//! `wait/runtime/go/*` in the `runtime_waits_summary_` tables.

use collector_common::{
    Address, CallNumber, ClassSet, GoPoint, GoroutineEvent, Loss, Nanos, Op, Pid,
};
use hashbrown::HashMap;

use crate::{
    component::{Context, Declaration, Role, TaskChange, TaskListener},
    instrument::SynchKind,
    store::{
        Counter, Edge, EdgeKind, EdgeStat, GraphCopy, Handle, Hint, Object, Party, Sleep, Stat,
    },
};

pub const DECLARATION: Declaration = Declaration {
    programs: &[("goroutine", Role::OnDemand)],
    instruments: ClassSet::EMPTY,
    losses: &[(Loss::GOROUTINE, Counter::Goroutines)],
};

const MOST_PARKED: usize = 1 << 20;

/// The process, where its goroutine parked, and where that was made ready.
type Key = (Pid, Handle, Handle);

#[derive(Default)]
pub struct Goroutines {
    /// Since when, and where.
    parked: HashMap<(Pid, Address), (Nanos, Handle)>,
    pending: HashMap<Key, Stat>,
    /// The probes' count of losses at the last flush.
    lost: u64,
}

fn edges(cx: &Context, totals: impl IntoIterator<Item = (Key, Stat)>) -> Vec<(EdgeStat, Edge)> {
    let edge = |((pid, site, waker_site), stat): (Key, Stat)| {
        let program = cx.writer.tasks().program(pid).unwrap_or_default();
        let waiter = Party::Outside(
            pid,
            cx.store.label(program.rsplit('/').next().unwrap_or_default(), None),
        );
        let (instrument, call) = (SynchKind::Futex.anonymous(), CallNumber::UNKNOWN);
        let sleep =
            Sleep { instrument, op: Op::WAIT, call, site, object: Object::None, hint: Hint::None };
        (EdgeStat::of(stat), Edge { waiter, sleep, waker_kind: None, waker: None, waker_site })
    };
    totals.into_iter().map(edge).collect()
}

impl Goroutines {
    pub fn take(
        &mut self,
        cx: &mut Context,
        event: &GoroutineEvent,
        site: impl FnOnce(&mut Context) -> Option<Handle>,
    ) {
        let goroutine = (event.pid, event.goroutine);
        let parked = self.parked.remove(&goroutine);
        match (event.point, parked) {
            _ if cx.writer.waiter(event.tid).is_none() => {}
            (GoPoint::PARK, _) if self.parked.len() >= MOST_PARKED => cx.lose(Counter::Goroutines),
            (GoPoint::PARK, _) => {
                self.parked.extend(site(cx).map(|it| (goroutine, (event.time, it))))
            }
            (_, Some((since, parked_at))) => {
                let key = (event.pid, parked_at, site(cx).unwrap_or_default());
                self.pending.entry(key).or_default().add(&Stat::of(Some(event.time.since(since))));
            }
            (_, None) => {}
        }
    }

    pub fn flush(&mut self, cx: &mut Context) {
        for (stat, edge) in edges(cx, self.pending.drain()) {
            cx.writer.record_edge(EdgeKind::Goroutine, edge, stat);
        }
        // One whose waking was lost would seem to be parked for ever.
        let lost =
            if self.parked.is_empty() { self.lost } else { cx.kernel.losses(Loss::GOROUTINE) };
        if std::mem::replace(&mut self.lost, lost) != lost {
            self.parked.clear();
        }
    }

    /// Adds the waits in progress.
    pub fn complete(&self, cx: &Context, graph: &mut GraphCopy, now: Nanos) {
        let mut totals = HashMap::<_, Stat>::new();
        for (&(pid, _), &(since, site)) in &self.parked {
            let time = now.since(since).min(graph.elapsed);
            totals.entry((pid, site, Handle::NONE)).or_default().add(&Stat::of(Some(time)));
        }
        graph.goroutines.extend(edges(cx, totals));
    }
}

impl TaskListener for Goroutines {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange) {
        if let TaskChange::Exec { pid, .. } | TaskChange::ProcessEnding { pid } = change {
            self.flush(cx);
            self.parked.retain(|key, _| key.0 != pid);
        }
    }
}
