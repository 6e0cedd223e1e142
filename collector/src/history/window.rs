//! Adds up the seconds of a window.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    io::ErrorKind,
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context as _, Result, bail, ensure};
use collector_common::{Nanos, Pid};

use super::{
    amount::Amount,
    directory::{self, Entry},
    names::Names,
    segment::{self, Reader, Span},
    series::Series,
};
use crate::store::ActivitySecond;

/// A second belongs to it if its middle does. `None` is the history's own end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Range {
    pub since: Option<SystemTime>,
    pub until: Option<SystemTime>,
}

impl Range {
    fn place(self, span: Span) -> Ordering {
        let middle = span.start_time() + span.duration() / 2;
        match (self.since, self.until) {
            (Some(since), _) if middle < since => Ordering::Less,
            (_, Some(until)) if middle >= until => Ordering::Greater,
            _ => Ordering::Equal,
        }
    }

    fn may_overlap(self, entry: &Entry) -> bool {
        // Its last second is longer than one if the agent was held up.
        let end = entry.start + 2 * segment::LONGEST;
        self.since.is_none_or(|it| it < end) && self.until.is_none_or(|it| entry.start < it)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Total {
    pub amount: Amount,
    /// The number of the window's last second that has it, from 1.
    pub last: u64,
}

#[derive(Default)]
pub struct Window {
    pub names: Names,
    pub totals: BTreeMap<Series, Total>,
    pub seconds: u64,
    pub elapsed: Duration,
    /// The stretches that were recorded, by their starts.
    covered: Vec<(SystemTime, SystemTime)>,
    pub activity: Option<Vec<ActivitySecond>>,
    pub warnings: Vec<String>,
}

/// Shorter than this, a gap is only the edge of a second.
const SHORTEST_GAP: Duration = Duration::from_millis(600);

fn list(directory: &Path) -> Result<Vec<Entry>> {
    let all = directory::list(directory)
        .with_context(|| format!("cannot read the history {}", directory.display()))?;
    ensure!(
        !all.is_empty(),
        "{} has no history; `waitscope agent --record DIR` makes one",
        directory.display()
    );
    Ok(all)
}

/// When its first second began, and its last ended.
pub fn extent(directory: &Path) -> Result<Option<(SystemTime, SystemTime)>> {
    let mut all = list(directory)?;
    all.sort_by_key(|it| it.start);
    let ends =
        |entry: &Entry| Reader::open(&entry.path).ok()??.ends().ok().filter(|it| !it.is_empty());
    let (first, last) = (all.iter().find_map(ends), all.iter().rev().find_map(ends));
    Ok(first
        .and_then(|it| Some(it.first()?.start_time()))
        .zip(last.and_then(|it| Some(it.last()?.end_time()))))
}

fn activity(span: Span, names: &Names, amounts: &[(usize, Amount)]) -> ActivitySecond {
    let (mut processes, mut asleep) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for (id, amount) in amounts {
        match &names.series[*id] {
            Series::Process(process) => processes.push((process, amount.states)),
            Series::Waits { pid, name } => {
                asleep.entry(*pid).or_default().push((name.clone(), amount.asleep))
            }
            _ => {}
        }
    }
    let mut second = ActivitySecond {
        start: span.start_time(),
        length: Nanos(span.duration().as_nanos() as u64),
        rows: Vec::new(),
    };
    for (process, states) in processes {
        second.add_process(
            Pid(process.pid),
            &process.name,
            states,
            asleep.remove(&process.pid).unwrap_or_default(),
        );
    }
    second
}

impl Window {
    /// A file that is damaged costs its own seconds from there on, and a warning.
    pub fn read(directory: &Path, range: Range, with_activity: bool) -> Result<Self> {
        let mut window = Self { activity: with_activity.then(Vec::new), ..Self::default() };
        for entry in list(directory)?.iter().filter(|it| range.may_overlap(it)) {
            let Err(error) = window.add_segment(entry, range) else { continue };
            let path = entry.path.display();
            match error.downcast_ref::<std::io::Error>().map(std::io::Error::kind) {
                Some(ErrorKind::PermissionDenied) => bail!(
                    "cannot read {path}: permission denied; only the agent's user and its --read-group may, so try sudo"
                ),
                // The agent has just made room.
                Some(ErrorKind::NotFound) => {}
                _ => window.warnings.push(format!(
                    "{path} cannot be read whole, so some or all of its seconds are a gap: {error}"
                )),
            }
        }
        window.covered.sort();
        if window.covered.array_windows().any(|[one, next]| next.0 + SHORTEST_GAP < one.1) {
            window.warnings.push(
                "the clock was set back, so a part of this window came twice, and both count"
                    .to_owned(),
            );
        }
        Ok(window)
    }

    fn add_segment(&mut self, entry: &Entry, range: Range) -> Result<()> {
        let Some(reader) = Reader::open(&entry.path)? else { return Ok(()) };
        let (mut names, mut totals) = (Names::default(), Vec::<Total>::new());
        let read = reader.read(
            &mut names,
            |span| range.place(span),
            |span, names, amounts| {
                self.cover(span);
                totals.resize(names.series.len(), Total::default());
                for &(id, amount) in amounts {
                    totals[id].amount.add(amount);
                    totals[id].last = self.seconds;
                }
                self.activity.iter_mut().for_each(|it| it.push(activity(span, names, amounts)));
            },
        );
        for (series, own) in names.series.iter().zip(totals).filter(|it| it.1.last > 0) {
            let total =
                self.totals.entry(self.names.translate(series.clone(), &names)).or_default();
            total.amount.add(own.amount);
            total.last = own.last;
        }
        read
    }

    fn cover(&mut self, span: Span) {
        (self.seconds, self.elapsed) =
            (self.seconds + 1, self.elapsed.saturating_add(span.duration()));
        let (start, end) = (span.start_time(), span.end_time());
        match self.covered.last_mut() {
            Some((_, last)) if start < *last + SHORTEST_GAP && *last < start + SHORTEST_GAP => {
                *last = end
            }
            _ => self.covered.push((start, end)),
        }
    }

    /// Each stretch of the range, with whether it was recorded.
    pub fn coverage(&self, range: Range) -> Vec<(SystemTime, SystemTime, bool)> {
        let (mut all, mut reached) = (Vec::new(), range.since);
        let mut gap_until = |all: &mut Vec<_>, time: SystemTime, next: SystemTime| {
            all.extend(reached.filter(|&it| it + SHORTEST_GAP < time).map(|it| (it, time, false)));
            reached = reached.max(Some(next));
        };
        for &(start, end) in &self.covered {
            gap_until(&mut all, start, end);
            all.push((start, end, true));
        }
        range.until.into_iter().for_each(|until| gap_until(&mut all, until, until));
        all
    }

    pub fn series(&self) -> impl Iterator<Item = (&Series, Amount)> {
        self.totals.iter().map(|(series, total)| (series, total.amount))
    }
}
