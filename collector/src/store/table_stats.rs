//! Statistics for the files that `setup_objects` picks, which MySQL's tables call tables.
//!
//! They are a second view of waits that the file's instance already holds, so they fold into
//! nothing. Each part is allocated on its first use.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use collector_common::{Class, Direction, Nanos, Op, Pid, Tid};

use super::{
    Event, EventId, Handle, Head, IoObject, Label, Stat, Store, ThreadId, Writer,
    pool::{Key, Pool, pooled},
    tasks::Owned,
};
use crate::instrument::{InstrumentId, IoKind, Kind};

const MAX_INDEXES: u64 = 64;

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Table {
    pub head: Head,
    /// Reads and writes that no [`IndexStat`] holds.
    pub unindexed: [Stat; 2],
    pub lock_stat: Handle,
    first_index: Handle,
    indexes: u64,
}

/// A table's reads and writes at one call site.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct IndexStat {
    head: Head,
    pub table: Handle,
    pub site: Handle,
    next: Handle,
    pub stats: [Stat; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockType {
    FcntlRead,
    FlockRead,
    FcntlWrite,
    FlockWrite,
}

impl LockType {
    pub fn of(instrument: InstrumentId, op: Op) -> Option<Self> {
        let flock = Some(instrument) == InstrumentId::of_class(Class::FLOCK);
        match op {
            Op::READ_LOCK | Op::TRY_READ_LOCK if flock => Some(Self::FlockRead),
            Op::READ_LOCK | Op::TRY_READ_LOCK => Some(Self::FcntlRead),
            Op::WRITE_LOCK | Op::TRY_WRITE_LOCK if flock => Some(Self::FlockWrite),
            Op::WRITE_LOCK | Op::TRY_WRITE_LOCK => Some(Self::FcntlWrite),
            _ => None,
        }
    }
}

/// By [`LockType`].
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct LockStat(pub [Stat; 4]);

/// A table that a process is using, from its first use until the process closes it.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct TableHandle {
    head: Head,
    pub table: Handle,
    pub thread: ThreadId,
    pub event: EventId,
    pub pid: Pid,
    padding: u32,
}

/// Who last took a lock on a file in one process, and where. Only the kernel knows if it is held.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Grant {
    head: Head,
    pub thread: ThreadId,
    pub event: EventId,
    pub site: Handle,
    pub instrument: InstrumentId,
    pub pid: Pid,
}

pooled!(Table, IndexStat, TableHandle, Grant);

pub(super) struct Tables {
    pub shares: Pool<Table, Label>,
    pub handles: Pool<TableHandle>,
    pub indexes: Pool<IndexStat>,
    pub grants: Pool<Grant, Label>,
}

impl Tables {
    pub fn new(store: &Store) -> Self {
        Self {
            shares: Pool::new(&store.tables),
            handles: Pool::new(&store.table_handles),
            indexes: Pool::new(&store.index_stats),
            grants: Pool::new(&store.grants),
        }
    }
}

impl Writer {
    fn use_key(&self, file: &IoObject, pid: Pid, part: u32) -> Key {
        [file.key[0], self.tasks.process_number(pid) << 8 | u64::from(part)]
    }

    /// Counts a wait on a file, if the file is picked.
    #[inline]
    pub(super) fn add_to_table(&mut self, file: &mut IoObject, event: &Event, stat: &Stat) {
        if file.kind != IoKind::File {
            return;
        }
        if file.picked.0 != self.setup.generation {
            let (schema, name) = file.label.schema_and_name();
            file.picked = (self.setup.generation, self.setup.object(schema, name));
        }
        if file.picked.1.enabled {
            let stat = if file.picked.1.timed { *stat } else { stat.untimed() };
            self.add_to_picked(file, event, &stat);
        }
    }

    fn add_to_picked(&mut self, file: &mut IoObject, event: &Event, stat: &Stat) -> Option<()> {
        let now = self.now;
        if self.tables.shares.update(file.table, |table| table.head.touch(now)).is_none() {
            file.table = self.table(file)?;
            self.tables.shares.update(file.table, |table| table.head.touch(now));
        }
        if self.instruments.kind(event.instrument) == Kind::FileLock {
            let lock = LockType::of(event.instrument, event.op)?;
            self.use_table(file, event)?;
            self.add_lock_stat(file.table, lock, stat)
        } else {
            let direction = Some(event.op.direction()).filter(|it| *it != Direction::Misc)?;
            self.use_table(file, event)?;
            self.add_index_stat(file.table, event.site, direction, stat)
        }
    }

    fn table(&mut self, file: &IoObject) -> Option<Handle> {
        if let Some(handle) = self.tables.shares.find(file.key) {
            return Some(handle);
        }
        if let Some(victim) = self.tables.shares.victim() {
            self.recycle_table(victim);
        }
        let table = Table { head: Head::new(file.key, self.now), ..Table::default() };
        self.tables.shares.insert(table, Some(Arc::clone(&file.label)))
    }

    /// As in MySQL, use of a table without a handle is not counted.
    fn use_table(&mut self, file: &IoObject, event: &Event) -> Option<()> {
        let key = self.use_key(file, event.pid, 0);
        if let Some(handle) = self.tables.handles.find(key) {
            return self.tables.handles.update(handle, |record| {
                record.head.touch(self.now);
                record.table = file.table;
            });
        }
        let record = TableHandle {
            head: Head::new(key, self.now),
            table: file.table,
            thread: event.thread,
            event: event.id,
            pid: event.pid,
            padding: 0,
        };
        let handle = self.tables.handles.insert(record, None)?;
        self.own(event.pid, Owned::TableHandle, handle);
        Some(())
    }

    fn add_lock_stat(&mut self, table: Handle, lock: LockType, stat: &Stat) -> Option<()> {
        let mut handle = self.tables.shares.get(table)?.lock_stat;
        if handle.is_none() {
            handle = self.store.lock_stats.insert(&LockStat::default(), None)?;
            self.tables.shares.update(table, |table| table.lock_stat = handle);
        }
        self.store.lock_stats.update(handle, |stats| stats.0[lock as usize].add(stat))
    }

    fn add_index_stat(
        &mut self,
        table: Handle,
        site: Handle,
        direction: Direction,
        stat: &Stat,
    ) -> Option<()> {
        let Tables { shares, indexes, .. } = &mut self.tables;
        let key = [table.number(), site.number()];
        let index = indexes.find(key).or_else(|| {
            let share =
                shares.get(table).filter(|it| it.indexes < MAX_INDEXES && !site.is_none())?;
            let head = Head::new(key, Nanos(0));
            let record =
                IndexStat { head, table, site, next: share.first_index, ..Default::default() };
            let handle = indexes.insert(record, None)?;
            shares.update(table, |it| (it.first_index, it.indexes) = (handle, it.indexes + 1));
            Some(handle)
        });
        match index {
            Some(index) => indexes.update(index, |it| it.stats[direction as usize].add(stat)),
            None => shares.update(table, |it| it.unindexed[direction as usize].add(stat)),
        }
    }

    pub(super) fn grant(&mut self, file: &IoObject, event: &Event) {
        let key = self.use_key(file, event.pid, event.instrument.0);
        self.tables.grants.remove_key(key);
        let record = Grant {
            head: Head::new(key, self.now),
            thread: event.thread,
            event: event.id,
            site: event.site,
            instrument: event.instrument,
            pid: event.pid,
        };
        if let Some(handle) = self.tables.grants.insert(record, Some(Arc::clone(&file.label))) {
            self.own(event.pid, Owned::Grant, handle);
        }
    }

    /// The thread that last locked the file in that process, if it was seen to and still lives.
    pub fn grantee(&self, file: &IoObject, pid: Pid, instrument: InstrumentId) -> Option<Tid> {
        let grant = self.tables.grants.get(self.tables.grants.find(self.use_key(
            file,
            pid,
            instrument.0,
        ))?)?;
        self.threads_of(pid).into_iter().find(|&tid| self.thread_id(tid) == Some(grant.thread))
    }

    /// The process has unlocked a file that it locked under `instrument`.
    pub fn release(&mut self, file: &IoObject, pid: Pid, instrument: InstrumentId) {
        self.tables.grants.remove_key(self.use_key(file, pid, instrument.0));
    }

    pub(super) fn close_table(&mut self, file: &IoObject, pid: Pid) {
        self.tables.handles.remove_key(self.use_key(file, pid, 0));
        for lock in [Class::FLOCK, Class::FCNTL].into_iter().filter_map(InstrumentId::of_class) {
            self.release(file, pid, lock);
        }
    }

    fn recycle_table(&mut self, handle: Handle) {
        let Some(table) = self.tables.shares.remove(handle) else { return };
        self.store.lock_stats.remove(table.lock_stat);
        let mut next = table.first_index;
        while let Some(index) = self.tables.indexes.remove(next) {
            next = index.next;
        }
    }

    /// A close can go unseen, so handles age as well.
    pub(super) fn end_idle_tables(&mut self, deadline: Nanos) {
        self.tables.shares.end_idle(deadline, self.now);
        for (handle, record) in self.store.table_handles.iter() {
            if record.head.time() <= deadline {
                self.tables.handles.remove(handle);
            }
        }
    }

    pub(super) fn recycle_expired_tables(&mut self, deadline: Nanos) {
        while let Some(handle) = self.tables.shares.next_expired(deadline) {
            self.recycle_table(handle);
        }
    }
}
