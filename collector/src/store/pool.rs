//! The writer's side of a container: finding a record by key, and knowing which ended first.

use std::{
    collections::VecDeque,
    hash::{BuildHasher as _, Hash, RandomState},
    ops::Deref,
    sync::Arc,
};

use bytemuck::{Pod, Zeroable};
use collector_common::Nanos;
use hashbrown::{DefaultHashBuilder, HashTable};

use super::{Container, Handle};

pub type Key = [u64; 2];

const ENDED: u64 = 1;
const QUEUED: u64 = 2;
const MARKS: u64 = ENDED | QUEUED;

/// The start of every pooled record.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Head {
    pub(super) key: Key,
    /// When it was last seen or when it ended, with the marks in its lowest bits.
    time: u64,
}

impl Head {
    pub(super) fn new(key: Key, now: Nanos) -> Self {
        Self { key, time: now.0 & !MARKS }
    }

    pub fn has_ended(&self) -> bool {
        self.time & ENDED != 0
    }

    pub fn time(&self) -> Nanos {
        Nanos(self.time & !MARKS)
    }

    /// A record that is used again has not ended after all.
    #[inline]
    pub(super) fn touch(&mut self, now: Nanos) {
        self.time = now.0 & !MARKS | self.time & QUEUED;
    }
}

pub trait Pooled: Pod {
    fn head(&mut self) -> &mut Head;
}

macro_rules! pooled {
    ($($record:ty),+) => {$(
        impl $crate::store::pool::Pooled for $record {
            fn head(&mut self) -> &mut Head {
                &mut self.head
            }
        }
    )+};
}
pub(super) use pooled;

pub struct Pool<T, L = ()> {
    container: Arc<Container<T, L>>,
    /// Holds no keys, since each record begins with its own.
    index: HashTable<Handle>,
    hasher: DefaultHashBuilder,
    /// Oldest first. A record is here once; its head tells whether the entry still holds.
    ended: VecDeque<(Handle, Nanos)>,
    metered: [usize; 2],
}

impl<T, L> Deref for Pool<T, L> {
    type Target = Container<T, L>;

    fn deref(&self) -> &Self::Target {
        &self.container
    }
}

impl<T: Pooled, L> Pool<T, L> {
    pub fn new(container: &Arc<Container<T, L>>) -> Self {
        Self {
            container: Arc::clone(container),
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            ended: VecDeque::new(),
            metered: [0; _],
        }
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<Handle> {
        self.index
            .find(self.hasher.hash_one(key), |&it| self.container.first_words(it) == key)
            .copied()
    }

    pub fn insert(&mut self, mut value: T, label: Option<Arc<L>>) -> Option<Handle> {
        let handle = self.container.insert(&value, label)?;
        let key = value.head().key;
        self.unindex(key, None);
        let rehash = |&it: &Handle| self.hasher.hash_one::<Key>(self.container.first_words(it));
        self.index.insert_unique(self.hasher.hash_one(key), handle, rehash);
        self.container.gauge().memory.resize(&mut self.metered[0], self.index.allocation_size());
        Some(handle)
    }

    /// Changes the record with the key of `new`, which is inserted first if there is none.
    #[inline]
    pub fn upsert(&mut self, mut new: T, label: Option<Arc<L>>, change: impl FnOnce(&mut T)) {
        if let Some(handle) = self.find(new.head().key).or_else(|| self.insert(new, label)) {
            self.container.update(handle, change);
        }
    }

    pub fn remove(&mut self, handle: Handle) -> Option<T> {
        let key = self.container.get(handle)?.head().key;
        // A retired record's key may be another's by now.
        self.unindex(key, Some(handle));
        self.container.remove(handle)
    }

    fn unindex(&mut self, key: Key, only: Option<Handle>) -> Option<Handle> {
        let is = |&it: &Handle| {
            only.map_or_else(|| self.container.first_words(it) == key, |only| only == it)
        };
        Some(self.index.find_entry(self.hasher.hash_one(key), is).ok()?.remove().0)
    }

    /// How many records can be found.
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// Ends a record for good: its rows stay for a while, but its key is free.
    pub fn retire(&mut self, key: Key, now: Nanos) {
        if let Some(handle) = self.unindex(key, None) {
            self.end(handle, now);
        }
    }

    pub fn clear(&mut self) {
        for handle in self.index.drain() {
            self.container.remove(handle);
        }
    }

    pub fn remove_key(&mut self, key: Key) {
        if let Some(handle) = self.find(key) {
            self.remove(handle);
        }
    }

    pub fn end(&mut self, handle: Handle, now: Nanos) {
        let newly_queued = self.container.update(handle, |value| {
            let head = value.head();
            let queued = head.time & QUEUED != 0;
            if !head.has_ended() {
                head.time = now.0 | MARKS;
            }
            (!queued).then_some(head.time())
        });
        if let Some(Some(time)) = newly_queued {
            self.ended.push_back((handle, time));
            let bytes = self.ended.capacity() * size_of::<(Handle, Nanos)>();
            self.container.gauge().memory.resize(&mut self.metered[1], bytes);
        }
    }

    /// Ends each record that was last seen by `deadline`.
    pub fn end_idle(&mut self, deadline: Nanos, now: Nanos) {
        for (handle, mut value) in Arc::clone(&self.container).iter() {
            if !value.head().has_ended() && value.head().time() <= deadline {
                self.end(handle, now);
            }
        }
    }

    /// The oldest record that had ended by `deadline`. The caller must remove it.
    pub fn next_expired(&mut self, deadline: Nanos) -> Option<Handle> {
        while let Some((handle, time)) = self.ended.pop_front_if(|(_, time)| *time <= deadline) {
            let head = self.container.update(handle, |value| {
                let head = value.head();
                if !head.has_ended() {
                    head.time &= !QUEUED;
                }
                *head
            });
            match head.filter(Head::has_ended) {
                Some(head) if head.time() == time => return Some(handle),
                // Revived, and ended again.
                Some(head) => self.ended.push_back((handle, head.time())),
                None => {}
            }
        }
        None
    }

    /// The record to remove so that one more fits, if it would not and one has ended.
    pub fn victim(&mut self) -> Option<Handle> {
        self.is_full().then(|| self.next_expired(Nanos(u64::MAX))).flatten()
    }
}

/// Two independent, secretly keyed hashes: a target cannot make two names share a record.
pub fn name_key(hasher: &RandomState, name: impl Hash) -> Key {
    [0u8, 1].map(|half| hasher.hash_one((half, &name)))
}
