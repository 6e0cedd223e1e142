//! Finds where glibc's `pthread_mutex_unlock` frees the mutex, by following the registers that hold it.

use std::collections::{BTreeMap, HashSet};

use super::decode::{Decoded, SP};
use crate::arch::{
    code::{Flow, Function, Instruction as _, RegisterSet, UnlockPoint},
    uprobe::successors,
};

/// Those from which a probe can take its object, in the order of `LibraryOperands::object`.
const READABLE: [u32; 16] = [0, 1, 2, 3, 4, 5, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28];
const MOST_STEPS: usize = 4096;

/// Where the mutex's address is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Holders {
    registers: RegisterSet,
    /// An offset from the stack pointer.
    spilled: Option<u64>,
}

impl Holders {
    fn after(self, it: Decoded) -> Self {
        let is_call = matches!(it.flow(), Flow::Call(_));
        let lost = if is_call { Decoded::CALLER_SAVED } else { it.written() };
        let mut spilled = self.spilled.filter(|_| !lost.has(SP));
        let gained = match (it.copy(), it.spill()) {
            (Some((to, from, 0)), _) => self.registers.has(from).then_some(to),
            (_, Some((to, offset, true))) => (spilled == Some(offset)).then_some(to),
            (_, Some((from, offset, false))) => {
                let is_held = self.registers.has(from);
                spilled = if is_held { Some(offset) } else { spilled.filter(|&it| it != offset) };
                None
            }
            _ => None,
        };
        let registers =
            RegisterSet(self.registers.0 & !lost.0).with(RegisterSet::of(gained.as_slice()));
        Self { registers, spilled }
    }
}

/// The place for a probe after an atomic release, once the mutex is in a register again.
fn after_release(
    function: &Function<Decoded>,
    release: Decoded,
    mut holders: Holders,
    targets: &HashSet<u64>,
) -> Option<(u64, RegisterSet)> {
    // An exclusive store may be tried again.
    (!release.holds_probe_back()).then_some(())?;
    holders = holders.after(release);
    for it in function.instructions_from(release.range().end) {
        let address = Some(it.range().start).filter(|it| !targets.contains(it))?;
        if holders.registers.meets(RegisterSet::of(&READABLE)) {
            let kept = holders.registers;
            return Some((function.first_safe_from(address, kept, targets)?, kept));
        }
        holders = (it.flow() == Flow::Next).then(|| holders.after(it))?;
    }
    None
}

/// `None` if the code has a shape that is not understood.
pub fn unlock_points(function: &Function<Decoded>) -> Option<Vec<UnlockPoint>> {
    let targets: HashSet<_> = function.jumps().collect();
    // By address: whether the mutex is free there, and the registers that hold it on every path.
    let mut found = BTreeMap::<u64, (bool, RegisterSet)>::new();
    let first = Holders { registers: RegisterSet::of(&[0]), spilled: None };
    let (mut seen, mut pending) = (HashSet::new(), vec![(function.start, first)]);
    while let Some((address, holders)) = pending.pop() {
        // The call of a failed assertion ends the function.
        if !seen.insert((address, holders)) || address == function.range().end {
            continue;
        }
        let it = function.instructions_from(address).next().filter(|_| seen.len() < MOST_STEPS)?;
        let held = holders.registers;
        // The lock word is the first field. libgcc's outlined exchange takes its address in x1.
        let is_atomic = match it.flow() {
            Flow::Call(_) if held.has(0) => return None,
            Flow::Call(_) => held.has(1).then_some(true),
            _ => it.store_through().filter(|it| held.has(it.0)).map(|it| it.1),
        };
        let ((at, held), is_release) = match (is_atomic, it.flow()) {
            (Some(true), _) => (after_release(function, it, holders, &targets)?, true),
            (Some(false), _) => ((address, held), true),
            (None, Flow::Jump(target)) if !function.contains(target) => ((address, held), false),
            (None, _) => {
                pending.extend(successors(&it)?.into_iter().map(|next| (next, holders.after(it))));
                continue;
            }
        };
        found.entry(at).or_insert((is_release, held)).1.0 &= held.0;
    }
    let point = |(address, (is_release, held)): (u64, (bool, RegisterSet))| {
        let holder = READABLE.iter().position(|&it| held.has(it))? as u8;
        Some(UnlockPoint { address, is_release, holder })
    };
    function.if_sound(found.into_iter().map(point).collect::<Option<_>>()?)
}
