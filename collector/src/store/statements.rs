//! The text of statements, and their totals by digest.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use collector_common::{Nanos, Tid};

use super::{
    EventId, Head, Label, Stat, ThreadId, Writer,
    pool::{Key, pooled},
};
use crate::digest::Digest;

#[derive(Debug)]
pub struct Statement {
    pub(super) event: (ThreadId, EventId),
    pub text: Arc<Label>,
    /// The hash, with the digest's text as its detail.
    pub digest: Arc<Label>,
}

/// Has no label if it is the row for all that found no room.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct DigestStat {
    pub head: Head,
    pub first_seen: Nanos,
    pub stat: Stat,
}

pooled!(DigestStat);

const OVERFLOW: Key = [0, 0];

fn key(hash: &str) -> Key {
    [0, 16].map(|at| {
        hash.get(at..at + 16).and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(1)
    })
}

impl Writer {
    pub fn statement(&self, tid: Tid, id: EventId, text: &str) -> Arc<Statement> {
        let Digest { text: shape, hash } = Digest::of(text);
        let known = self.digests.find(key(&hash)).and_then(|handle| self.digests.label(handle));
        Arc::new(Statement {
            event: (self.thread_id(tid).unwrap_or_default(), id),
            text: self.store.label(text, None),
            digest: known.unwrap_or_else(|| self.store.label(&hash, Some(&shape))),
        })
    }

    pub(super) fn add_to_digest(&mut self, statement: &Statement, stat: &Stat) {
        let (digests, now) = (&mut self.digests, self.now);
        let (mut key, mut label) =
            (key(&statement.digest.name), Some(Arc::clone(&statement.digest)));
        let shapes = digests.len() - usize::from(digests.find(OVERFLOW).is_some());
        if digests.find(key).is_none() && shapes + 1 >= digests.capacity() {
            digests.gauge().lose();
            (key, label) = (OVERFLOW, None);
        }
        let new = DigestStat { head: Head::new(key, now), first_seen: now, stat: Stat::default() };
        digests.upsert(new, label, |record| {
            record.head.touch(now);
            record.stat.add(stat);
        });
    }
}
