//! Node.js: its threads' roles, and JavaScript's functions where it writes a perf map.

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read as _,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use collector_common::{Pid, RuntimeLayout};

use super::{
    Detected, Placement, Runtime, Sample, Thread, Trace,
    mixed_stack::{self, JitFrame},
};
use crate::{
    frame::Frame,
    process::{AddressSpace, FileLocation, Module, Step, TracedCall, proc},
    text,
};

/// A thread's first function, and the name that later releases give such a thread.
const ROLES: &[(&str, &str)] = &[("worker", "libuv-worker"), ("PlatformWorkerThread", "V8Worker")];

const MOST_FUNCTIONS: usize = 1 << 18;
const READ_AT_A_TIME: u64 = 8 << 20;
const LONGEST_LINE: usize = 1024;

/// Lines of `START SIZE NAME`. A later one replaces those that it overlaps.
#[derive(Default)]
pub struct PerfMap {
    /// By start, with the end.
    functions: BTreeMap<u64, (u64, Arc<Frame>, bool)>,
    unfinished: Vec<u8>,
}

impl PerfMap {
    /// Takes the next part of the file.
    pub fn add(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|&it| it == b'\n') {
            let room = LONGEST_LINE - self.unfinished.len();
            self.unfinished.extend(piece.iter().take(room));
            if piece.ends_with(b"\n") {
                let line = text::from_bytes(std::mem::take(&mut self.unfinished).trim_ascii_end());
                self.add_line(&line);
            }
        }
    }

    fn add_line(&mut self, line: &str) -> Option<()> {
        let mut fields = line.splitn(3, ' ');
        let mut number = || u64::from_str_radix(fields.next()?.trim_start_matches("0x"), 16).ok();
        let start = number()?;
        let end = start.checked_add(number()?)?;
        while let Some((&old, _)) =
            self.functions.range(..end).next_back().filter(|it| it.1.0 > start)
        {
            self.functions.remove(&old);
        }
        let (frame, is_own) = parse_name(fields.next()?);
        (self.functions.len() < MOST_FUNCTIONS)
            .then(|| _ = self.functions.insert(start, (end, frame.into(), is_own)))
    }

    pub fn at(&self, address: u64) -> Option<(Arc<Frame>, bool)> {
        let (_, (end, frame, is_own)) = self.functions.range(..=address).next_back()?;
        (address < *end).then(|| (Arc::clone(frame), *is_own))
    }
}

/// `JS:*render /srv/app.js:6:31`, where the mark tells the compiler and the line is the function's first.
fn parse_name(name: &str) -> (Frame, bool) {
    let script = || {
        let rest = ["JS:", "LazyCompile:", "Function:", "Script:"]
            .iter()
            .find_map(|it| name.strip_prefix(it))?;
        let (function, place) = rest.trim_start_matches(['*', '~', '^', '+']).split_once(' ')?;
        let source = place.rsplit_once(':')?.0.rsplit('/').next()?.to_owned();
        let function = if function.is_empty() { "(anonymous)" } else { function }.to_owned();
        Some((Frame { function, source: Some(source) }, !place.starts_with("node:")))
    };
    script().unwrap_or_else(|| (Frame::named(name), false))
}

struct Node {
    pid: Pid,
    file: Option<File>,
    next_search: Instant,
    map: PerfMap,
}

pub(super) fn detect(module: &Module) -> Option<Detected> {
    matches!(module.name.as_str(), "node" | "nodejs").then_some(())?;
    let start = |Placement { pid, .. }| {
        let node = Node { pid, file: None, next_search: Instant::now(), map: PerfMap::default() };
        Ok(Box::new(node) as Box<dyn Runtime>)
    };
    Some(Detected { name: "Node.js", version: None, start: Arc::new(start) })
}

impl Node {
    /// Only a map that it has open is its own, and not that of an earlier process with its pid.
    fn read_map(&mut self) -> Option<()> {
        /// It is opened as V8 starts, so it is among the first.
        const MOST_DESCRIPTORS: i32 = 32;
        const SEARCH_INTERVAL: Duration = Duration::from_millis(250);
        if self.file.is_none() && Instant::now() >= self.next_search {
            self.next_search = Instant::now() + SEARCH_INTERVAL;
            let is_map = |name: String| name.contains("/perf-") && name.ends_with(".map");
            let fd = (0..MOST_DESCRIPTORS)
                .find(|&fd| proc::descriptor_name(self.pid, fd).is_some_and(is_map))?;
            self.file =
                FileLocation::Link(PathBuf::from(format!("/proc/{}/fd/{fd}", self.pid))).open(None);
        }
        let mut more = Vec::new();
        self.file.as_ref()?.take(READ_AT_A_TIME).read_to_end(&mut more).ok()?;
        self.map.add(&more);
        Some(())
    }
}

impl Runtime for Node {
    fn layout(&self) -> RuntimeLayout {
        RuntimeLayout::default()
    }

    fn names_call_sites(&self) -> bool {
        false
    }

    fn trace(
        &mut self,
        _: Thread<'_>,
        space: &mut AddressSpace,
        sample: Sample<'_>,
    ) -> Option<Trace> {
        self.read_map()?;
        let trace = mixed_stack::trace(space, sample, true, |registers, _| {
            let functions = vec![self.map.at(registers.ip.0.wrapping_sub(1))?];
            Some(JitFrame { functions, step: Some(Step::FRAME_POINTER), is_outermost: false })
        });
        Some(trace.with_only_managed_own())
    }

    fn thread_name(
        &mut self,
        _: Thread<'_>,
        space: &mut AddressSpace,
        sample: Option<Sample<'_>>,
    ) -> Option<String> {
        let trace =
            Some(mixed_stack::trace(space, sample?, false, |_, _| None)).filter(|it| !it.is_cut)?;
        let first = trace.calls.iter().rev().find_map(|(call, _)| match call {
            TracedCall::Native(module, at) if !module.name.starts_with("libc.") => {
                Some((module, *at))
            }
            _ => None,
        })?;
        // Debian's libuv is stripped, and starts no other threads.
        let name = if first.0.name.starts_with("libuv.") {
            ROLES[0].0.to_owned()
        } else {
            first.0.data_symbol(first.1)?
        };
        ROLES.iter().find(|it| name.rsplit("::").next() == Some(it.0)).map(|it| it.1.to_owned())
    }
}
