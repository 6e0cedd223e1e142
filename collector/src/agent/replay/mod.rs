//! Tests of the agent's logic, which replay records through a fake kernel and read the tables.

mod declarations;
mod edges;
mod functions;
mod locks;
mod losses;
mod scheduler;
mod tasks;

use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::Result;
use bytemuck::Pod;
use collector_common::{
    Class, Identity, Kind, ListedThread, Nanos, Op, Pid, Task, Tid, Wait, WaitFlags,
};

use super::{Scope, collector::Collector};
use crate::{
    component::Context,
    control::Attacher,
    probe::fake::{FakeKernel, FakeRing},
    process::fake::{FakeProc, FakeProcess},
    sql::{Access, Database as _, Session},
    store::{Edit, GraphCopy, Remote, Store, Writer, variables::Variables},
    tables,
};

/// Above any real pid, so that nothing under the real `/proc` is taken for it.
const PID: Pid = Pid(5_000_000);
const MAIN: Tid = PID.main_thread();
const WORKER: Tid = Tid(PID.0 + 1);
const BORN: Identity = Identity { thread_birth: Nanos(1), process_birth: Nanos(1), exec_id: 1 };

/// An agent that is attached to `shop`, a process with two threads.
struct Replay {
    kernel: FakeKernel,
    proc: FakeProc,
    agent: Arc<Inline>,
}

/// Drains the ring on the thread that asks.
struct Inline {
    store: Arc<Store>,
    parts: Mutex<(Collector, FakeRing)>,
}

impl Inline {
    fn caught_up(&self) -> MutexGuard<'_, (Collector, FakeRing)> {
        let mut parts = self.parts.lock().unwrap();
        let (collector, ring) = &mut *parts;
        collector.collect(ring, true);
        parts
    }
}

impl Remote for Inline {
    fn store(&self) -> &Store {
        &self.store
    }

    fn catch_up(&self) -> Result<()> {
        drop(self.caught_up());
        Ok(())
    }

    fn find_waits_in_progress(&self) -> Result<()> {
        self.caught_up().0.publish_waits_in_progress();
        Ok(())
    }

    fn update_times(&self) -> Result<()> {
        self.caught_up().0.update_times();
        Ok(())
    }

    fn copy_graph(&self) -> Result<GraphCopy> {
        Ok(self.caught_up().0.copy_graph())
    }

    fn edit(&self, edits: Vec<Edit>) -> Result<()> {
        self.caught_up().0.edit(edits)
    }

    fn pause_for(&self, read: &mut dyn FnMut()) -> Result<()> {
        read();
        Ok(())
    }
}

impl Replay {
    fn new() -> Self {
        Self::with_functions(&[])
    }

    fn with_functions(specs: &[&str]) -> Self {
        let (kernel, proc) = (FakeKernel::default(), FakeProc::default());
        let threads = vec![MAIN, WORKER];
        let listed =
            |&tid: &Tid| ListedThread { pid: PID, tid, identity: BORN, ..Default::default() };
        kernel.state().threads = threads.iter().map(listed).collect();
        let shop =
            FakeProcess { name: "shop".into(), parent: Pid(0), birth: BORN.process_birth, threads };
        proc.all().insert(PID, shop);

        let writer = Writer::new(Variables::default(), Nanos(0));
        let cx = Context::new(writer, Box::new(kernel.clone()), Box::new(proc.clone()));
        let store = Arc::clone(&cx.store);
        let uprobes =
            Attacher::without_worker(specs.iter().map(|it| it.parse().unwrap()).collect());
        let mut collector = Collector::new(cx, uprobes, Box::new(|| ())).unwrap();
        collector.attach(&Scope::Pids(vec![PID])).unwrap();
        Self {
            kernel,
            proc,
            agent: Arc::new(Inline { store, parts: Mutex::new((collector, FakeRing::default())) }),
        }
    }

    fn push(&self, record: impl Pod) {
        self.push_with(record, &[]);
    }

    fn push_with(&self, record: impl Pod, tail: &[u8]) {
        self.agent.parts.lock().unwrap().1.push(record, tail);
    }

    /// Each row is its cells, joined by spaces.
    fn rows(&self, sql: &str) -> Vec<String> {
        let context = Arc::new(tables::Context {
            remote: self.agent.clone(),
            facts: Vec::new(),
            is_final: false,
        });
        let answer = Session::with_access(&context, Access::Owner).unwrap().execute(sql).unwrap();
        let line = |row: &Vec<_>| row.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        answer.rows.iter().map(line).collect()
    }

    /// Each used wait instrument, with its count and its time in nanoseconds.
    fn totals(&self) -> Vec<String> {
        self.rows(
            "SELECT EVENT_NAME, COUNT_STAR, SUM_TIMER_WAIT DIV 1000 \
             FROM events_waits_summary_global_by_event_name WHERE COUNT_STAR > 0",
        )
    }

    fn losses(&self) -> Vec<String> {
        self.rows("SHOW STATUS WHERE VARIABLE_NAME LIKE '%lost' AND VARIABLE_VALUE > 0")
    }
}

fn wait(tid: Tid, class: Class, op: Op, times: std::ops::Range<u64>) -> Wait {
    let (start, end) = (Nanos(times.start), Nanos(times.end));
    Wait {
        kind: Kind::WAIT,
        class,
        op,
        flags: WaitFlags::TIMED,
        pid: PID,
        tid,
        start,
        end,
        fd: -1,
        ..Wait::default()
    }
}

fn sleep(tid: Tid, times: std::ops::Range<u64>) -> Wait {
    wait(tid, Class::SLEEP, Op::IDLE, times)
}

fn task(kind: Kind, tid: Tid, identity: Identity, name: &str) -> Task {
    let mut task = Task { kind, pid: PID, tid, identity, ..Task::default() };
    task.name[..name.len()].copy_from_slice(name.as_bytes());
    task
}
