//! Tells which waits were for one lock, where each thread sleeps on a futex of its own. Two call
//! sites are taken to share a lock if one release has ended waits at both.

use hashbrown::HashMap;

use crate::analysis::graph::PlaceId;

/// A union-find.
#[derive(Default)]
pub struct Groups(HashMap<PlaceId, PlaceId>);

impl Groups {
    pub fn of(&self, place: PlaceId) -> PlaceId {
        std::iter::successors(Some(place), |it| self.0.get(it).copied()).last().unwrap_or(place)
    }

    pub fn join(&mut self, waited_at: PlaceId, released_at: PlaceId) {
        let (one, other) = (self.of(waited_at), self.of(released_at));
        if one != other {
            self.0.insert(one.max(other), one.min(other));
        }
    }
}
