//! SQL over a store that the test feeds by hand.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
};

use anyhow::Result;
use collector_common::{Class, Op, Pid};
use waitscope::{
    instrument::{IoKind, SynchKind},
    sql::{Database as _, Session},
    store::{Edit, GraphCopy, Remote, SocketAddress, Store, Subject, Writer, variables::Variable},
    tables::{Context, Value},
};

use crate::fixture::{account, instrument, lock, start, wait, writer};

struct Local {
    writer: Mutex<Writer>,
    store: Arc<Store>,
}

impl Remote for Local {
    fn store(&self) -> &Store {
        &self.store
    }

    fn catch_up(&self) -> Result<()> {
        Ok(())
    }

    fn find_waits_in_progress(&self) -> Result<()> {
        Ok(())
    }

    fn update_times(&self) -> Result<()> {
        Ok(())
    }

    fn copy_graph(&self) -> Result<GraphCopy> {
        Ok(GraphCopy::of(self.store()))
    }

    fn edit(&self, edits: Vec<Edit>) -> Result<()> {
        self.writer.lock().unwrap().edit(edits)
    }

    fn pause_for(&self, read: &mut dyn FnMut()) -> Result<()> {
        let _paused = self.writer.lock().unwrap();
        read();
        Ok(())
    }
}

fn serve(writer: Writer) -> (Arc<Local>, Session) {
    let local = Arc::new(Local { store: Arc::clone(writer.store()), writer: Mutex::new(writer) });
    let context = Context { remote: Arc::clone(&local) as _, facts: Vec::new(), is_final: false };
    (local, Session::live(&Arc::new(context)).unwrap())
}

#[test]
fn sums_past_63_bits_of_picoseconds_come_out_right() {
    const THREE_HOURS: u64 = 3 * 3600 * 1_000_000_000;
    let mut writer = writer(&[]);
    for id in 1..=1000 {
        let tid = start(&mut writer, id, account(0, 0));
        writer.record(&wait(tid, instrument(Class::POLL), Op::IDLE, THREE_HOURS), Subject::None);
        // These pass 64 bits of nanoseconds too.
        lock(&mut writer, tid, SynchKind::Mutex, 1, 1 << 62);
    }
    let (_, mut session) = serve(writer);
    let mut row = |sql: &str| session.execute(sql).unwrap().rows.remove(0);
    let (sum, each) = (Value::Real(1.08e19), Value::Integer(THREE_HOURS as i64 * 1000));

    let idle = "WHERE EVENT_NAME = 'wait/idle/poll'";
    for summary in ["global", "by_user"] {
        let sql = format!(
            "SELECT SUM_TIMER_WAIT, AVG_TIMER_WAIT FROM events_waits_summary_{summary}_by_event_name {idle}"
        );
        assert_eq!(row(&sql), [sum.clone(), each.clone()]);
    }
    let threads = format!("FROM events_waits_summary_by_thread_by_event_name {idle}");
    assert_eq!(
        row(&format!(
            "SELECT SUM(SUM_TIMER_WAIT), format_pico_time(SUM(SUM_TIMER_WAIT)), SUM(COUNT_STAR) {threads}"
        )),
        [sum.clone(), "125.00 d".into(), Value::Integer(1000)]
    );
    assert_eq!(row(&format!("SELECT SUM(SUM_TIMER_WAIT) OVER () {threads}")), [sum]);
    assert_eq!(
        row("SELECT total_latency FROM x$wait_classes_global_by_latency"),
        [Value::Real(2f64.powi(62) * 1e6)]
    );
}

#[test]
fn a_total_is_never_short_or_double_while_records_are_recycled() {
    let (local, mut session) = serve(writer(&[
        (Variable::MutexInstances, 300),
        (Variable::ThreadInstances, 300),
        (Variable::ProcessInstances, 300),
    ]));
    let (made, done) = (AtomicU64::new(0), AtomicBool::new(false));
    let mut wrong = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            for id in (1..).take_while(|_| !done.load(SeqCst)) {
                let mut writer = local.writer.lock().unwrap();
                let tid = start(&mut writer, id, account(0, 0));
                lock(&mut writer, tid, SynchKind::Mutex, 1, 5);
                writer.end_process(Pid(id));
                made.fetch_add(1, SeqCst);
                drop(writer);
                // Leaves gaps for some reads to fit into.
                (0..id % 7 * 2000).for_each(|_| std::hint::spin_loop());
            }
        });
        for summary in ["global", "by_user"].into_iter().cycle().take(200) {
            let sql = format!(
                "SELECT total(COUNT_STAR) FROM events_waits_summary_{summary}_by_event_name"
            );
            let least = made.load(SeqCst);
            let total = session
                .execute(&sql)
                .ok()
                .and_then(|it| it.rows[0][0].as_number())
                .map(|it| it as u64);
            let range = least..=made.load(SeqCst) + 1;
            wrong.extend(
                (!total.is_some_and(|total| range.contains(&total))).then_some((total, range)),
            );
        }
        done.store(true, SeqCst);
    });
    assert_eq!(wrong, []);
}

#[test]
fn a_socket_keeps_its_address_when_it_is_named_without_one() {
    let mut writer = writer(&[]);
    let (tid, id) = (start(&mut writer, 1, account(0, 0)), instrument(Class::TCP));
    let address = SocketAddress { peer: "127.0.0.1:80".parse().ok(), ..SocketAddress::default() };
    let mut socket = writer.io_object(IoKind::Socket, id, "socket:[1]", Some(address));
    writer.record(&wait(tid, id, Op::READ, 5), Subject::Io(&mut socket));
    let unaddressed = writer.io_object(IoKind::Socket, id, "socket:[1]", None);
    assert_eq!(unaddressed.label.object_name(), "127.0.0.1:80");
}

#[test]
fn named_locks_past_the_limit_count_as_anonymous() {
    let mut writer = writer(&[(Variable::MutexClasses, 2)]);
    let ids =
        ["a", "b", "c", "a"].map(|symbol| writer.register(SynchKind::Mutex, "program", symbol));
    assert_eq!((ids[2], ids[3]), (SynchKind::Mutex.anonymous(), ids[0]));
    let (_, mut session) = serve(writer);
    let lost = session.execute("SHOW STATUS WHERE VARIABLE_VALUE > 0").unwrap().rows;
    assert_eq!(lost, [["Performance_schema_mutex_classes_lost".into(), Value::Integer(1)]]);
}
