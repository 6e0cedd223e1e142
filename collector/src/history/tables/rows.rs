//! The rows of a window's tables. A time is the part that lies within the window.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::SystemTime,
};

use collector_common::{Direction, Pid};

use crate::{
    analysis, calendar,
    frame::Frame,
    history::{
        amount::Amount,
        graph,
        series::{self, KINDS, Series, Setting, StackId, Text, ThreadKey, Waker},
        window::{Range, Total, Window},
    },
    instrument::{IoKind, Resource, WaitClass},
    store::{ThreadState, WaitName},
    tables::{Value, activity_rows, finding_rows, lost_counter_name},
    units::Picos,
};

#[rustfmt::skip]
pub const RECORDED: &[&str] = &[
    "activity_history", "cpu_contenders", "cpu_samples_by_stack", "deadlocks", "events_waits_summary_by_process_by_event_name",
    "events_waits_summary_by_source", "events_waits_summary_by_stack", "events_waits_summary_global_by_event_name",
    "file_summary_by_event_name", "file_summary_by_instance", "findings", "global_status", "history_coverage", "lock_waits",
    "pipe_summary_by_event_name", "pipe_summary_by_instance", "processes", "runtime_waits_summary_by_event_name",
    "runtime_waits_summary_by_source", "runtimes", "setup_consumers", "setup_instruments", "setup_probes", "socket_replies",
    "socket_summary_by_event_name", "socket_summary_by_instance", "stack_frames", "threads", "time_summary_by_process",
    "time_summary_by_program", "time_summary_by_thread", "time_summary_global", "wait_edges",
];

type Row = Vec<(&'static str, Value)>;
type Sums<K> = BTreeMap<K, Amount>;

macro_rules! row {
    ($($column:ident: $value:expr),* $(,)?) => { vec![$((stringify!($column), Value::from($value))),*] };
}

fn time(nanos: i64) -> Picos {
    Picos::of_signed(nanos)
}

fn waits(it: Amount) -> Row {
    let average = time(it.time.checked_div(it.count).unwrap_or(0));
    row!(COUNT_STAR: it.count, SUM_TIMER_WAIT: time(it.time), AVG_TIMER_WAIT: average, MAX_TIMER_WAIT: time(it.max))
}

fn waits_and_sleeps(it: Amount) -> Row {
    [waits(it), row!(COUNT_BLOCKED: it.slept, SUM_TIMER_BLOCKED: time(it.asleep))].concat()
}

fn states(it: Amount) -> Row {
    let [cpu, runqueue, throttled, blocked, idle]: [_; ThreadState::ALL.len()] =
        it.states.map(time);
    row!(
        SUM_TIMER_TRACED: it.states.map(time).into_iter().sum::<Picos>(), SUM_TIMER_CPU: cpu, SUM_TIMER_RUNQUEUE: runqueue,
        SUM_TIMER_THROTTLED: throttled, SUM_TIMER_BLOCKED: blocked, SUM_TIMER_IDLE: idle, COUNT_SLEEPS: it.slept,
    )
}

/// `by_direction` is in the order of [`Direction::ALL`].
fn io(kind: IoKind, by_direction: [Amount; 4]) -> Row {
    let ([read, write, sync, mut misc], mut all) = (by_direction, Amount::default());
    by_direction.into_iter().for_each(|it| all.add(it));
    misc.add(sync);
    let bytes = |it: Amount| Some(it.bytes).filter(|&bytes| bytes > 0 || it.count == 0);
    let each = row!(
        COUNT_READ: read.count, SUM_TIMER_READ: time(read.time), MAX_TIMER_READ: time(read.max), SUM_NUMBER_OF_BYTES_READ: bytes(read),
        COUNT_WRITE: write.count, SUM_TIMER_WRITE: time(write.time), MAX_TIMER_WRITE: time(write.max), SUM_NUMBER_OF_BYTES_WRITE: bytes(write),
        COUNT_MISC: misc.count, SUM_TIMER_MISC: time(misc.time), MAX_TIMER_MISC: time(misc.max),
    );
    let syncs = row!(COUNT_SYNC: sync.count, SUM_TIMER_SYNC: time(sync.time), MAX_TIMER_SYNC: time(sync.max));
    [waits_and_sleeps(all), each, if kind == IoKind::File { syncs } else { Vec::new() }].concat()
}

fn sum<K: Ord>(rows: impl Iterator<Item = (K, Amount)>) -> Sums<K> {
    let mut sums = Sums::new();
    rows.for_each(|(key, amount)| sums.entry(key).or_default().add(amount));
    sums
}

struct Tables<'w> {
    window: &'w Window,
    rows: BTreeMap<&'static str, Vec<Row>>,
    /// With their numbers in this window.
    threads: BTreeMap<ThreadKey, (usize, &'w series::Thread)>,
    stacks: BTreeSet<StackId>,
}

pub fn all(window: &Window, range: Range) -> BTreeMap<&'static str, Vec<Row>> {
    let (threads, edges) = (graph::threads(window), graph::edges(window));
    let numbered = threads.iter().zip(1..).map(|(it, number)| (it.0.key, (number, it.0))).collect();
    let mut tables =
        Tables { window, rows: BTreeMap::new(), threads: numbered, stacks: BTreeSet::new() };
    let (graph, places) = graph::build(window, &threads, &edges);
    tables.rows.insert("findings", finding_rows(analysis::findings(graph, &places)).collect());
    tables.rows.insert(
        "activity_history",
        window.activity.iter().flatten().flat_map(activity_rows).collect(),
    );
    tables.add_status(range);
    tables.add_tasks(&threads);
    tables.add_waits();
    tables.add_objects();
    tables.add_cpu();
    edges.iter().for_each(|(edge, amount)| _ = tables.add_edge(edge, *amount));
    for stack in std::mem::take(&mut tables.stacks) {
        for (number, Frame { function, source }) in (1usize..).zip(window.names.frames(stack)) {
            tables.push("stack_frames", [row!(STACK_ID: u64::from(stack.0), FRAME_NUMBER: number, FUNCTION_NAME: function, SOURCE: source)]);
        }
    }
    tables.rows
}

impl<'w> Tables<'w> {
    fn push<const PARTS: usize>(&mut self, table: &'static str, parts: [Row; PARTS]) {
        self.rows.entry(table).or_default().push(parts.concat());
    }

    fn sum<K: Ord>(&self, key: impl Fn(&'w Series) -> Option<K>) -> Sums<K> {
        sum(self.window.series().filter_map(|(series, amount)| Some((key(series)?, amount))))
    }

    fn stack(&mut self, stack: StackId) -> Row {
        self.stacks.insert(stack);
        let frames: Vec<_> = self.window.names.frames(stack).iter().map(Frame::to_string).collect();
        row!(STACK: frames.join(Frame::SEPARATOR), STACK_ID: u64::from(stack.0))
    }

    fn add_status(&mut self, range: Range) {
        let status = |name: &str, value: Value| [row!(VARIABLE_NAME: name, VARIABLE_VALUE: value)];
        let window = self.window;
        self.push("global_status", status("Uptime", window.elapsed.as_secs().into()));
        self.push(
            "global_status",
            status("Uptime_picoseconds", Picos::from_nanos(window.elapsed.as_nanos()).into()),
        );
        for (start, end, is_recorded) in window.coverage(range) {
            let unix = start.duration_since(SystemTime::UNIX_EPOCH).ok().map(|it| it.as_secs_f64());
            let length =
                Picos::from_nanos(end.duration_since(start).unwrap_or_default().as_nanos());
            let times = row!(START_TIME: calendar::local(start), END_TIME: calendar::local(end), UNIX_TIME: unix);
            self.push(
                "history_coverage",
                [times, row!(TIMER_ELAPSED: length, RECORDED: is_recorded)],
            );
        }
        let mut instruments = BTreeMap::new();
        for (series, amount) in window.series() {
            match series {
                Series::Lost(name) => self
                    .push("global_status", status(&lost_counter_name(name), amount.count.into())),
                Series::Waits { name, .. } => {
                    _ = instruments.entry(&name.instrument).or_insert([true; 2])
                }
                Series::Setting(Setting::Disabled(name)) => {
                    instruments.entry(name).or_insert([true; 2])[0] = false
                }
                Series::Setting(Setting::Untimed(name)) => {
                    instruments.entry(name).or_insert([true; 2])[1] = false
                }
                Series::Setting(Setting::Light) => {
                    self.push("setup_probes", [row!(PROBE: "SCHEDULER")])
                }
                Series::Setting(Setting::ConsumerOff(name)) => {
                    self.push("setup_consumers", [row!(NAME: &**name, ENABLED: false)])
                }
                Series::Setting(Setting::Runtime { name, version, reason }) => {
                    self.push(
                        "runtimes",
                        [row!(NAME: &**name, VERSION: version.clone(), REASON: reason.clone())],
                    );
                }
                _ => {}
            }
        }
        for (name, [enabled, timed]) in instruments {
            self.push("setup_instruments", [row!(NAME: &**name, ENABLED: enabled, TIMED: timed)]);
        }
    }

    fn add_tasks(&mut self, threads: &[(&series::Thread, Total)]) {
        let has_ended = |total: &Total| total.last < self.window.seconds;
        let mut rows = Vec::new();
        for (number, (it, total)) in (1usize..).zip(threads) {
            let ids = row!(THREAD_ID: number, THREAD_OS_ID: Pid(it.tid), PID: Pid(it.pid), THREAD_NAME: Value::name(&it.name));
            let parent = self.threads.get(&it.parent).map(|it| it.0);
            rows.push((
                "threads",
                [ids.clone(), row!(PARENT_THREAD_ID: parent, ENDED: has_ended(total))],
            ));
            rows.push(("time_summary_by_thread", [ids, states(total.amount)]));
        }
        let mut processes = BTreeMap::<u32, (&series::Process, Total)>::new();
        for (series, total) in &self.window.totals {
            let Series::Process(process) = series else { continue };
            let (latest, sum) = processes.entry(process.pid).or_insert((process, Total::default()));
            sum.amount.add(total.amount);
            if total.last > sum.last {
                (*latest, sum.last) = (process, total.last);
            }
        }
        for (number, (it, total)) in (1usize..).zip(processes.values()) {
            let ids = row!(PROCESS_ID: number, PID: Pid(it.pid), NAME: Value::name(&it.name));
            rows.push((
                "processes",
                [ids.clone(), row!(PROGRAM: it.program.clone(), ENDED: has_ended(total))],
            ));
            rows.push(("time_summary_by_process", [ids, states(total.amount)]));
        }
        rows.into_iter().for_each(|(table, parts)| self.push(table, parts));
        let each = || {
            processes.values().map(|(it, total)| (&it.program, Amount { count: 1, ..total.amount }))
        };
        for (program, it) in sum(each()) {
            self.push(
                "time_summary_by_program",
                [row!(PROGRAM: program.clone(), TOTAL_PROCESSES: it.count), states(it)],
            );
        }
        let all = sum(each().map(|it| ((), it.1))).remove(&()).unwrap_or_default();
        self.push(
            "time_summary_global",
            [states(all), row!(TIMER_ELAPSED: Picos::from_nanos(self.window.elapsed.as_nanos()))],
        );
    }

    fn add_waits(&mut self) {
        let of_process = |series: &'w Series| {
            if let Series::Waits { pid, name } = series { Some((*pid, name)) } else { None }
        };
        for (name, it) in self.sum(|it| Some(&of_process(it)?.1.instrument)) {
            self.push(
                "events_waits_summary_global_by_event_name",
                [row!(EVENT_NAME: &**name), waits_and_sleeps(it)],
            );
        }
        for ((pid, name), it) in self.sum(|it| {
            of_process(it).filter(|it| it.0 != 0).map(|(pid, name)| (pid, &name.instrument))
        }) {
            self.push(
                "events_waits_summary_by_process_by_event_name",
                [row!(PID: Pid(pid), EVENT_NAME: &**name), waits_and_sleeps(it)],
            );
        }
        for ((name, purpose), it) in self.sum(|it| {
            of_process(it).and_then(|(_, name)| Some((name.runtime.as_ref()?, &name.purpose)))
        }) {
            self.push(
                "runtime_waits_summary_by_event_name",
                [row!(EVENT_NAME: &**name, PURPOSE: purpose.clone()), waits(it)],
            );
        }
        let of_site = |series: &'w Series| {
            if let Series::Site { name, source, lock_name } = series {
                Some((name, source, lock_name))
            } else {
                None
            }
        };
        for ((name, source, lock_name), it) in
            self.sum(|it| of_site(it).map(|(name, source, lock)| (&name.instrument, source, lock)))
        {
            let key =
                row!(EVENT_NAME: &**name, SOURCE: source.clone(), LOCK_NAME: lock_name.clone());
            self.push("events_waits_summary_by_source", [key, waits_and_sleeps(it)]);
        }
        for ((WaitName { instrument, runtime, purpose }, source, lock_name), it) in
            self.sum(of_site)
        {
            if runtime.is_some() || purpose.is_some() {
                let names = row!(EVENT_NAME: runtime.clone(), NATIVE_EVENT_NAME: &**instrument, PURPOSE: purpose.clone());
                self.push(
                    "runtime_waits_summary_by_source",
                    [
                        names,
                        row!(SOURCE: source.clone(), LOCK_NAME: lock_name.clone()),
                        waits_and_sleeps(it),
                    ],
                );
            }
        }
        for (series, it) in self.window.series() {
            match series {
                Series::Stack { instrument, stack } => {
                    let stack = self.stack(*stack);
                    self.push(
                        "events_waits_summary_by_stack",
                        [row!(EVENT_NAME: &**instrument), stack, waits_and_sleeps(it)],
                    );
                }
                Series::Replies { thread, peer, site }
                    if let Some(&(number, thread)) = self.threads.get(thread) =>
                {
                    let waiter = row!(WAITING_THREAD_ID: number, WAITING_PID: Pid(thread.pid), WAITING_NAME: &*thread.name);
                    let what = row!(OBJECT_NAME: &**peer, SOURCE: site.as_ref().and_then(|it| it.source.clone()));
                    self.push(
                        "socket_replies",
                        [waiter, what, row!(COUNT_STAR: it.count, SUM_TIMER_WAIT: time(it.time))],
                    );
                }
                _ => {}
            }
        }
    }

    fn add_objects(&mut self) {
        let (mut objects, mut instruments) = (
            BTreeMap::<_, [Amount; Direction::ALL.len()]>::new(),
            BTreeMap::<_, [Amount; Direction::ALL.len()]>::new(),
        );
        for (series, amount) in self.window.series() {
            let Series::Object { instrument, name, direction, .. } = series else { continue };
            let at = usize::from(*direction).min(Direction::Misc as usize);
            objects.entry((instrument, name)).or_default()[at].add(amount);
            instruments.entry(instrument).or_default()[at].add(amount);
        }
        let tables = |instrument: &Text| match WaitClass::of(instrument).resource {
            Resource::Io(kind @ IoKind::File) => {
                Some((kind, "file_summary_by_event_name", "file_summary_by_instance", "FILE_NAME"))
            }
            Resource::Io(kind @ IoKind::Socket) => Some((
                kind,
                "socket_summary_by_event_name",
                "socket_summary_by_instance",
                "OBJECT_NAME",
            )),
            Resource::Io(kind @ IoKind::Pipe) => Some((
                kind,
                "pipe_summary_by_event_name",
                "pipe_summary_by_instance",
                "OBJECT_NAME",
            )),
            _ => None,
        };
        for (number, ((instrument, name), amounts)) in (1usize..).zip(objects) {
            if let Some(((kind, _, table, column), name)) = tables(instrument).zip(name.clone()) {
                self.push(
                    table,
                    [
                        vec![(column, name.into())],
                        row!(EVENT_NAME: &**instrument, OBJECT_INSTANCE_BEGIN: number),
                        io(kind, amounts),
                    ],
                );
            }
        }
        for (instrument, amounts) in instruments {
            tables(instrument).into_iter().for_each(|(kind, table, ..)| {
                self.push(table, [row!(EVENT_NAME: &**instrument), io(kind, amounts)])
            });
        }
    }

    fn add_cpu(&mut self) {
        let samples = self.sum(|it| {
            if let Series::Sample(it) = it { Some((it.stack, it.mode, &it.call)) } else { None }
        });
        let mut samples = Vec::from_iter(samples);
        samples.sort_by_key(|it| std::cmp::Reverse(it.1.count));
        for ((stack, mode, call), it) in samples {
            let (stack, mode) =
                (self.stack(stack), crate::tables::MODES.get(usize::from(mode)).copied());
            self.push("cpu_samples_by_stack", [stack, row!(MODE: mode, SYSTEM_CALL: call.clone(), COUNT_SAMPLES: it.count, SUM_TIMER_ESTIMATED: time(it.time))]);
        }
        for (series, it) in self.window.series() {
            let Series::Contender { waiter, pid, name, is_target } = series else { continue };
            let key = row!(WAITING_PID: Pid(*waiter), PID: Pid(*pid), NAME: Value::name(name), IS_TARGET: *is_target);
            self.push("cpu_contenders", [key, row!(SUM_TIMER_RUNQUEUE: time(it.time))]);
        }
    }

    fn add_edge(&mut self, edge: &series::Edge, amount: Amount) -> Option<()> {
        let (&(number, waiter), source) =
            (self.threads.get(&edge.waiter)?, |site: &Option<series::Site>| {
                site.as_ref()?.source.clone()
            });
        let (traced, outside) = match &edge.waker {
            Some(Waker::Thread(key)) => (self.threads.get(key).copied(), None),
            Some(Waker::Outside { pid, name, .. }) => (None, Some((*pid, name))),
            None => (None, None),
        };
        let (pid, name) = traced
            .map(|(_, it)| (it.pid, &it.name))
            .or(outside)
            .map(|(pid, name)| (Pid(pid), Arc::clone(name)))
            .unzip();
        let sleep = row!(
            WAITING_THREAD_ID: number, EVENT_NAME: &*edge.name.instrument, SOURCE: source(&edge.site),
            OBJECT_NAME: edge.object.clone().filter(|_| edge.address.is_none()),
        );
        if !edge.is_in_progress {
            let waker = row!(
                WAKER_KIND: edge.waker_kind.clone(), WAKING_THREAD_ID: traced.map(|it| it.0), WAKING_PID: pid, WAKING_NAME: name,
                WAKING_SOURCE: source(&edge.waker_site), WAITING_PID: Pid(waiter.pid), WAITING_NAME: &*waiter.name, SYSTEM_CALL: edge.call.clone(),
            );
            let totals = row!(OBJECT_INSTANCE_BEGIN: edge.address, COUNT_STAR: amount.count, SUM_TIMER_WAIT: time(amount.time), MAX_TIMER_WAIT: time(amount.max));
            self.push("wait_edges", [sleep, waker, totals, row!(RUNTIME_EVENT_NAME: edge.name.runtime.clone(), PURPOSE: edge.name.purpose.clone())]);
        } else if edge.deadlock.is_some()
            || KINDS.get(usize::from(edge.kind)) == Some(&analysis::graph::Kind::Lock)
        {
            let blocker = traced.map(|it| Pid(it.1.tid)).or(pid);
            let wait = row!(
                WAITING_THREAD_OS_ID: Pid(waiter.tid), PID: Pid(waiter.pid), BLOCKING_THREAD_ID: traced.map(|it| it.0), BLOCKING_THREAD_OS_ID: blocker,
                OBJECT_INSTANCE_BEGIN: edge.address.unwrap_or(0), RUNTIME_EVENT_NAME: edge.name.runtime.clone(), PURPOSE: edge.name.purpose.clone(),
                LOCK_NAME: edge.site.as_ref().and_then(|it| it.lock_name.clone()),
            );
            if let Some(cycle) = edge.deadlock {
                self.push("deadlocks", [sleep.clone(), wait.clone(), row!(DEADLOCK_ID: cycle)]);
            }
            self.push("lock_waits", [sleep, wait]);
        }
        Some(())
    }
}
