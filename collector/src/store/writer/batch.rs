//! Waits with the same aggregation key are added up first, and go into the summaries together.
//!
//! The first wait of an aggregate takes the whole path, which makes every record that it needs. The
//! later ones touch only the aggregate, the histogram and the histories, until the next flush.

use collector_common::{CallSiteId, Direction, Nanos, Tid, mix};
use hashbrown::HashMap;

use crate::{
    instrument::InstrumentId,
    store::{Event, Handle, Observed, OwnedSubject, Repeat, Stat, Subject},
};

/// Enough for a busy server, and small enough to stay in the cache.
const MAX_AGGREGATES: usize = 1024;
const CACHE_SIZE: usize = 4 * MAX_AGGREGATES;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct AggregationKey(u64, u64, u64);

impl AggregationKey {
    /// `None` for a wait that does more than add to totals.
    #[inline(always)]
    pub fn of(wait: &Observed, subject: &Subject<'_>) -> Option<Self> {
        // Keeps a lost instance, whose number is zero, apart from no object.
        const NOT_AN_ADDRESS: u64 = 1 << 31;
        let object = match subject {
            Subject::None => 0,
            Subject::Lock(address) => address.0,
            Subject::Io(object) if wait.op.direction() != Direction::Misc => {
                object.instance.number() | NOT_AN_ADDRESS
            }
            Subject::Io(_) | Subject::Statement(_) => return None,
        };
        let (Tid(tid), InstrumentId(instrument)) = (wait.tid, wait.instrument);
        let who = u64::from(tid) << 32 | u64::from(instrument) << 8 | u64::from(wait.op.0);
        let plain = !wait.continued && wait.stack == Handle::NONE && wait.id.is_none();
        plain.then(|| Self(who, object, wait.site.number()))
    }
}

/// A source's own key for an aggregate, which it can compute without resolving names or call sites.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SourceKey(u64, u64, u32);

impl SourceKey {
    /// `rest` is whatever else tells the source's waits apart.
    #[inline(always)]
    pub fn new(tid: Tid, site: CallSiteId, object: u64, rest: [u8; 4]) -> Self {
        Self(u64::from(tid.0) << u32::BITS | u64::from(site.0), object, u32::from_ne_bytes(rest))
    }

    #[inline(always)]
    fn cache_index(self) -> usize {
        (mix(self.0, self.1 ^ u64::from(self.2)) >> (u64::BITS - CACHE_SIZE.ilog2())) as usize
    }
}

/// Valid until the next flush.
#[derive(Clone, Copy)]
pub struct AggregateId(u32);

/// What some waits add to the summaries.
#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub stat: Stat,
    pub bytes: Option<u64>,
    pub unblocked: i64,
}

impl Amount {
    #[inline(always)]
    pub fn of(wait: &Observed) -> Self {
        let stat =
            if wait.continued { Stat::extension(wait.length()) } else { Stat::of(wait.length()) };
        let (is_first_sleep, blocked) =
            (wait.slept() && !wait.had_slept, wait.blocked.unwrap_or_default());
        let stat = stat.with_blocked(is_first_sleep.into(), blocked);
        Self { stat, bytes: wait.bytes, unblocked: wait.unblocked.into() }
    }
}

/// In this order, a repeat touches the fewest cache lines.
#[repr(C, align(64))]
pub(super) struct Aggregate {
    pub amount: Amount,
    /// When it was last added to, so that an object's last user is the last to be recorded.
    last_added: u64,
    /// The last by which it was found.
    source_key: Option<SourceKey>,
    pub first: Event,
    pub subject: OwnedSubject,
}

pub(super) struct Batch {
    aggregates: Vec<Aggregate>,
    index: HashMap<AggregationKey, AggregateId>,
    source_keys: HashMap<SourceKey, AggregateId>,
    /// A direct-mapped cache of `source_keys`. An entry holds only if its aggregate has the key.
    cache: Box<[AggregateId; CACHE_SIZE]>,
    additions: u64,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            aggregates: Vec::with_capacity(MAX_AGGREGATES),
            index: HashMap::with_capacity(MAX_AGGREGATES),
            source_keys: HashMap::with_capacity(MAX_AGGREGATES),
            cache: Box::new([AggregateId(0); _]),
            additions: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.aggregates.capacity() * size_of::<Aggregate>()
            + self.index.allocation_size()
            + self.source_keys.allocation_size()
            + size_of_val(&*self.cache)
    }

    /// `None` if it is the first with its key.
    #[inline(always)]
    pub fn repeat(&mut self, key: AggregationKey, wait: &Observed) -> Option<AggregateId> {
        let id = *self.index.get(&key)?;
        self.add(id, &Amount::of(wait)).map(|_| id)
    }

    /// Gives the first wait of the aggregate.
    #[inline(always)]
    pub fn repeat_as(&mut self, key: SourceKey, repeat: &Repeat) -> Option<&Event> {
        let mut id = self.cache[key.cache_index()];
        if self.aggregates.get(id.0 as usize).is_none_or(|it| it.source_key != Some(key)) {
            id = self.find_and_cache(key)?;
        }
        let (stat, bytes) = (Stat::of(repeat.length()), repeat.bytes);
        // Apart, so that the compiler drops the blocked sums from the common case.
        if repeat.blocked == Nanos(0) {
            return self.add(id, &Amount { stat, bytes, unblocked: 0 });
        }
        self.add(id, &Amount { stat: stat.with_blocked(1, repeat.blocked), bytes, unblocked: 0 })
    }

    #[inline(never)]
    fn find_and_cache(&mut self, key: SourceKey) -> Option<AggregateId> {
        let id = *self.source_keys.get(&key)?;
        self.aggregates.get_mut(id.0 as usize)?.source_key = Some(key);
        self.cache[key.cache_index()] = id;
        Some(id)
    }

    #[inline(always)]
    fn add(&mut self, id: AggregateId, more: &Amount) -> Option<&Event> {
        let aggregate = self.aggregates.get_mut(id.0 as usize)?;
        aggregate.amount.stat.add(&more.stat);
        if let Some(bytes) = more.bytes {
            aggregate.amount.bytes =
                Some(aggregate.amount.bytes.unwrap_or(0).saturating_add(bytes));
        }
        aggregate.amount.unblocked += more.unblocked;
        self.additions += 1;
        aggregate.last_added = self.additions;
        Some(&aggregate.first)
    }

    pub fn is_empty(&self) -> bool {
        self.aggregates.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.aggregates.len() == MAX_AGGREGATES
    }

    pub fn begin(
        &mut self,
        key: AggregationKey,
        first: Event,
        subject: &Subject<'_>,
    ) -> AggregateId {
        let id = AggregateId(self.aggregates.len() as u32);
        self.index.insert(key, id);
        self.aggregates.push(Aggregate {
            amount: Amount::default(),
            last_added: 0,
            source_key: None,
            first,
            subject: OwnedSubject::of(subject),
        });
        id
    }

    pub fn add_source_key(&mut self, key: SourceKey, id: AggregateId) {
        if self.source_keys.len() < MAX_AGGREGATES {
            self.source_keys.insert(key, id);
        }
    }

    pub fn clear_source_keys(&mut self) {
        self.source_keys.clear();
        self.aggregates.iter_mut().for_each(|it| it.source_key = None);
    }

    /// Takes the aggregates that have more than their first wait, oldest first. Give the emptied
    /// list back with [`Batch::reuse`].
    pub fn take(&mut self) -> Vec<Aggregate> {
        self.index.clear();
        self.source_keys.clear();
        let mut taken = std::mem::take(&mut self.aggregates);
        taken.retain(|it| it.last_added != 0);
        taken.sort_unstable_by_key(|it| it.last_added);
        taken
    }

    pub fn reuse(&mut self, emptied: Vec<Aggregate>) {
        self.aggregates = emptied;
    }
}
