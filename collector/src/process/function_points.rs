//! Where to put the uprobes of an `--instrument`: on each entry of the function, and on each `ret`
//! by which a call of it can end.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    ops::Range,
};

use anyhow::{Context as _, Result, bail, ensure};
use collector_common::{PointFlags, SpanPoint};

use super::{
    Module,
    clones::{self, Member, Variant},
    library_points::unsafe_entry,
    symbols::{Symbol, SymbolKind},
};
use crate::{
    arch::{Function, ifunc},
    instrument::GapCause,
    text,
};

const MOST_POINTS: usize = 256;

#[derive(Clone, Copy)]
pub struct FunctionPoint {
    pub point: SpanPoint,
    /// The registers hold the arguments that the source declares.
    pub has_arguments: bool,
}

pub struct FunctionPoints {
    /// By address in the module.
    pub points: BTreeMap<u64, FunctionPoint>,
    /// The code that the probes rely on.
    pub code: Vec<Range<u64>>,
    /// What the symbols show that the probes will miss.
    pub gaps: Vec<(GapCause, String)>,
    /// The names by which the debug information may know the function.
    pub mangled: BTreeSet<String>,
}

/// The functions that a call may run with no new frame, by their starts.
#[derive(Default)]
struct Bodies(BTreeMap<u64, Function>);

impl Bodies {
    fn holding(&self, address: u64) -> Option<&Function> {
        self.0.range(..=address).next_back().map(|(_, it)| it).filter(|it| it.contains(address))
    }

    /// The function at `start`, and all that it can reach by jumps.
    fn reachable(&self, start: u64) -> Vec<&Function> {
        let (mut found, mut pending) = (Vec::<&Function>::new(), vec![start]);
        while let Some(address) = pending.pop() {
            let is_new = |body: &&Function| found.iter().all(|it| it.start != body.start);
            if let Some(body) = self.holding(address).filter(is_new) {
                pending.extend(body.tail_calls());
                found.push(body);
            }
        }
        found
    }

    fn may_leave_unseen(&self, body: &Function) -> bool {
        body.jumps_through_pointer()
            || body.tail_calls().any(|to| self.holding(to).is_none())
            || body.returns().any(|at| !body.can_probe(at))
    }
}

impl Module {
    /// For every function of that name, mangled or plain. `arguments` is how many must be intact.
    pub fn function_points(&self, name: &str, arguments: usize) -> Result<FunctionPoints> {
        ensure!(self.elf.is_some(), "cannot read {}", self.name);
        ensure!(
            !self.is_go(),
            "{} is a Go program, whose stacks move, so its calls cannot be followed",
            self.name
        );
        let members = self.members(name)?;
        let mut gaps = Vec::new();
        let starts = self.starts(name, &members, &mut gaps)?;
        let bodies = self.bodies(name, starts.keys().copied())?;
        let targets: HashSet<_> = bodies.0.values().flat_map(Function::jumps).collect();

        let mut points = BTreeMap::new();
        for (entry, (&start, &variant)) in (0..=u8::MAX).zip(&starts) {
            let (function, own) = (&bodies.0[&start], bodies.reachable(start));
            let has_arguments = variant == Variant::Whole;
            let Some(at) =
                function.entry_point(if has_arguments { arguments } else { 0 }, &targets)
            else {
                bail!("{name} cannot be probed: {}", unsafe_entry(function));
            };
            let mut flags = PointFlags::ENTRY;
            flags.set(PointFlags::PART, variant == Variant::Part);
            flags.set(PointFlags::JUMPED_TO, targets.contains(&start));
            flags.set(PointFlags::LOOP_HEAD, own.iter().any(|it| it.jumps().any(|to| to == start)));
            flags.set(PointFlags::MAY_TAIL_CALL, own.iter().any(|it| bodies.may_leave_unseen(it)));
            ensure!(
                !flags.contains(PointFlags::LOOP_HEAD | PointFlags::MAY_TAIL_CALL),
                "{name} cannot be probed: it begins with a loop and may end in a tail call, so one call cannot be told from the next"
            );
            points.insert(at, FunctionPoint { point: SpanPoint { flags, entry }, has_arguments });
        }
        for body in bodies.0.values() {
            for at in body.returns().filter(|&at| body.can_probe(at)) {
                let exit = FunctionPoint { point: SpanPoint::default(), has_arguments: false };
                points.entry(at).or_insert(exit).point.flags |= PointFlags::EXIT;
            }
        }
        ensure!(points.len() <= MOST_POINTS, "{name} has more than {MOST_POINTS} ways in and out");

        if starts.values().any(|&it| it == Variant::Part) {
            let detail = "The compiler split it, and may have inlined its first statements into callers. A call that returns within those is not seen";
            gaps.push((GapCause::Inlined, detail.to_owned()));
        }
        if arguments > 0 && starts.values().any(|&it| it != Variant::Whole) {
            let detail = "The compiler made a clone of it with other arguments. The clone's calls count, but have no object or text";
            gaps.push((GapCause::CloneArguments, detail.to_owned()));
        }
        Ok(FunctionPoints {
            points,
            code: bodies.0.values().map(Function::range).collect(),
            gaps,
            mangled: members.into_iter().map(|it| it.mangled).collect(),
        })
    }

    fn members(&self, name: &str) -> Result<Vec<Member>> {
        let symbols = self.symbols();
        let mut members = clones::members(symbols, name);
        members.retain(|it| self.is_code(it.symbol.address));
        if members.is_empty() {
            ensure!(
                super::inlined_copies(self, name, &BTreeSet::new()) == 0,
                "{name} cannot be probed: the compiler inlined every call of it in {}",
                self.name
            );
            let names: Vec<_> = clones::similar(symbols, name).map(|it| symbols.name(it)).collect();
            let suggestion = text::suggestion(name, names.iter().map(String::as_str));
            bail!("{} has no function {name}{suggestion}", self.name);
        }
        Ok(members)
    }

    /// Where calls of the members begin.
    fn starts(
        &self,
        name: &str,
        members: &[Member],
        gaps: &mut Vec<(GapCause, String)>,
    ) -> Result<BTreeMap<u64, Variant>> {
        let (ifuncs, plain): (Vec<_>, Vec<_>) =
            members.iter().partition(|it| it.symbol.kind == SymbolKind::Ifunc);
        let mut starts: BTreeMap<_, _> =
            plain.iter().map(|it| (it.symbol.address, it.variant)).collect();
        for member in &ifuncs {
            let chosen = self.implementations(&member.symbol).with_context(|| {
                format!("{name} is an IFUNC whose resolver cannot be followed; instrument its implementation by name")
            })?;
            starts.extend(chosen.into_iter().map(|start| (start, Variant::Whole)));
        }
        ensure!(starts.len() <= MOST_POINTS, "{name} has more than {MOST_POINTS} ways in and out");

        let is_other_ifunc = |it: &&Symbol| {
            it.kind == SymbolKind::Ifunc
                && ifuncs.iter().all(|own| own.symbol.address != it.address)
        };
        let shares_code = |it: &&Symbol| {
            self.implementations(it)
                .is_some_and(|chosen| chosen.iter().any(|it| starts.contains_key(it)))
        };
        if !ifuncs.is_empty() {
            let others = self.symbols().functions().map(|(_, it)| it).filter(is_other_ifunc);
            let names = others.filter(shares_code).map(|it| self.symbols().name(it));
            gaps.extend(names.min_by_key(String::len).map(|other| {
                let detail = format!("It shares its code with {other}, whose calls count too");
                (GapCause::SharedCode, detail)
            }));
        }
        Ok(starts)
    }

    fn implementations(&self, resolver: &Symbol) -> Option<BTreeSet<u64>> {
        ifunc::implementations(resolver.address, |at| self.function(at), |at| self.is_code(at))
    }

    /// A tail call returns for its caller, so the callee's returns are needed too.
    fn bodies(&self, name: &str, starts: impl Iterator<Item = u64>) -> Result<Bodies> {
        let (mut bodies, mut pending) = (Bodies::default(), Vec::new());
        for start in starts {
            let function = self.function(start).or_else(|| self.unsized_function(start));
            let function = function.with_context(|| {
                format!("{name} cannot be probed: its symbol has no size, and its code does not show where it ends")
            })?;
            ensure!(function.start == start, "{name} begins inside another function");
            ensure!(function.decodes_whole(), "cannot be sure of the code of {name} at {start:#x}");
            pending.extend(function.tail_calls());
            bodies.0.insert(start, function);
        }
        while let Some(target) = pending.pop() {
            let is_stub = self.elf.as_ref().is_some_and(|elf| elf.is_in_plt(target));
            if !is_stub
                && bodies.holding(target).is_none()
                && let Some(callee) = self.function(target).filter(Function::decodes_whole)
                && callee.contains(target)
            {
                pending.extend(callee.tail_calls());
                bodies.0.insert(callee.start, callee);
            }
            ensure!(
                bodies.0.len() <= MOST_POINTS,
                "{name} has more than {MOST_POINTS} ways in and out"
            );
        }
        Ok(bodies)
    }

    /// Assembly with neither a size nor unwind information. It ends before the next function.
    fn unsized_function(&self, start: u64) -> Option<Function> {
        const LONGEST: u64 = 4096;
        let elf = self.elf.as_ref()?;
        let functions = self.symbols().functions().map(|(_, it)| it.address);
        let segments = elf.segments.iter().map(|it| it.address.saturating_add(it.file_size));
        let end = functions.chain(segments).filter(|&it| it > start).min()?;
        Function::measure(start, elf.read_at(start, (end - start).min(LONGEST))?)
    }
}
