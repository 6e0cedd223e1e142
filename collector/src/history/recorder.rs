//! Writes each second on a thread of its own, so that no disk can hold up collection.

use std::{
    path::Path,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, SystemTime},
};

use anyhow::{Context as _, Result, ensure};

use super::{
    capture::{Capture, Rows},
    directory::{self, Archive, Entry, Rights},
    names::Names,
    segment::{self, Encoded, Reader, Span, Writer},
};
use crate::store::{Counter, Store, Tick, variables::Variable};

/// The seconds that may wait for a slow disk.
const BACKLOG: usize = 16;

struct Open {
    writer: Writer,
    entry: Entry,
    names: Names,
    last: Option<Span>,
}

/// A history that is being added to.
pub(super) struct Log {
    archive: Archive,
    open: Option<Open>,
    limit: u64,
}

impl Log {
    pub fn new(archive: Archive, limit: u64) -> Self {
        Self { archive, open: None, limit }
    }

    /// Within a segment the wall clock never goes back, so a reader can stop at the end of its window.
    fn belongs(&self, open: &Open, span: Span) -> bool {
        const MOST_NAMES: usize = 200_000;
        const LARGEST: u64 = 64 << 20;
        open.last.is_none_or(|last| span.start >= last.start)
            && span.start_time() < open.entry.start + segment::LONGEST
            && open.names.mark().iter().sum::<usize>() < MOST_NAMES
            && open.entry.bytes() < (self.limit / 4).min(LARGEST)
    }

    fn close(&mut self) {
        if let Some(Open { writer, entry, last, .. }) = self.open.take() {
            drop(writer);
            if last.is_some() { self.archive.close(entry) } else { entry.remove() }
        }
    }

    /// After an error the next second begins a new segment, since this one's names are in doubt.
    pub fn append(&mut self, span: Span, rows: impl FnOnce(&mut Names) -> Rows) -> Result<()> {
        if self.open.as_ref().is_some_and(|it| !self.belongs(it, span)) {
            self.close();
        }
        self.try_append(span, rows).inspect_err(|_| self.close())
    }

    fn try_append(&mut self, span: Span, rows: impl FnOnce(&mut Names) -> Rows) -> Result<()> {
        /// For the pages' own overhead, and a log that is copied into its file.
        const SPARE: u64 = 192 << 10;
        if self.open.is_none() {
            self.archive.shrink_to(self.limit.saturating_sub(SPARE));
            let entry = self.archive.create(span.start_time())?;
            let writer = Writer::start(&entry.path).inspect_err(|_| entry.remove())?;
            self.open = Some(Open { writer, entry, names: Names::default(), last: None });
        }
        let Some(open) = &mut self.open else { return Ok(()) };
        let before = open.names.mark();
        let second = Encoded::new(span, rows(&mut open.names), &mut open.names, before)?;
        let room = self.limit.checked_sub(open.entry.bytes() + 3 * second.bytes() + SPARE);
        self.archive.shrink_to(room.context("one second takes more than record_size allows")?);
        open.writer.append(&second)?;
        open.last = Some(span);
        Ok(())
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.close();
    }
}

pub struct Recorder {
    archive: Option<Archive>,
    /// Disconnected when the thread has closed its segment.
    ended: Option<mpsc::Receiver<()>>,
}

impl Recorder {
    /// Fails now, before any probe is on.
    pub fn open(path: &Path, rights: Rights) -> Result<Self> {
        let archive = Archive::open(path, rights)
            .with_context(|| format!("cannot record in {}", path.display()))?;
        Ok(Self { archive: Some(archive), ended: None })
    }

    /// The thread ends when the sender is dropped.
    pub fn start(&mut self, store: Arc<Store>) -> Result<mpsc::SyncSender<Tick>> {
        let ((sender, ticks), (running, ended)) = (mpsc::sync_channel(BACKLOG), mpsc::channel());
        let log = Log::new(
            self.archive.take().context("it has started")?,
            store.variables.get(Variable::RecordSize) as u64,
        );
        thread::Builder::new().name("recorder".into()).spawn(move || {
            record(log, &store, ticks);
            drop(running);
        })?;
        self.ended = Some(ended);
        Ok(sender)
    }

    /// Waits for the last seconds to be written, but not for a disk that hangs.
    pub fn finish(self) {
        const PATIENCE: Duration = Duration::from_secs(30);
        if self
            .ended
            .is_some_and(|it| it.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout))
        {
            log::warn!("warning: the last seconds of the history could not be written in time");
        }
    }
}

fn record(mut log: Log, store: &Arc<Store>, ticks: mpsc::Receiver<Tick>) {
    let (mut capture, mut was_failing) = (Capture::new(Arc::clone(store)), false);
    for tick in ticks {
        let span = Span::ending_at(tick.end, Duration::from_nanos(tick.length.0));
        let written = log.append(span, |names| capture.rows(&tick, names));
        if let Err(error) = &written {
            store.counter(Counter::HistorySeconds).lose();
            if !was_failing {
                log::warn!(
                    "warning: cannot write the history, which has a gap until that works again: {error:#}"
                );
            }
        }
        was_failing = written.is_err();
    }
}

/// Makes a long history for the benchmarks, by repeating the first segment of a short one.
pub fn repeat(from: &Path, to: &Path, start: SystemTime, seconds: u64) -> Result<()> {
    let first = directory::list(from)?.into_iter().next().context("there is no history")?;
    let (mut names, mut recorded) = (Names::default(), Vec::new());
    let reader = Reader::open(&first.path)?.context("it is empty")?;
    reader.read(
        &mut names,
        |_| std::cmp::Ordering::Equal,
        |_, _, amounts| recorded.push(amounts.to_vec()),
    )?;
    ensure!(!recorded.is_empty(), "it is empty");
    let (mut archive, each) = (Archive::open(to, Rights::default())?, segment::LONGEST.as_secs());
    for first in (0..seconds).step_by(each as usize) {
        let at = |second: u64| start + Duration::from_secs(second);
        let (writer, mut own) =
            (Writer::start(&archive.create(at(first))?.path)?, Names::default());
        writer.without_syncs()?;
        let series: Vec<_> =
            names.series.iter().map(|it| own.translate(it.clone(), &names)).collect();
        let mut before = [0; _];
        for (second, amounts) in (first..seconds.min(first + each)).zip(recorded.iter().cycle()) {
            let rows = amounts.iter().map(|&(id, amount)| (series[id].clone(), amount)).collect();
            writer.append(&Encoded::new(
                Span::ending_at(at(second + 1), Duration::from_secs(1)),
                rows,
                &mut own,
                before,
            )?)?;
            before = own.mark();
        }
    }
    Ok(())
}
