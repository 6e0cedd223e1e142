//! Turns a [`Tick`] into series, by name and not by handle. Naming may load debug information, so
//! this runs on the recorder's thread.

mod edges;

use std::{
    hash::RandomState,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use hashbrown::HashMap;

use super::{
    amount::Amount,
    names::Names,
    series::{Process, Sample, Series, Setting, Text},
};
use crate::{
    analysis::graph::Running,
    frame::{Frame, FrameCache},
    instrument::Consumer,
    store::{Store, Tick, TickDetail, WaitChange, WaitName, variables::Variable},
    text, wait_graph,
};

pub type Rows = HashMap<Series, Amount>;

/// A row with this much time in its second is always kept. Of the others, only the largest are.
const ALWAYS_KEPT: i64 = 10_000_000;
const MOST_OF_A_SUMMARY: usize = 16;

pub struct Capture {
    store: Arc<Store>,
    /// Its keys are this run's own.
    hasher: RandomState,
    frames: FrameCache,
    lost: HashMap<&'static str, u64>,
}

fn add(rows: &mut Rows, series: Series, amount: Amount) {
    rows.entry(series).or_default().add(amount);
}

/// Splits off the rows that are not kept.
fn smallest<T>(rows: &mut Vec<T>, most: usize, time: impl Fn(&T) -> i64) -> Vec<T> {
    rows.sort_by_key(|it| std::cmp::Reverse(time(it).abs()));
    let kept = rows.partition_point(|it| time(it).abs() >= ALWAYS_KEPT).max(most);
    rows.split_off(kept.min(rows.len()))
}

/// The smallest rows lose their names, and keep their time.
fn add_summary(rows: &mut Rows, summary: Rows, unnamed: impl Fn(Series) -> Option<Series>) {
    let mut summary = Vec::from_iter(summary);
    let small = smallest(&mut summary, MOST_OF_A_SUMMARY, |it| it.1.time);
    let small = small.into_iter().filter_map(|(series, amount)| Some((unnamed(series)?, amount)));
    summary.into_iter().chain(small).for_each(|(series, amount)| add(rows, series, amount));
}

impl Capture {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, hasher: RandomState::new(), frames: FrameCache::new(), lost: HashMap::new() }
    }

    pub fn rows(&mut self, tick: &Tick, names: &mut Names) -> Rows {
        const MOST_CACHED: usize = 1 << 15;
        if self.frames.len() >= MOST_CACHED {
            self.frames.clear();
        }
        let mut rows = Rows::new();
        for (pid, it) in &tick.processes {
            let process = Process {
                pid: pid.0,
                name: Arc::clone(&it.name),
                program: it.program.as_ref().map(|it| Text::from(&*it.name)),
            };
            add(
                &mut rows,
                Series::Process(process),
                Amount {
                    states: it.times.changes(),
                    slept: it.times.sleeps as i64,
                    ..Amount::default()
                },
            );
        }
        self.add_status(&mut rows);
        if let Some(detail) = &tick.detail {
            self.add_waits(&mut rows, &detail.waits);
            self.add_stacks(&mut rows, names, detail);
            self.add_cpu(&mut rows, names, detail);
            self.add_graph(&mut rows, names, detail);
        }
        rows
    }

    fn add_status(&mut self, rows: &mut Rows) {
        let (store, setup) = (&self.store, self.store.setup.load());
        for (gauge, name) in store.gauges().filter_map(|(gauge, name, _)| Some((gauge, name?))) {
            let total = gauge.lost.load(Relaxed);
            // It falls when the status is flushed.
            let count = total
                .checked_sub(self.lost.insert(name, total).unwrap_or(0))
                .unwrap_or(total) as i64;
            rows.extend(
                (count > 0)
                    .then(|| (Series::Lost(name.into()), Amount { count, ..Amount::default() })),
            );
        }
        let instruments =
            store.instruments.labelled().filter_map(|(_, it, label)| match it.flags() {
                flags if !flags.enabled => Some(Setting::Disabled(Arc::clone(&label.name))),
                flags => (!flags.timed).then(|| Setting::Untimed(Arc::clone(&label.name))),
            });
        let consumers = Consumer::all()
            .filter(|&it| !setup.is_set(it))
            .map(|it| Setting::ConsumerOff(it.name().into()));
        let runtimes = store.runtimes.load();
        let runtimes = runtimes.keys().map(|it| Setting::Runtime {
            name: it.name.into(),
            version: it.version.as_deref().map(Text::from),
            reason: it.refusal.map(Text::from),
        });
        let settings = instruments
            .chain(consumers)
            .chain(runtimes)
            .chain(setup.is_light().then_some(Setting::Light));
        rows.extend(settings.map(|it| (Series::Setting(it), Amount::ONE)));
    }

    fn add_waits(&self, rows: &mut Rows, waits: &[WaitChange]) {
        let (store, mut sites, mut objects) = (&self.store, Rows::new(), Rows::new());
        let mut longest = HashMap::<Series, (i64, Option<Text>)>::new();
        for wait in waits {
            let (name, stat) = (WaitName::of(store, wait.instrument, wait.site), &wait.stat);
            let mut amount = Amount {
                time: wait.signed(stat.sum()),
                asleep: wait.signed(stat.blocked()),
                ..Amount::of(stat)
            };
            amount.max *= i64::from(amount.count > 0);
            let [source, lock_name] =
                [store.site_name(wait.site), store.lock_name(wait.instrument, wait.site)]
                    .map(|it| it.map(Text::from));
            if let Some(label) = &wait.object {
                let server = (label.socket.is_some() && !label.is_client()).then_some(wait.pid.0);
                let (instrument, name) =
                    (Arc::clone(&name.instrument), Some(label.endpoint().into()));
                let object = Series::Object {
                    instrument,
                    name,
                    direction: wait.direction as u8,
                    server,
                    source: None,
                };
                let known = longest.entry(object.clone()).or_default();
                if amount.max >= known.0 {
                    *known = (amount.max, source.clone());
                }
                add(&mut objects, object, Amount { bytes: wait.bytes as i64, ..amount });
            }
            add(rows, Series::Waits { pid: wait.pid.0, name: name.clone() }, amount);
            add(&mut sites, Series::Site { name, source, lock_name }, amount);
        }
        let with_source = |(mut series, amount): (Series, Amount)| {
            let known = longest.remove(&series).and_then(|it| it.1);
            if let Series::Object { source, .. } = &mut series {
                *source = known;
            }
            (series, amount)
        };
        let objects = objects.into_iter().map(with_source).collect();
        let unnamed = |series| match series {
            Series::Site { name, .. } => Some(Series::Site { name, source: None, lock_name: None }),
            Series::Object { instrument, direction, .. } => Some(Series::Object {
                instrument,
                name: None,
                direction,
                server: None,
                source: None,
            }),
            _ => None,
        };
        [sites, objects].into_iter().for_each(|summary| add_summary(rows, summary, unnamed));
    }

    fn add_stacks(&mut self, rows: &mut Rows, names: &mut Names, detail: &TickDetail) {
        for &(instrument, stack, stat) in &detail.stacks {
            if let Some((trace, instrument)) =
                self.store.stacks.label(stack).zip(self.store.instrument(instrument))
            {
                let stack = names.stack(&trace.frames_with(&mut self.frames).0);
                add(
                    rows,
                    Series::Stack { instrument: Arc::clone(&instrument.name), stack },
                    Amount::of(&stat),
                );
            }
        }
    }

    fn add_cpu(&mut self, rows: &mut Rows, names: &mut Names, detail: &TickDetail) {
        let time = 1_000_000_000 / self.store.variables.get(Variable::CpuSampleHz).max(1);
        for sample in &detail.samples {
            let (mut frames, own) = sample.trace.frames_with(&mut self.frames);
            // Or nearly every sample would have a stack of its own.
            let function = |frame: &Frame| Frame {
                function: frame.without_offset().to_owned(),
                source: frame.source.clone(),
            };
            for (at, frame) in frames.iter_mut().enumerate() {
                *frame =
                    Frame { source: frame.source.take().filter(|_| at == 0), ..function(frame) };
            }
            let (call, file) = match wait_graph::running(sample) {
                Running::User => (None, None),
                Running::Call(call, file) => (Some(call.into()), file),
                Running::Fault(file) => (None, file),
            };
            let label = sample.thread.as_deref();
            let thread = label.map(|it| text::without_numbers(&it.name)).unwrap_or_default().into();
            let process = label.and_then(|it| it.detail.as_deref()).unwrap_or_default().into();
            let (stack, own_frame) =
                (names.stack(&frames), names.stack(own.as_ref().map(function).as_slice()));
            let sample =
                Sample { thread, process, mode: sample.mode.0, call, file, stack, own_frame };
            add(rows, Series::Sample(sample), Amount { time, ..Amount::ONE });
        }
        for (it, label) in
            detail.contenders.iter().filter(|it| it.0.contender.0 != std::process::id())
        {
            let contender = Series::Contender {
                waiter: it.waiter.0,
                pid: it.contender.0,
                name: Text::from(&*label.name),
                is_target: it.is_target(),
            };
            add(rows, contender, Amount { time: it.time.signed(), ..Amount::default() });
        }
    }
}
