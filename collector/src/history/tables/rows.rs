//! The rows of a window's tables. A time is the part that lies within the window.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::SystemTime,
};

use collector_common::Pid;

use crate::{
    analysis, calendar,
    frame::Frame,
    history::{
        amount::Amount,
        graph,
        series::{self, Series, Setting, StackId, ThreadKey},
        window::{Range, Total, Window},
    },
    store::ThreadState,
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

// After the macro, which they use.
mod objects;
mod waits;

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
}
