//! The rows of the views that show rates, and how their totals become rates.

use std::collections::HashMap;

use anyhow::Result;
use collector_common::Pid;

use super::views::View;
use crate::{
    cli::classes::{is_idle, lock_name, short_name},
    instrument::{IoKind, Resource, WaitClass},
    model::{
        self, Coverage, CurrentWait, IoTotals, LockTotals, RuntimeView, Tasks, ThreadStates,
        ThreadTotals,
    },
    sql::Database,
    store::{ThreadId, ThreadState},
    units::Picos,
};

/// Tells a row from the others of its view, from one sample to the next.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    /// An instrument, or an object that has no instance yet.
    Name(String),
    Thread(ThreadId),
    Lock {
        pid: Option<Pid>,
        instrument: String,
        address: u64,
    },
    Instance(u64),
}

/// Totals, or else rates for each second. Times are picoseconds.
#[derive(Clone, Debug)]
pub struct Item {
    pub key: Key,
    pub instrument: String,
    pub name: String,
    pub note: String,
    pub count: f64,
    /// With that of the waits in progress, so that a hung thread shows.
    pub time: f64,
    /// Read and written, if that is known.
    pub bytes: [Option<f64>; 2],
    /// A thread's time on a CPU, and waiting for one.
    pub on_cpu: Option<f64>,
    pub queued: Option<f64>,
    /// Since the start.
    pub longest: f64,
    /// Threads that are in it now, and those of them whose time is not known.
    pub waiting: u64,
    timeless: u64,
}

impl Item {
    fn new(key: Key, instrument: &str, name: String, note: &str) -> Self {
        let (instrument, note) = (instrument.to_owned(), note.to_owned());
        Self {
            key,
            instrument,
            name,
            note,
            count: 0.0,
            time: 0.0,
            bytes: [None; 2],
            on_cpu: None,
            queued: None,
            longest: 0.0,
            waiting: 0,
            timeless: 0,
        }
    }

    fn add(&mut self, totals: &model::Totals) {
        self.count += totals.count as f64;
        self.time += totals.time.as_f64();
        self.longest = self.longest.max(totals.max.as_f64());
    }

    fn add_current(&mut self, wait: &CurrentWait) {
        let time = wait.timer_elapsed.unwrap_or_default();
        self.add(&model::Totals { time, max: time, ..Default::default() });
        self.waiting += 1;
        self.timeless += u64::from(wait.timer_elapsed.is_none() && wait.timed);
    }
}

/// One view's totals at one moment.
#[derive(Default)]
pub struct Totals {
    pub uptime: Picos,
    items: HashMap<Key, Item>,
}

/// A lock whose waits have no address in common.
fn goes_by_name(instrument: &str) -> bool {
    instrument.starts_with("wait/lock/file/")
        || instrument.starts_with("wait/runtime/") && !is_idle(instrument)
}

impl Totals {
    #[cfg(test)]
    pub fn of_one(uptime: Picos, count: f64) -> Self {
        let mut totals = Self { uptime, ..Self::default() };
        totals.entry(Item::new(Key::Instance(0), "", String::new(), "")).count = count;
        totals
    }

    fn entry(&mut self, item: Item) -> &mut Item {
        self.items.entry(item.key.clone()).or_insert(item)
    }

    /// All views but that of instruments leave idle time out, which would put idle threads first.
    pub fn read(database: &mut dyn Database, view: &View, uptime: Picos) -> Result<Self> {
        let mut totals = Self { uptime, ..Self::default() };
        match view {
            View::Instruments => totals.read_instruments(database),
            View::Threads => totals.read_threads(database),
            View::Locks => totals.read_locks(database),
            View::Files => totals.read_objects(database, IoKind::File),
            View::Sockets => totals.read_objects(database, IoKind::Socket),
            View::Blocked | View::Sites(_) | View::Wakers(_) => Ok(()),
        }?;
        Ok(totals)
    }

    fn read_instruments(&mut self, database: &mut dyn Database) -> Result<()> {
        for it in RuntimeView::read(database)?.instruments(database)? {
            let note = if !it.enabled {
                "off"
            } else if !it.timed {
                "untimed"
            } else {
                ""
            };
            let name = &it.event_name;
            self.entry(Item::new(Key::Name(name.clone()), name, name.clone(), note))
                .add(&it.totals);
        }
        for wait in CurrentWait::all(database)? {
            // A runtime's instrument has no row until its first wait has ended.
            let name = &wait.event_name;
            self.entry(Item::new(Key::Name(name.clone()), name, name.clone(), ""))
                .add_current(&wait);
        }
        Ok(())
    }

    fn read_threads(&mut self, database: &mut dyn Database) -> Result<()> {
        for it in Tasks::read(database)?.threads {
            let name = format!("{} ({})", it.thread_name, it.thread_os_id);
            self.entry(Item::new(
                Key::Thread(it.thread_id),
                "",
                name,
                if it.ended { "ended" } else { "" },
            ));
        }
        let all_states = ThreadStates::all(database)?;
        for &ThreadStates { thread_id, states } in &all_states {
            let Some(item) = self.items.get_mut(&Key::Thread(thread_id)) else { continue };
            let queued = states.of(ThreadState::Runqueue) + states.of(ThreadState::Throttled);
            (item.on_cpu, item.queued) =
                (Some(states.of(ThreadState::Cpu).as_f64()), Some(queued.as_f64()));
        }
        for row in ThreadTotals::all(database)?.iter().filter(|it| !is_idle(&it.event_name)) {
            self.items.entry(Key::Thread(row.thread_id)).and_modify(|it| it.add(&row.totals));
        }
        for wait in CurrentWait::all(database)? {
            let Some(item) = self.items.get_mut(&Key::Thread(wait.thread_id)) else { continue };
            item.note = wait.object_name.clone().unwrap_or_else(|| short_name(&wait.event_name));
            if !is_idle(&wait.event_name) {
                item.add_current(&wait);
            }
        }
        // A thread's totals go by instrument, and only its states follow the runtime's view. A history has only those.
        if !RuntimeView::read(database)?.is_empty() || Coverage::read(database)?.period().is_some()
        {
            for ThreadStates { thread_id, states } in all_states {
                let blocked = states.of(ThreadState::Blocked).as_f64();
                self.items
                    .entry(Key::Thread(thread_id))
                    .and_modify(|it| (it.time, it.timeless) = (blocked, 0));
            }
        }
        Ok(())
    }

    fn read_locks(&mut self, database: &mut dyn Database) -> Result<()> {
        let (view, is_history) =
            (RuntimeView::read(database)?, Coverage::read(database)?.period().is_some());
        // A history keeps no instances.
        let is_listed = |name: &str| {
            goes_by_name(name)
                || is_history
                    && matches!(WaitClass::of(name).resource, Resource::Lock | Resource::Futex)
        };
        let is_own = |it: &&LockTotals| {
            !is_idle(&it.event_name)
                && view
                    .name_at(&it.event_name, it.source.as_deref())
                    .is_none_or(|name| name == it.event_name)
        };
        for it in LockTotals::all(database)?.iter().filter(is_own) {
            let (instrument, address) = (it.event_name.clone(), it.object_instance_begin);
            let mut name = lock_name(&instrument, it.lock_name.as_deref());
            if instrument.ends_with("/anonymous") || instrument.ends_with("/internal") {
                name += &format!(" {address:#x}");
            }
            let (key, site) =
                (Key::Lock { pid: it.pid, instrument, address }, it.source.as_deref());
            self.entry(Item::new(key, &it.event_name, name, site.unwrap_or_default()))
                .add(&it.totals);
        }
        for it in view.instruments(database)?.iter().filter(|it| is_listed(&it.event_name)) {
            let name = &it.event_name;
            self.entry(Item::new(Key::Name(name.clone()), name, short_name(name), ""))
                .add(&it.totals);
        }
        for wait in CurrentWait::all(database)? {
            let (instrument, address) = (wait.event_name.clone(), wait.object_instance_begin);
            let key = if goes_by_name(&instrument) {
                self.entry(Item::new(
                    Key::Name(instrument.clone()),
                    &instrument,
                    short_name(&instrument),
                    "",
                ))
                .key
                .clone()
            } else {
                Key::Lock { pid: Some(wait.pid), instrument, address }
            };
            let Some(item) = self.items.get_mut(&key) else { continue };
            if item.note.is_empty() {
                item.note = wait.source.clone().unwrap_or_default();
            }
            item.add_current(&wait);
        }
        self.items.retain(|_, item| item.count > 0.0 || item.waiting > 0);
        Ok(())
    }

    fn read_objects(&mut self, database: &mut dyn Database, kind: IoKind) -> Result<()> {
        for it in IoTotals::all(database, kind)? {
            let item = self.entry(Item::new(
                Key::Instance(it.object_instance_begin),
                &it.event_name,
                it.name,
                "",
            ));
            item.add(&it.totals);
            item.bytes = [it.bytes_read, it.bytes_written];
        }
        for wait in CurrentWait::all(database)? {
            let is_of_kind = WaitClass::of(&wait.event_name).resource == Resource::Io(kind);
            let Some(name) = wait.object_name.clone().filter(|_| is_of_kind) else { continue };
            // An object gets its instance only when its first wait ends.
            let instance = Some(Key::Instance(wait.object_instance_begin))
                .filter(|it| self.items.contains_key(it));
            let key = instance.unwrap_or_else(|| Key::Name(name.clone()));
            self.entry(Item::new(key, &wait.event_name, name, "")).add_current(&wait);
        }
        Ok(())
    }

    /// The span since `before`, and the rates over it. With nothing before, since the start.
    pub fn rates(&self, before: &Self) -> (Picos, Vec<Item>) {
        let span = self.uptime.since(before.uptime).max(Picos(1));
        let per_second = |now: f64, was: f64| (now - was).max(0.0) / span.seconds();
        let rate = |now: &Item| {
            // A count falls only when it is truncated or recycled.
            let was = before.items.get(&now.key).filter(|was| was.count <= now.count);
            let (count, time) = was.map(|it| (it.count, it.time)).unwrap_or_default();
            let rate_of = |field: fn(&Item) -> Option<f64>| {
                Some(per_second(field(now)?, was.and_then(field).unwrap_or(0.0)))
            };
            // The time of a wait from before the attach comes all at once when it ends.
            let ended_timeless = was.map_or(0, |it| it.timeless.saturating_sub(now.timeless));
            let time = time + ended_timeless as f64 * before.uptime.as_f64();
            Item {
                count: per_second(now.count, count),
                time: per_second(now.time, time) + now.timeless as f64 * Picos::SECOND.as_f64(),
                bytes: [rate_of(|it| it.bytes[0]), rate_of(|it| it.bytes[1])],
                on_cpu: rate_of(|it| it.on_cpu),
                queued: rate_of(|it| it.queued),
                ..now.clone()
            }
        };
        (span, self.items.values().map(rate).collect())
    }
}
