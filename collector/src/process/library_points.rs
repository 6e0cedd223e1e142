//! Where to put the uprobes of `--uprobes` in a C library.

use std::{collections::HashSet, ops::Range};

use collector_common::{
    Class, LibraryCookie, LibraryFlags, LibraryOperands, NO_ARG, Op, REACH_UNIT,
};

use super::Module;
use crate::{
    arch::{self, Function, code::UnlockPoint},
    instrument::{Family, Functions, LIBRARY},
};

/// Addresses, each with the cookie of its probe.
type Points = Vec<(u64, LibraryCookie)>;

/// One function of [`LIBRARY`], whatever its aliases.
#[derive(Clone, Debug)]
pub struct LibraryFunction {
    pub name: &'static str,
    pub families: &'static [Family],
    /// The code that its probes rely on.
    pub code: Vec<Range<u64>>,
    /// Addresses in the module, or why there is no safe one.
    pub points: Result<Vec<(u64, LibraryCookie)>, String>,
}

struct Found {
    name: &'static str,
    function: Function,
    row: &'static Functions,
}

impl Found {
    /// An old version of a function that only passes the call on to the new.
    fn forwards_to_any(&self, all: &[Self]) -> bool {
        let mut callees = self.function.tail_calls().chain(self.function.calls());
        let is_other_version = |to| {
            to != self.function.start
                && all.iter().any(|it| it.function.start == to && it.row.names == self.row.names)
        };
        self.row.op != Op::CALL && callees.any(is_other_version)
    }

    /// How many must be intact. The fewer, the further a probe can move to a cheap instruction.
    fn arguments(&self) -> usize {
        match self.row.op {
            Op::CALL => 0,
            _ if self.row.timeout != NO_ARG => usize::from(self.row.timeout) + 1,
            Op::WAIT if self.row.families[0] == Family::Cond => 2,
            _ => 1,
        }
    }
}

impl Module {
    pub fn library_functions(&self) -> &[LibraryFunction] {
        self.library_points.get_or_init(|| {
            let found =
                if self.may_hold_libc() { self.find_library_functions() } else { Vec::new() };
            let callers = self.thread_library().filter(|_| !found.is_empty());
            let own = found.iter().filter(|it| !it.forwards_to_any(&found));
            own.map(|it| self.place(it, callers.as_ref())).collect()
        })
    }

    fn find_library_functions(&self) -> Vec<Found> {
        let symbols = self.symbols();
        // Before glibc 2.34, libc has stubs that forward to libpthread, but none for this one.
        let has_locks = !self.is_libc() || symbols.named("pthread_mutex_trylock").next().is_some();
        let mut found: Vec<Found> = Vec::new();
        for row in LIBRARY.iter().filter(|row| has_locks || row.op == Op::CALL) {
            for &name in row.names {
                for start in symbols.named(name).map(|symbol| symbol.address) {
                    if found.iter().all(|it| it.function.start != start) {
                        let function = self.function(start).filter(|it| it.start == start);
                        found.extend(function.map(|function| Found { name, function, row }));
                    }
                }
            }
        }
        found
    }

    /// The code of musl's lock functions. They call each other, and only the outermost call may count.
    fn thread_library(&self) -> Option<Range<u64>> {
        (self.may_hold_libc() && self.glibc().is_none()).then_some(())?;
        let is_thread_function = |name: &[u8]| {
            [&b"pthread_"[..], b"__pthread_", b"sem_"].iter().any(|it| name.starts_with(it))
        };
        self.symbols()
            .iter()
            .filter(|(name, it)| is_thread_function(name) && self.is_code(it.address))
            .map(|(_, it)| it.address..it.address.saturating_add(it.size.into()))
            .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    }

    fn place(&self, found: &Found, callers: Option<&Range<u64>>) -> LibraryFunction {
        let Found { name, function, row } = found;
        let is_glibc = self.glibc().is_some();
        let mut cookie = LibraryCookie {
            class: row.families[0].class(),
            op: row.op,
            operands: LibraryOperands::new(if is_glibc { NO_ARG } else { row.timeout }, 0),
            flags: if is_glibc { LibraryFlags::empty() } else { LibraryFlags::NOT_GLIBC },
            reach: [0; 2],
        };
        let (families, mut code) = (row.families, vec![function.range()]);
        if is_glibc
            && (cookie.class, cookie.op) == (Class::MUTEX, Op::UNLOCK)
            && let Some((body, points)) = self.release_points(function, cookie)
        {
            code.push(body);
            return LibraryFunction { name, families, code, points: Ok(points) };
        }
        let targets: HashSet<_> = function.jumps().collect();
        let addresses = if targets.contains(&function.start) {
            function.leaf_returns(found.arguments()).ok_or("it begins with a loop".to_owned())
        } else {
            let entry = function.entry_point(found.arguments(), &targets);
            entry.map(|at| vec![at]).ok_or_else(|| unsafe_entry(function))
        };
        let with_cookie = |at: u64| {
            if let Some(callers) = callers.filter(|_| row.op != Op::CALL) {
                cookie.reach = [at.saturating_sub(callers.start), callers.end.saturating_sub(at)]
                    .map(|it| u16::try_from(it.div_ceil(REACH_UNIT)).unwrap_or(u16::MAX));
            }
            (at, cookie)
        };
        let points = addresses.map(|it| it.into_iter().map(with_cookie).collect());
        LibraryFunction { name, families, code, points }
    }

    /// For `pthread_mutex_unlock`: the code that frees the mutex, and the probes in it.
    fn release_points(
        &self,
        unlock: &Function,
        cookie: LibraryCookie,
    ) -> Option<(Range<u64>, Points)> {
        let shared =
            unlock.forwards_to().and_then(|to| self.function(to).filter(|it| it.start == to));
        let body = Some(shared.as_ref().unwrap_or(unlock)).filter(|it| it.decodes_whole())?;
        let with_cookie = |point: UnlockPoint| {
            let mut flags = cookie.flags;
            flags.set(LibraryFlags::SHARED_WITH_COND, shared.is_some());
            flags.set(LibraryFlags::AT_RELEASE, point.is_release);
            let operands = LibraryOperands::new(NO_ARG, point.holder);
            (point.address, LibraryCookie { flags, operands, ..cookie })
        };
        Some((body.range(), arch::unlock_points(body)?.into_iter().map(with_cookie).collect()))
    }

    pub(super) fn is_code(&self, address: u64) -> bool {
        let mut segments = self.elf.iter().flat_map(|elf| &elf.segments);
        segments.any(|it| it.executable && address.wrapping_sub(it.address) < it.file_size)
    }

    /// Where an address of the module lies in its file, which is how the kernel places a uprobe.
    pub fn file_offset(&self, address: u64) -> Option<u64> {
        self.elf.as_ref()?.file_offset(address)
    }
}

pub(super) fn unsafe_entry(function: &Function) -> String {
    format!(
        "it begins with `{}`, on which a uprobe is not known to be safe, and no later instruction can stand in",
        function.first_mnemonic()
    )
}
