//! Tells which waits were for one lock, where each thread sleeps on a futex of its own. Two call
//! sites are taken to share a lock if one release has ended waits at both.

use hashbrown::HashMap;

use super::graph::{Graph, PlaceId};

/// A union-find.
#[derive(Default)]
struct Groups(HashMap<PlaceId, PlaceId>);

impl Groups {
    fn of(&self, place: PlaceId) -> PlaceId {
        std::iter::successors(Some(place), |it| self.0.get(it).copied()).last().unwrap_or(place)
    }

    fn join(&mut self, waited_at: PlaceId, released_at: PlaceId) {
        let (one, other) = (self.of(waited_at), self.of(released_at));
        if one != other {
            self.0.insert(one.max(other), one.min(other));
        }
    }
}

pub fn assign(Graph { edges, goroutines, .. }: &mut Graph) {
    let mut groups = Groups::default();
    let handed_over =
        edges.iter().filter(|it| !it.is_in_progress).filter_map(|it| it.group.zip(it.waker_place));
    let of_goroutines = goroutines.iter().filter_map(|it| Some((it.group, it.released_at?)));
    handed_over.chain(of_goroutines).for_each(|(wait, release)| groups.join(wait, release));
    edges.iter_mut().for_each(|it| it.group = it.group.map(|it| groups.of(it)));
    goroutines.iter_mut().for_each(|it| it.group = groups.of(it.group));
}
