//! Totals by key, in which a loss costs only the key.

use std::sync::Arc;

use arc_swap::ArcSwap;
use collector_common::Nanos;

use super::{
    Container, Handle, Head,
    pool::{Key, Pool, Pooled},
};

pub trait Summed: Pooled + Default {
    /// Adds the totals, and leaves the rest as it is.
    fn add(&mut self, other: &Self);
}

pub struct Summary<T, L> {
    pub records: Arc<Container<T, L>>,
    /// What had no key, found no room, or has been recycled.
    rest: ArcSwap<Option<T>>,
}

type RowKey<L> = (Handle, Arc<L>);

impl<T: Summed, L> Summary<T, L> {
    pub(super) fn new(records: Container<T, L>) -> Arc<Self> {
        Arc::new(Self { records: records.into(), rest: ArcSwap::default() })
    }

    /// The last may have no label, and then holds the rest. See [`super::Store::try_add_up`].
    pub fn rows(&self) -> Vec<(T, Option<RowKey<L>>)> {
        let keyed = self.records.labelled().map(|(handle, it, label)| (it, Some((handle, label))));
        keyed.chain(self.rest.load().map(|rest| (rest, None))).collect()
    }
}

/// The writer's side of a [`Summary`].
pub(super) struct SummaryPool<T, L> {
    summary: Arc<Summary<T, L>>,
    pool: Pool<T, L>,
}

impl<T: Summed, L> SummaryPool<T, L> {
    pub fn new(summary: &Arc<Summary<T, L>>) -> Self {
        Self { summary: Arc::clone(summary), pool: Pool::new(&summary.records) }
    }

    pub fn len(&self) -> usize {
        self.pool.len()
    }

    /// Whether a record would have to be recycled for this key.
    pub fn lacks_room_for(&self, key: Key) -> bool {
        self.pool.is_full() && self.pool.find(key).is_none()
    }

    pub fn add(&mut self, key: Key, now: Nanos, mut more: T, label: impl FnOnce() -> Arc<L>) {
        if let Some(handle) = self.pool.find(key) {
            self.pool.update(handle, |record| {
                record.head().touch(now);
                record.add(&more);
            });
            return;
        }
        if let Some(victim) = self.pool.victim() {
            self.recycle(victim);
        }
        *more.head() = Head::new(key, now);
        let label = (!self.pool.is_full()).then(label);
        if self.pool.insert(more, label).is_none() {
            self.add_to_rest(&more);
        }
    }

    pub fn label(&self, key: Key) -> Option<Arc<L>> {
        self.pool.label(self.pool.find(key)?)
    }

    pub fn add_to_rest(&self, more: &T) {
        let mut rest = self.summary.rest.load().unwrap_or_default();
        rest.add(more);
        self.summary.rest.store(Arc::new(Some(rest)));
    }

    pub fn take_where(&mut self, is_chosen: impl Fn(&L) -> bool) -> Vec<(T, Arc<L>)> {
        let chosen: Vec<_> = self.pool.labelled().filter(|(.., label)| is_chosen(label)).collect();
        let take = |(handle, _, label)| Some((self.pool.remove(handle)?, label));
        chosen.into_iter().filter_map(take).collect()
    }

    fn recycle(&mut self, handle: Handle) {
        if let Some(record) = self.pool.remove(handle) {
            self.add_to_rest(&record);
        }
    }

    pub fn end_idle(&mut self, deadline: Nanos, now: Nanos) {
        self.pool.end_idle(deadline, now);
    }

    /// `moving` is held while totals are on their way to the rest.
    pub fn recycle_expired<M>(&mut self, deadline: Nanos, moving: impl Fn() -> M) {
        while let Some(handle) = self.pool.next_expired(deadline) {
            let _move = moving();
            self.recycle(handle);
        }
    }

    pub fn update_all(&self, change: impl Fn(&mut T)) {
        self.pool.update_all(&change);
        let mut rest = **self.summary.rest.load();
        rest.as_mut().map(change);
        self.summary.rest.store(Arc::new(rest));
    }

    pub fn clear(&mut self) {
        self.pool.clear();
        self.summary.rest.store(Arc::default());
    }
}
