//! Keeps the instances of locks, files, sockets and pipes, and the totals by call site and stack.

use std::{hash::RandomState, sync::Arc};

use collector_common::{Direction, Generation, Nanos, Pid};

use super::{owned::Owned, tasks::Thread};
use crate::{
    instrument::{Flags, InstrumentId, IoKind, SynchKind},
    memory::arc_size,
    store::{
        CodeLocation, Container, Counter, Handle, Head, HoldStat, IoInstance, IoObject,
        KernelFunctionId, Label, LockId, RequestStat, SocketAddress, SourceStat, Stat, Store,
        SynchInstance,
        pool::{Pool, name_key},
        shared::Move,
        summary::SummaryPool,
    },
};

pub(super) struct Objects {
    store: Arc<Store>,
    synch: [Pool<SynchInstance>; SynchKind::ALL.len()],
    io: [Pool<IoInstance, Label>; IoKind::ALL.len()],
    pub sources: Pool<SourceStat>,
    pub stacks: Pool<SourceStat>,
    pub holds: Pool<HoldStat>,
    pub requests: SummaryPool<RequestStat, Label>,
    locks_by_process: Owned<(SynchKind, Handle)>,
    hasher: RandomState,
}

impl Pool<SourceStat> {
    #[inline]
    pub(super) fn add(
        &mut self,
        instrument: InstrumentId,
        site: Handle,
        stat: &Stat,
        function: KernelFunctionId,
    ) {
        let key = [instrument.0.into(), site.number()];
        let new = SourceStat { head: Head::new(key, Nanos(0)), site, ..SourceStat::default() };
        self.upsert(new, None, |record| {
            if stat.max() >= record.stat.max() {
                record.kernel_function = function;
            }
            record.stat.add(stat);
        });
    }
}

/// `heap` is what the location holds besides itself, in bytes.
pub(super) fn add_location<L: CodeLocation + 'static>(
    locations: &Container<u64, Box<dyn CodeLocation>>,
    location: L,
    heap: usize,
) -> Option<Handle> {
    let handle = locations.insert(&0, Some(Arc::new(Box::new(location))))?;
    locations.gauge().memory.allocate(arc_size::<Box<dyn CodeLocation>>() + size_of::<L>() + heap);
    Some(handle)
}

impl Objects {
    pub fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            synch: store.synch.each_ref().map(Pool::new),
            io: store.io.each_ref().map(Pool::new),
            sources: Pool::new(&store.source_stats),
            stacks: Pool::new(&store.stack_stats),
            holds: Pool::new(&store.hold_stats),
            requests: SummaryPool::new(&store.requests),
            locks_by_process: Owned::new(store),
            hasher: RandomState::new(),
        }
    }

    pub fn io_object(
        &self,
        kind: IoKind,
        instrument: InstrumentId,
        name: &str,
        socket: Option<SocketAddress>,
    ) -> IoObject {
        let key = name_key(&self.hasher, (name, instrument));
        let pool = &self.io[kind as usize];
        let instance = pool.find(key).unwrap_or_default();
        let known = pool
            .label(instance)
            .filter(|it| socket.is_none() || it.socket.as_deref() == socket.as_ref());
        let label = known.unwrap_or_else(|| {
            let label = Label::new(name, None, socket, self.store.counter(Counter::Names));
            // A socket gets its addresses when it connects.
            pool.relabel(instance, Arc::clone(&label));
            label
        });
        let picked = (Generation(0), Flags::OFF);
        IoObject { label, inode: 0, kind, instrument, key, instance, table: Handle::NONE, picked }
    }

    /// Finds or makes the instance of a lock.
    #[inline]
    pub fn synch_instance(&mut self, thread: &Thread, lock: LockId) -> Option<Handle> {
        let LockId { kind, instrument, address } = lock;
        let key = thread.lock_key(instrument, address);
        if let Some(handle) = self.synch[kind as usize].find(key) {
            return Some(handle);
        }
        if let Some(victim) = self.synch[kind as usize].victim() {
            self.recycle_synch(kind, victim);
        }
        let head = Head::new(key, self.store.now());
        let record = SynchInstance { head, instrument, pid: thread.pid, ..Default::default() };
        let handle = self.synch[kind as usize].insert(record, None)?;
        self.locks_by_process.add(thread.pid, (kind, handle), |&(kind, handle)| {
            self.synch[kind as usize].get(handle).is_some()
        });
        Some(handle)
    }

    /// False if the lock has no instance.
    #[inline]
    pub fn add_to_lock(
        &mut self,
        thread: &Thread,
        lock: LockId,
        stat: &Stat,
        site: Handle,
        unblocked: i64,
    ) -> bool {
        let Some(handle) = self.synch_instance(thread, lock) else { return false };
        self.synch[lock.kind as usize].update(handle, |record| {
            if stat.max() > record.stat.max() || record.slowest.is_none() {
                record.slowest = site;
            }
            record.head.touch(self.store.now());
            record.unblocked = record.unblocked.saturating_add_signed(unblocked);
            record.stat.add(stat);
        });
        true
    }

    pub fn add_hold(&mut self, thread: &Thread, lock: LockId, stat: &Stat, site: Handle) {
        let Some(instance) = self.synch_instance(thread, lock) else { return };
        let head = Head::new(HoldStat::key(lock.kind, instance), self.store.now());
        self.holds.upsert(HoldStat { head, stat: Stat::default(), site }, None, |record| {
            if stat.max() >= record.stat.max() {
                record.site = site;
            }
            record.stat.add(stat);
        });
    }

    pub fn destroy_lock(&mut self, thread: &Thread, lock: LockId) {
        let key = thread.lock_key(lock.instrument, lock.address);
        self.synch[lock.kind as usize].retire(key, self.store.now());
    }

    pub fn end_locks_of(&mut self, pid: Pid) {
        for (kind, handle) in self.locks_by_process.take(pid) {
            self.synch[kind as usize].end(handle, self.store.now());
        }
    }

    /// Changes the instance of a file, socket or pipe, making it if need be. False if it is lost.
    #[inline]
    pub fn update_io(
        &mut self,
        object: &mut IoObject,
        thread: &Thread,
        change: impl Fn(&mut IoInstance),
    ) -> bool {
        let now = self.store.now();
        let change = |record: &mut IoInstance| {
            record.head.touch(now);
            (record.thread, record.pid) = (thread.id, thread.pid);
            change(record);
        };
        if self.io[object.kind as usize].update(object.instance, change).is_some() {
            return true;
        }
        object.instance = self.io_instance(object).unwrap_or_default();
        self.io[object.kind as usize].update(object.instance, change).is_some()
    }

    #[cold]
    fn io_instance(&mut self, object: &IoObject) -> Option<Handle> {
        if let Some(handle) = self.io[object.kind as usize].find(object.key) {
            return Some(handle);
        }
        if let Some(victim) = self.io[object.kind as usize].victim() {
            self.recycle_io(object.kind, victim);
        }
        let head = Head::new(object.key, self.store.now());
        let record = IoInstance { head, instrument: object.instrument, ..Default::default() };
        self.io[object.kind as usize].insert(record, Some(Arc::clone(&object.label)))
    }

    pub fn end_io(&mut self, object: &IoObject) {
        self.io[object.kind as usize].end(object.instance, self.store.now());
    }

    /// `object` is `None` if its name did not arrive.
    pub fn add_request(&mut self, object: Option<&IoObject>, more: RequestStat) {
        let Some(object) = object else { return self.requests.add_to_rest(&more) };
        let _move = self.requests.lacks_room_for(object.key).then(|| Move::begin(&self.store));
        self.requests.add(object.key, self.store.now(), more, || Arc::clone(&object.label));
    }

    fn recycle_synch(&mut self, kind: SynchKind, handle: Handle) {
        let _move = Move::begin(&self.store);
        if let Some(SynchInstance { instrument, stat, .. }) =
            self.synch[kind as usize].remove(handle)
        {
            self.store.instruments.fold(instrument, |it| it.record(Direction::Misc, &stat, None));
            self.holds.remove_key(HoldStat::key(kind, handle));
        }
    }

    fn recycle_io(&mut self, kind: IoKind, handle: Handle) {
        let _move = Move::begin(&self.store);
        if let Some(record) = self.io[kind as usize].remove(handle) {
            self.store.instruments.fold(record.instrument, |folded| folded.add(&record.stat));
        }
    }

    pub fn end_idle(&mut self, deadline: Nanos) {
        let now = self.store.now();
        self.synch.iter_mut().for_each(|pool| pool.end_idle(deadline, now));
        self.io.iter_mut().for_each(|pool| pool.end_idle(deadline, now));
        self.requests.end_idle(deadline, now);
    }

    pub fn recycle_expired(&mut self, deadline: Nanos) {
        self.requests.recycle_expired(deadline, || Move::begin(&self.store));
        for kind in SynchKind::ALL {
            while let Some(handle) = self.synch[kind as usize].next_expired(deadline) {
                self.recycle_synch(kind, handle);
            }
        }
        for kind in IoKind::ALL {
            while let Some(handle) = self.io[kind as usize].next_expired(deadline) {
                self.recycle_io(kind, handle);
            }
        }
    }
}
