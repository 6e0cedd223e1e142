//! Keeps the totals of threads, processes, accounts, users and hosts, and folds each into the next.

use std::{hash::RandomState, sync::Arc};

use collector_common::Nanos;

use crate::{
    instrument::InstrumentId,
    store::{
        Account, Actor, ActorStat, Handle, Head, Label, Level, Stat, Store,
        actors::Lineage,
        pool::{Pool, name_key},
        shared::Move,
    },
};

pub(super) struct Actors {
    store: Arc<Store>,
    pools: [Pool<Actor, Label>; Level::ALL.len()],
    stats: Pool<ActorStat>,
    /// The threads that have been recycled since this was last emptied.
    pub recycled: Vec<(Actor, Arc<Label>)>,
    hasher: RandomState,
}

impl Actors {
    pub fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            pools: store.actors.each_ref().map(Pool::new),
            stats: Pool::new(&store.actor_stats),
            recycled: Vec::new(),
            hasher: RandomState::new(),
        }
    }

    pub fn pool(&mut self, level: Level) -> &mut Pool<Actor, Label> {
        &mut self.pools[level as usize]
    }

    /// Returns the actor's lineage, itself included if it found room.
    pub fn insert(&mut self, level: Level, mut actor: Actor, label: Arc<Label>) -> Lineage {
        if let Some(victim) = self.pool(level).victim() {
            self.recycle(level, victim);
        }
        if let Some(handle) = self.pool(level).insert(actor, Some(label)) {
            actor.lineage[level as usize] = handle;
            self.pool(level).update(handle, |record| *record = actor);
        }
        actor.lineage
    }

    /// Finds or makes the records of an account, its user and its host.
    pub fn account_lineage(&mut self, account: &Account) -> Lineage {
        let mut find = |level: Level, above: Lineage, name: &str, detail: Option<&str>| {
            let key = name_key(&self.hasher, (name, detail));
            self.pool(level).find(key).unwrap_or_else(|| {
                let actor = Actor::new(Head::new(key, Nanos(0)), above);
                self.insert(level, actor, self.store.label(name, detail))[level as usize]
            })
        };
        let mut lineage = Lineage::default();
        lineage[Level::User as usize] = find(Level::User, Lineage::default(), &account.user, None);
        lineage[Level::Host as usize] = find(Level::Host, Lineage::default(), &account.host, None);
        lineage[Level::Account as usize] =
            find(Level::Account, lineage, &account.user, Some(&account.host));
        lineage
    }

    /// Adjusts the thread counts of the process, account, user and host in `lineage`.
    pub fn count_threads(&mut self, lineage: &Lineage, current: i64, total: i64) {
        for level in [Level::Process].into_iter().chain(Level::CONNECTIONS) {
            self.pool(level).update(lineage[level as usize], |actor| {
                actor.current_threads = actor.current_threads.saturating_add_signed(current);
                actor.total_threads = actor.total_threads.saturating_add_signed(total);
            });
        }
    }

    /// Adds to the lowest actor of `lineage` that exists, looking from `from` upwards.
    #[inline]
    pub fn add(&mut self, lineage: &Lineage, from: usize, instrument: InstrumentId, stat: &Stat) {
        let mut lost = false;
        for &level in &Level::ALL[from..] {
            let added = self.add_at(level, lineage[level as usize], instrument, stat, &mut lost);
            // A user and a host are side by side, and each gets its own copy.
            if added && level != Level::User {
                break;
            }
        }
        if lost {
            self.stats.gauge().lose();
        }
    }

    /// False if the actor is gone, or has no room for another instrument.
    #[inline]
    fn add_at(
        &mut self,
        level: Level,
        owner: Handle,
        id: InstrumentId,
        stat: &Stat,
        lost: &mut bool,
    ) -> bool {
        let key = ActorStat::key(level, owner, id);
        if let Some(handle) = self.stats.find(key) {
            return self.stats.update(handle, |record| record.stat.add(stat)).is_some();
        }
        let Some(actor) = self.pool(level).get(owner) else { return false };
        if self.stats.is_full() {
            *lost = true;
            return false;
        }
        let record =
            ActorStat { head: Head::new(key, Nanos(0)), owner, next: actor.stats, stat: *stat };
        let Some(handle) = self.stats.insert(record, None) else { return false };
        self.pool(level).update(owner, |actor| actor.stats = handle).is_some()
    }

    fn pass_up(&mut self, level: Level, lineage: &Lineage, record: &ActorStat) {
        if !matches!(level, Level::User | Level::Host) && record.stat != Stat::default() {
            self.add(lineage, level as usize + 1, record.instrument(), &record.stat);
        }
    }

    /// Folds an actor's totals into the one above it, and frees its records.
    pub fn recycle(&mut self, level: Level, handle: Handle) {
        let _move = Move::begin(&self.store);
        let label = self.pool(level).label(handle);
        let Some(actor) = self.pool(level).remove(handle) else { return };
        let mut next = actor.stats;
        while let Some(record) = self.stats.remove(next) {
            self.pass_up(level, &actor.lineage, &record);
            next = record.next;
        }
        if level == Level::Thread {
            self.store.events.iter().for_each(|rings| rings.forget(handle));
            self.recycled.extend(label.map(|label| (actor, label)));
        }
    }

    pub fn recycle_expired(&mut self, deadline: Nanos) {
        for level in [Level::Thread, Level::Process] {
            while let Some(handle) = self.pool(level).next_expired(deadline) {
                self.recycle(level, handle);
            }
        }
    }

    /// Zeroes the totals of `level` and all below it, after passing them up.
    pub fn truncate(&mut self, level: Level, chosen: impl Fn(InstrumentId) -> bool) {
        let _move = Move::begin(&self.store);
        let below = &Level::ALL[..(level as usize).min(Level::User as usize)];
        for &level in below.iter().chain([&level]) {
            for (handle, record) in Arc::clone(&self.store.actor_stats).iter() {
                if record.level() == level as usize
                    && chosen(record.instrument())
                    && let Some(owner) = self.pool(level).get(record.owner)
                {
                    self.stats.update(handle, |record| record.stat = Stat::default());
                    self.pass_up(level, &owner.lineage, &record);
                }
            }
        }
    }

    pub fn zero(&mut self, chosen: impl Fn(InstrumentId) -> bool) {
        self.stats.update_all(|record| {
            if chosen(record.instrument()) {
                record.stat = Stat::default();
            }
        });
    }

    /// `TRUNCATE` of accounts, users or hosts: drops those with no live thread.
    pub fn truncate_connections(&mut self, level: Level) {
        self.truncate(level, |_| true);
        for level in [Level::Account, level] {
            for (handle, actor) in Arc::clone(&self.store).actors(level).iter() {
                if actor.current_threads == 0 {
                    self.recycle(level, handle);
                }
                self.pool(level).update(handle, |it| it.total_threads = it.current_threads);
            }
        }
    }
}
