//! Finds the implementations among which an IFUNC's resolver chooses, by following every path
//! through it and the addresses in its registers.

use std::collections::{BTreeSet, HashSet};

use super::code::{Flow, Function, Instruction, KnownRegisters, RegisterSet};

const MOST_STEPS: usize = 20_000;

fn with(mut known: KnownRegisters, registers: RegisterSet, value: Option<u64>) -> KnownRegisters {
    (0..).zip(&mut known).filter(|it| registers.has(it.0)).for_each(|it| *it.1 = value);
    known
}

/// `None` if some path returns an address that the code alone does not tell.
pub fn implementations<I: Instruction>(
    resolver: u64,
    function_at: impl Fn(u64) -> Option<Function<I>>,
    is_code: impl Fn(u64) -> bool,
) -> Option<BTreeSet<u64>> {
    let (mut found, mut seen) = (BTreeSet::new(), HashSet::new());
    let mut function = function_at(resolver)?;
    let mut pending = vec![(resolver, KnownRegisters::default())];
    while let Some((address, known)) = pending.pop() {
        if !seen.insert((address, known)) {
            continue;
        }
        (seen.len() < MOST_STEPS).then_some(())?;
        if !function.contains(address) {
            function = function_at(address)?;
        }
        let it = function.instructions_from(address).next()?;
        let next = it.range().end;
        match it.flow() {
            Flow::Next => {
                let values = it.results(&known).into_iter().map(|it| it.filter(|&it| is_code(it)));
                pending.extend(values.map(|value| (next, with(known, it.written(), value))));
            }
            Flow::Call(_) | Flow::SystemCall => {
                // A call that ends the function does not return.
                let known = with(known, I::CALLER_SAVED, None);
                pending.extend(function.contains(next).then_some((next, known)));
            }
            Flow::Branch(target) => pending.extend([(next, known), (target, known)]),
            Flow::Jump(target) => pending.push((target, known)),
            Flow::Return => _ = found.insert(known[I::RESULT as usize]?),
            Flow::Trap => {}
            _ => return None,
        }
    }
    Some(found).filter(|found| !found.is_empty())
}
