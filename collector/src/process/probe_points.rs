//! Where in a module's file to put uprobes.

use anyhow::{Context as _, Result, bail, ensure};
use collector_common::{LibraryCookie, NO_ARG, Op, REACH_UNIT};

use super::Module;
use crate::{
    arch::code::Function,
    instrument::{Family, Functions, LIBRARY},
};

#[derive(Clone, Copy, Debug)]
pub struct LibraryPoint {
    pub offset: u64,
    pub cookie: LibraryCookie,
    pub families: &'static [Family],
}

/// The probes of one function that the user has named.
pub struct FunctionPoints {
    pub entries: Vec<u64>,
    pub exits: Vec<u64>,
}

impl Module {
    /// One for each function of [`LIBRARY`] that it has, whatever the aliases and versions.
    pub fn library_points(&self) -> &[LibraryPoint] {
        self.library_points.get_or_init(|| {
            if self.may_hold_libc() { self.find_library_points() } else { Vec::new() }
        })
    }

    fn find_library_points(&self) -> Vec<LibraryPoint> {
        let symbols = self.symbols();
        let foreign = self.glibc().is_none();
        // Before glibc 2.34, libc has stubs that forward to libpthread, but none for this one.
        let has_locks = !self.is_libc() || symbols.named("pthread_mutex_trylock").next().is_some();
        let mut found: Vec<(Function, _)> = Vec::new();
        for row in LIBRARY.iter().filter(|row| has_locks || row.op == Op::CALL) {
            for symbol in row.names.iter().flat_map(|name| symbols.named(name)) {
                if found.iter().all(|(function, _)| function.start != symbol.address) {
                    found.extend(
                        self.function(symbol.address)
                            .filter(|it| it.start == symbol.address)
                            .map(|it| (it, row)),
                    );
                }
            }
        }
        // musl's lock functions call each other, and only the outermost call may count.
        let is_thread_function = |name: &[u8]| {
            [&b"pthread_"[..], b"__pthread_", b"sem_"].iter().any(|it| name.starts_with(it))
        };
        let threading = symbols
            .iter()
            .filter(|(name, it)| foreign && is_thread_function(name) && self.is_code(it.address));
        let span = threading
            .map(|(_, it)| (it.address, it.address + u64::from(it.size)))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));

        let point = |(function, row): &(Function, &'static Functions)| {
            // An old version of a function that only passes the call on to the new.
            let mut callees = function.tail_calls().chain(function.calls());
            let same = |to| {
                found.iter().any(|(it, its)| {
                    it.start == to && to != function.start && its.names == row.names
                })
            };
            if row.op != Op::CALL && callees.any(same) {
                return None;
            }
            let at = function.probe_point(match row.op {
                Op::CALL => 0,
                // The object alone, so that a probe can sit past a write to the second register.
                _ if row.timeout == NO_ARG => {
                    1 + usize::from(row.op == Op::WAIT && row.families[0] == Family::Cond)
                }
                _ => usize::from(row.timeout) + 1,
            });
            let units =
                |distance: u64| u16::try_from(distance.div_ceil(REACH_UNIT)).unwrap_or(u16::MAX);
            let reach = span
                .filter(|_| row.op != Op::CALL)
                .map(|(low, high)| [at.saturating_sub(low), high.saturating_sub(at)].map(units));
            let cookie = LibraryCookie {
                class: row.families[0].class(),
                op: row.op,
                timeout: if foreign { row.timeout } else { NO_ARG },
                foreign: foreign.into(),
                reach: reach.unwrap_or_default(),
            };
            Some(LibraryPoint {
                offset: self.elf.as_ref()?.file_offset(at)?,
                cookie,
                families: row.families,
            })
        };
        found.iter().filter_map(point).collect()
    }

    fn is_code(&self, address: u64) -> bool {
        let mut segments = self.elf.iter().flat_map(|elf| &elf.segments);
        segments.any(|it| it.executable && address.wrapping_sub(it.address) < it.file_size)
    }

    /// For every function of that name, mangled or plain. `arguments` is how many must be intact.
    pub fn function_points(&self, name: &str, arguments: usize) -> Result<FunctionPoints> {
        const MOST_EXITS: usize = 256;
        let elf = self.elf.as_ref().with_context(|| format!("cannot read {}", self.name))?;
        ensure!(
            !self.is_go(),
            "{} is a Go program, whose stacks move, so its calls cannot be followed",
            self.name
        );
        let symbols = self.symbols();
        let last =
            name.rsplit("::").next().unwrap_or(name).split('<').next().unwrap_or(name).as_bytes();
        let holds_last =
            |raw: &[u8]| last.is_empty() || raw.windows(last.len()).any(|part| part == last);
        let similar: Vec<_> = symbols
            .iter()
            .filter(|(raw, it)| holds_last(raw) && self.is_code(it.address))
            .collect();
        let named = similar
            .iter()
            .filter(|(raw, symbol)| *raw == name.as_bytes() || symbols.name(symbol) == name);
        let mut starts: Vec<_> = named.map(|(_, symbol)| symbol.address).collect();
        starts.dedup();
        if starts.is_empty() {
            let names: Vec<_> = similar.iter().map(|(_, symbol)| symbols.name(symbol)).collect();
            bail!(
                "{} has no function {name}{}",
                self.name,
                crate::text::suggestion(name, names.iter().map(String::as_str))
            );
        }

        let mut points = FunctionPoints { entries: Vec::new(), exits: Vec::new() };
        // A tail call returns for its caller, so the callee's exits are needed too.
        let (mut bodies, mut next) = (starts.clone(), 0);
        while let Some(&start) = bodies.get(next) {
            next += 1;
            let function = self.function(start).filter(|it| it.decodes_whole());
            let function = function
                .with_context(|| format!("cannot be sure of the code of {name} at {start:#x}"))?;
            if starts.contains(&start) {
                ensure!(function.start == start, "{name} begins inside another function");
                points.entries.extend(elf.file_offset(function.probe_point(arguments)));
            }
            for (at, target) in function.exits() {
                match target.filter(|&to| !elf.is_in_plt(to)).and_then(|to| self.function(to)) {
                    Some(callee) if bodies.contains(&callee.start) => {}
                    Some(callee) => bodies.push(callee.start),
                    None => points.exits.extend(elf.file_offset(at)),
                }
            }
            ensure!(
                points.exits.len().max(bodies.len()) <= MOST_EXITS,
                "{name} has more than {MOST_EXITS} ways out"
            );
        }
        Ok(points)
    }
}
