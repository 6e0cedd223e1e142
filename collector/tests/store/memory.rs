//! Each container grows a page at a time to its limit, and its memory instrument tells the truth.

use std::sync::atomic::Ordering::Relaxed;

use collector_common::{Address, Class, Nanos, Op, Pid, Tid};
use waitscope::{
    instrument::{IoKind, SynchKind},
    store::{Container, Gauge, Handle, Level, LockId, Store, Subject, Writer, variables::Variable},
};

use crate::{
    allocator,
    fixture::{EPOCH, Line, account, instrument, lock, object, start, wait, writer},
};

const MAIN: Tid = Tid(1);

/// Makes exactly one request of the container that `size` sizes, for record `n`.
fn request(writer: &mut Writer, size: Variable, n: u32) {
    let mut io = |kind, class: Option<Class>, op| {
        let (mut object, id) = object(writer, kind, n.into());
        let mut wait = wait(MAIN, class.map_or(id, instrument), op, 5);
        if size == Variable::IndexStat {
            wait.site = writer.add_site(Line).unwrap();
        }
        writer.record(&wait, Subject::Io(&mut object));
    };
    let n = n + 10;
    let synch = |writer: &mut Writer, kind| lock(writer, MAIN, kind, n.into(), 5);
    match size {
        Variable::MutexInstances => synch(writer, SynchKind::Mutex),
        Variable::RwlockInstances => synch(writer, SynchKind::Rwlock),
        Variable::CondInstances => synch(writer, SynchKind::Cond),
        Variable::SemInstances => synch(writer, SynchKind::Sem),
        Variable::BarrierInstances => synch(writer, SynchKind::Barrier),
        Variable::FutexInstances => synch(writer, SynchKind::Futex),
        Variable::SocketInstances => io(IoKind::Socket, None, Op::READ),
        Variable::PipeInstances => io(IoKind::Pipe, None, Op::READ),
        Variable::FileInstances
        | Variable::TableInstances
        | Variable::TableHandles
        | Variable::IndexStat => {
            io(IoKind::File, None, Op::READ);
        }
        Variable::TableLockStat | Variable::MetadataLocks => {
            io(IoKind::File, Some(Class::FLOCK), Op::WRITE_LOCK)
        }
        Variable::CallSites => _ = writer.add_site(Line),
        Variable::Stacks => _ = writer.add_stack(Line, 0),
        Variable::StackStat => {
            let mut wait = wait(MAIN, instrument(Class::POLL), Op::IDLE, 5);
            wait.stack = writer.add_stack(Line, 0).unwrap();
            writer.record(&wait, Subject::None);
        }
        Variable::HoldStat => {
            let (kind, address) = (SynchKind::Mutex, Address(n.into()));
            writer.record_hold(
                MAIN,
                LockId { kind, instrument: kind.anonymous(), address },
                None,
                Handle::NONE,
            );
        }
        Variable::SourceStat => {
            let mut wait = wait(MAIN, instrument(Class::POLL), Op::IDLE, 5);
            wait.site = writer.add_site(Line).unwrap();
            writer.record(&wait, Subject::None);
        }
        Variable::ActorStat => {
            writer.start_thread(Pid(1), Tid(n), None, "thread");
            writer.record(&wait(Tid(n), instrument(Class::POLL), Op::IDLE, 5), Subject::None);
        }
        _ => _ = start(writer, n, account(n, n)),
    }
}

fn records(store: &Store, size: Variable) -> Option<usize> {
    let synch = |kind: SynchKind| store.synch[kind as usize].iter().count();
    let io = |kind: IoKind| store.io[kind as usize].iter().count();
    let actors = |level| store.actors(level).iter().count();
    Some(match size {
        Variable::MutexInstances => synch(SynchKind::Mutex),
        Variable::RwlockInstances => synch(SynchKind::Rwlock),
        Variable::CondInstances => synch(SynchKind::Cond),
        Variable::SemInstances => synch(SynchKind::Sem),
        Variable::BarrierInstances => synch(SynchKind::Barrier),
        Variable::FutexInstances => synch(SynchKind::Futex),
        Variable::FileInstances => io(IoKind::File),
        Variable::SocketInstances => io(IoKind::Socket),
        Variable::PipeInstances => io(IoKind::Pipe),
        Variable::ThreadInstances => actors(Level::Thread),
        Variable::ProcessInstances => actors(Level::Process),
        Variable::Accounts => actors(Level::Account),
        Variable::Users => actors(Level::User),
        Variable::Hosts => actors(Level::Host),
        Variable::ActorStat => store.actor_stats.iter().count(),
        Variable::CallSites => store.sites.iter().count(),
        Variable::SourceStat => store.source_stats.iter().count(),
        Variable::Stacks => store.stacks.iter().count(),
        Variable::StackStat => store.stack_stats.iter().count(),
        Variable::HoldStat => store.hold_stats.iter().count(),
        Variable::TableInstances => store.tables.iter().count(),
        Variable::TableHandles => store.table_handles.iter().count(),
        Variable::TableLockStat => store.lock_stats.iter().count(),
        Variable::IndexStat => store.index_stats.iter().count(),
        Variable::MetadataLocks => store.grants.iter().count(),
        _ => return None,
    })
}

fn containers() -> Vec<Variable> {
    let empty = writer(&[]);
    let sizes: Vec<_> =
        Variable::ALL.iter().copied().filter(|&it| records(empty.store(), it).is_some()).collect();
    assert_eq!(sizes.len(), 25);
    sizes
}

fn prepared(size: Variable, limit: i64) -> Writer {
    let mut writer = writer(&[(size, limit)]);
    let is_actor = matches!(
        size,
        Variable::ThreadInstances
            | Variable::ProcessInstances
            | Variable::Accounts
            | Variable::Users
            | Variable::Hosts
    );
    if !is_actor {
        start(&mut writer, MAIN.0, account(0, 0));
    }
    writer
}

fn bytes(gauge: &Gauge) -> u64 {
    gauge.memory.bytes.current()
}

#[test]
fn each_container_holds_exactly_n_and_counts_each_further_request() {
    for size in containers() {
        for limit in [0, 1000] {
            let mut writer = prepared(size, limit);
            assert_eq!(bytes(writer.store().gauge(size)), 0, "{size:?} before its first record");
            (0..1025).for_each(|n| request(&mut writer, size, n));
            let (store, gauge) = (writer.store(), writer.store().gauge(size));
            assert_eq!(records(store, size), Some(limit as usize), "{size:?}");
            assert_eq!(gauge.lost.load(Relaxed), 1025 - limit as u64, "{size:?}");
            assert_eq!(bytes(gauge) == 0, limit == 0, "{size:?}");
        }
    }
}

#[test]
fn each_container_starts_with_one_page() {
    for size in containers() {
        let mut writer = prepared(size, -1);
        let page = size.definition().page as u32;
        let mut grown_by = |numbers: std::ops::Range<u32>| {
            let before = bytes(writer.store().gauge(size));
            numbers.for_each(|n| request(&mut writer, size, n));
            bytes(writer.store().gauge(size)) - before
        };
        let (first, _, last_of_page, second_page) = (
            grown_by(0..1),
            grown_by(1..page - 1),
            grown_by(page - 1..page),
            grown_by(page..page + 1),
        );
        // Besides its page, the first brings the list of pages: 24 bytes for each, twice with labels.
        let page = u64::from(page);
        assert!(
            last_of_page < 100 && second_page >= 16 * page,
            "{size:?}: {last_of_page}, {second_page}"
        );
        assert!(first <= second_page + 48 * page + 1000, "{size:?}: {first} against {second_page}");
    }
}

#[test]
fn a_recycled_slot_is_reused_with_no_growth_and_no_confusion() {
    let container = Container::<u64>::new(1000, 256, Default::default());
    let handles: Vec<_> = (0..1000).map(|n| container.insert(&n, None).unwrap()).collect();
    let before = (allocator::calls(), bytes(container.gauge()));
    for &old in &handles {
        container.remove(old).unwrap();
        let new = container.insert(&7, None).unwrap();
        assert_eq!(
            (new.index(), container.get(new), container.get(old)),
            (old.index(), Some(7), None)
        );
    }
    assert_eq!((allocator::calls(), bytes(container.gauge())), before);
}

fn metered(store: &Store) -> i64 {
    store.gauges().map(|(gauge, ..)| bytes(gauge) as i64).sum()
}

#[test]
fn the_memory_instruments_agree_with_the_allocator() {
    for size in containers() {
        for count in [1, 5000] {
            let mut writer = prepared(size, -1);
            let before = (allocator::held(), metered(writer.store()));
            (0..count).for_each(|n| request(&mut writer, size, n));
            let (real, told) = (allocator::held() - before.0, metered(writer.store()) - before.1);
            assert!(
                (real - told).abs() <= real / 20,
                "{count} for {size:?}: {told} bytes for {real}"
            );
        }
    }
}

#[test]
fn a_wait_of_a_known_thread_on_a_known_object_allocates_nothing() {
    let mut writer = prepared(Variable::FileInstances, -1);
    let (mut file, id) = object(&writer, IoKind::File, 1);
    let mut round = |count| {
        let before = allocator::calls();
        for n in 0..count {
            writer.record(&wait(MAIN, id, Op::WRITE, n), Subject::Io(&mut file));
            lock(&mut writer, MAIN, SynchKind::Mutex, 1, n);
        }
        allocator::calls() - before
    };
    round(5000);
    assert_eq!(round(20_000), 0);
}

#[test]
fn past_the_retention_churn_costs_no_memory() {
    let mut writer = writer(&[]);
    let mut held_after = |numbers: std::ops::Range<u32>| {
        for n in numbers {
            writer.set_time(Nanos(EPOCH.0 + u64::from(n) * 100_000_000));
            let tid = start(&mut writer, n, account(n % 3, n % 2));
            lock(&mut writer, tid, SynchKind::Mutex, 1, 5);
            let (mut file, id) = object(&writer, IoKind::File, n.into());
            for op in [Op::WRITE, Op::DELETE] {
                writer.record(&wait(tid, id, op, 5), Subject::Io(&mut file));
            }
            writer.end_process(Pid(n));
            writer.age();
        }
        allocator::held()
    };
    let (early, late) = (held_after(10_000..30_000), held_after(30_000..99_999));
    assert_eq!(late, early);
}
