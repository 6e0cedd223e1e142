//! The live threads by their ids. Each wait looks its thread up, so most look-ups need no hash.

use collector_common::Tid;
use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;

const CACHE_SIZE: usize = 256;

pub(super) struct ThreadMap<T> {
    pub all: IndexMap<Tid, T, DefaultHashBuilder>,
    /// By the low bits of an id, its likely index in `all`.
    cache: [u32; CACHE_SIZE],
}

impl<T> ThreadMap<T> {
    pub fn new() -> Self {
        Self { all: IndexMap::default(), cache: [0; _] }
    }

    #[inline]
    pub fn get(&self, tid: &Tid) -> Option<&T> {
        self.all.get(tid)
    }

    #[inline(always)]
    pub fn get_mut(&mut self, tid: &Tid) -> Option<&mut T> {
        let cached = &mut self.cache[tid.0 as usize % CACHE_SIZE];
        if self.all.get_index(*cached as usize).is_none_or(|(own, _)| own != tid) {
            *cached = self.all.get_index_of(tid)? as u32;
        }
        Some(self.all.get_index_mut(*cached as usize)?.1)
    }

    /// Each entry has its hash, and a slot and a control byte in the index.
    pub fn bytes(&self) -> usize {
        self.all.capacity() * (size_of::<(usize, Tid, T)>() + size_of::<usize>() + 1)
    }
}
