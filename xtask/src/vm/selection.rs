//! Which tests each guest runs.

use std::{ffi::OsString, path::Path, process::Command};

use anyhow::{Result, ensure};

use crate::shell::output;

/// These try the agent or a peer, and not the kernel, and emulation is slow.
const LEFT_OUT: &[&str] = &[
    "actors::",
    "commands::",
    "config::",
    "dialect::",
    "errors::",
    "functions::a_m",
    "gaps::a_",
    "gaps::i",
    "gaps::probes_",
    "history::",
    "integrations::",
    "limits::",
    "manual::",
    "mariadb::",
    "runtimes::",
    "score::",
    "sizing::",
    "stacks::other_builds::",
    "stacks::split_dwarf::",
    "stacks::wrappers::",
    "states::views::",
    "table_stats::",
    "why::a_",
    "why::the_",
    "a_hundred_thousand_threads",
];

/// Those that depend most on the kernel's version. Each of the others runs in one guest.
const IN_EVERY_GUEST: &[&str] = &[
    "encodings::",
    "preemption::",
    "sleeps::each_call",
    "sleeps::short_sleeps",
    "states::a_starved",
    "states::a_throttled",
    "why::each_sleep",
];

/// Of those left out, the ones that depend on the architecture. A foreign one has no other run.
const KEPT_IF_FOREIGN: &[&str] = &[
    "functions::a_m",
    "gaps::",
    "history::what_earlier",
    "runtimes::call_sites::calls_from_go",
    "runtimes::call_sites::gos_",
    "runtimes::go::",
    "runtimes::heap::in_cpp",
    "runtimes::java::",
    "runtimes::postgres::",
    "runtimes::python::",
];

/// What `--short` runs on a foreign architecture. They need no more than a C compiler.
const SHORT_IF_FOREIGN: &[&str] =
    &["frames::", "encodings::every", "history::what_earlier", "sleeps::each_call"];

/// What it runs on this one, besides [`IN_EVERY_GUEST`].
const SHORT: &[&str] = &[
    "blockers::a_deadlock_from",
    "frames::",
    "io::each_call",
    "locks::every_kind",
    "scopes::all_is_every",
];

#[derive(PartialEq, Eq)]
enum RunsIn {
    OneGuest,
    EveryGuest,
}

pub struct Selection<'a> {
    pub filter: &'a [OsString],
    pub is_foreign: bool,
    pub is_short: bool,
}

impl Selection<'_> {
    /// The names for each of the guests. `tests` is this machine's build, which has the same tests.
    pub fn share_out(&self, tests: &Path, guests: usize) -> Result<Vec<Vec<String>>> {
        let listed =
            output(Command::new(tests).args(["--list", "--format=terse"]).args(self.filter));
        let listed = listed.unwrap_or_default();
        let names = listed.lines().filter_map(|it| it.strip_suffix(": test"));
        let names: Vec<_> = names.filter_map(|name| Some((name, self.runs_in(name)?))).collect();
        ensure!(!names.is_empty(), "no test for the guests matches");
        let share = |guest| {
            let own = names.iter().enumerate().filter(|(at, (_, runs_in))| {
                *runs_in == RunsIn::EveryGuest || at % guests == guest
            });
            own.map(|(_, (name, _))| name.to_string()).collect()
        };
        Ok((0..guests).map(share).collect())
    }

    /// `None` if no guest runs it.
    fn runs_in(&self, name: &str) -> Option<RunsIn> {
        let is_in = |list: &[&str]| list.iter().any(|it| name.contains(it));
        let (is_included, in_every_guest) = match (self.is_short, self.is_foreign) {
            (true, true) => (is_in(SHORT_IF_FOREIGN), &[][..]),
            (true, false) => (is_in(SHORT) || is_in(IN_EVERY_GUEST), IN_EVERY_GUEST),
            (false, true) => (!is_in(LEFT_OUT) || is_in(KEPT_IF_FOREIGN), IN_EVERY_GUEST),
            (false, false) => (!is_in(LEFT_OUT), IN_EVERY_GUEST),
        };
        let is_repeated =
            !self.filter.is_empty() || in_every_guest.iter().any(|it| name.starts_with(it));
        is_included.then_some(if is_repeated { RunsIn::EveryGuest } else { RunsIn::OneGuest })
    }
}
