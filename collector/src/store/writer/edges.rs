//! Keeps the edges of the wait-for graph, and folds those of ended threads together.

use std::{hash::RandomState, sync::Arc};

use collector_common::Nanos;
use hashbrown::HashMap;

use crate::{
    memory::{Charge, arc_size},
    store::{
        Actor, Edge, EdgeLabel, EdgeStat, EndedThreads, Label, Level, Object, Party, Store,
        ThreadId,
        pool::{Key, name_key},
        shared::Move,
        summary::SummaryPool,
    },
    text,
};

/// A fold goes through every edge.
const FOLD_INTERVAL: Nanos = Nanos(1_000_000_000);

#[derive(Clone, Copy)]
pub enum EdgeKind {
    Sleep,
    Reply,
    Goroutine,
}

pub(super) struct Edges {
    store: Arc<Store>,
    /// Indexed by [`EdgeKind`].
    pools: [SummaryPool<EdgeStat, EdgeLabel>; 3],
    pub ended: SummaryPool<EndedThreads, Label>,
    /// The threads whose edges are yet to be folded.
    unfolded: HashMap<ThreadId, Arc<Label>>,
    next_fold: Nanos,
    hasher: RandomState,
}

impl Edges {
    pub fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            pools: [&store.edges, &store.replies, &store.goroutines].map(SummaryPool::new),
            ended: SummaryPool::new(&store.ended_threads),
            unfolded: HashMap::new(),
            next_fold: Nanos(0),
            hasher: RandomState::new(),
        }
    }

    pub fn add(&mut self, kind: EdgeKind, edge: Edge, more: EdgeStat) -> Key {
        let key = name_key(&self.hasher, &edge);
        if self.pools[kind as usize].lacks_room_for(key) && self.store.now() >= self.next_fold {
            let threads = self.store.actors(Level::Thread).labelled();
            let ended = threads.filter(|(_, actor, _)| actor.head.has_ended());
            self.unfolded.extend(ended.map(|(_, actor, label)| (actor.thread_id(), label)));
            self.postpone_fold();
            self.fold();
        }
        let pool = &mut self.pools[kind as usize];
        let _move = pool.lacks_room_for(key).then(|| Move::begin(&self.store));
        pool.add(key, self.store.now(), more, || {
            let memory = &self.store.edges.records.gauge().memory;
            Arc::new(EdgeLabel { edge, _charge: Charge::new(memory, arc_size::<EdgeLabel>()) })
        });
        key
    }

    pub fn label(&self, kind: EdgeKind, key: Key) -> Option<Arc<EdgeLabel>> {
        self.pools[kind as usize].label(key)
    }

    /// The thread's own record has been recycled.
    pub fn take_over(&mut self, actor: &Actor, label: Arc<Label>) {
        let key = name_key(&self.hasher, (text::without_numbers(&label.name), &label.detail));
        let (times, parent) = (actor.times, actor.parent_thread);
        let one = EndedThreads { times, count: 1, parent, ..EndedThreads::default() };
        self.ended.add(key, self.store.now(), one, || Arc::clone(&label));
        self.unfolded.insert(actor.thread_id(), label);
    }

    pub fn fold_if_due(&mut self) {
        const FEW: usize = 1024;
        if self.store.now() >= self.next_fold || self.pools.iter().all(|it| it.len() < FEW) {
            self.fold();
        }
    }

    fn postpone_fold(&mut self) {
        self.next_fold = Nanos(self.store.now().0 + FOLD_INTERVAL.0);
    }

    pub fn fold(&mut self) {
        let threads = std::mem::take(&mut self.unfolded);
        if threads.is_empty() {
            return;
        }
        self.postpone_fold();
        let folded = |party: &Party| match party {
            Party::Thread(id, _) => threads.get(id).cloned().map(Party::Ended),
            Party::Ended(_) | Party::Outside(..) => None,
        };
        let is_folded = |edge: &Edge| {
            [&edge.waiter].into_iter().chain(&edge.waker).any(|it| folded(it).is_some())
        };
        let store = Arc::clone(&self.store);
        let _move = Move::begin(&store);
        for kind in [EdgeKind::Sleep, EdgeKind::Reply] {
            for (stat, label) in self.pools[kind as usize].take_where(|it| is_folded(&it.edge)) {
                let mut edge = label.edge.clone();
                edge.waiter = folded(&edge.waiter).unwrap_or(edge.waiter);
                edge.waker = edge.waker.map(|it| folded(&it).unwrap_or(it));
                if is_short_lived(&edge) {
                    edge.sleep.object = Object::None;
                }
                self.add(kind, edge, stat);
            }
        }
    }

    pub fn age(&mut self, idle: Option<Nanos>, ended: Option<Nanos>) {
        for pool in &mut self.pools {
            idle.into_iter().for_each(|deadline| pool.end_idle(deadline, self.store.now()));
            ended.into_iter().for_each(|it| pool.recycle_expired(it, || Move::begin(&self.store)));
        }
    }

    pub fn clear(&mut self, kind: EdgeKind) {
        self.pools[kind as usize].clear();
    }
}

/// Whether each thread is likely to have had an object of its own, such as a pipe or a future.
fn is_short_lived(edge: &Edge) -> bool {
    match &edge.sleep.object {
        Object::Lock(_) => edge.sleep.instrument.builtin().is_some(),
        Object::Io(label, _) => {
            ["pipe:", "socket:"].iter().any(|it| label.endpoint().starts_with(it))
        }
        Object::None => false,
    }
}
