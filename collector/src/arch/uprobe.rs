//! Where to put a uprobe in a function, so that it is safe and still sees what it is there for.

use std::collections::HashSet;

use super::code::{Flow, Function, Handling, Instruction, RegisterSet, UnlockPoint};

/// The first `count` arguments, and the way to the caller.
fn call_operands<I: Instruction>(count: usize) -> RegisterSet {
    RegisterSet::of(&I::ARGUMENTS[..count.min(I::ARGUMENTS.len())]).with(I::CALLER_FRAME)
}

pub(super) fn successors(it: &impl Instruction) -> Option<Vec<u64>> {
    Some(match it.flow() {
        Flow::Next | Flow::SystemCall | Flow::Call(_) => vec![it.range().end],
        Flow::Branch(target) => vec![it.range().end, target],
        Flow::Jump(target) => vec![target],
        Flow::Return => Vec::new(),
        _ => return None,
    })
}

impl<I: Instruction> Function<I> {
    fn handling(&self, instruction: &I) -> Option<Handling> {
        instruction.handling(self.bytes_from(instruction.range().start))
    }

    pub fn can_probe(&self, address: u64) -> bool {
        self.instructions_from(address).next().is_some_and(|it| self.handling(&it).is_some())
    }

    /// A safe instruction that every call runs once, with its return address and the first
    /// `arguments` intact. `targets` are the addresses that any code is known to jump to.
    pub fn entry_point(&self, arguments: usize, targets: &HashSet<u64>) -> Option<u64> {
        self.first_safe_from(self.start, call_operands::<I>(arguments), targets)
    }

    /// The same in Go. A call runs it again after the stack has grown.
    pub fn go_entry_point(&self) -> Option<u64> {
        let kept = I::GO_OPERANDS.with(I::CALLER_FRAME);
        self.first_safe_from(self.start, kept, &self.jumps().collect())
    }

    /// The returns of a leaf function that changes neither the stack pointer nor its first
    /// `arguments`. Each call passes exactly one, so they can stand in for an entry that is a loop.
    pub fn leaf_returns(&self, arguments: usize) -> Option<Vec<u64>> {
        let is_plain = |it: I| match it.flow() {
            Flow::Return => self.can_probe(it.range().start),
            Flow::Next => !it.written().meets(call_operands::<I>(arguments)),
            Flow::Branch(target) | Flow::Jump(target) => self.contains(target),
            _ => false,
        };
        self.instructions().all(is_plain).then(|| self.returns().collect())
    }

    /// Looks along the straight line from `address`, for as long as `kept` are intact. An
    /// instruction that the kernel emulates comes before an earlier one that it must step.
    pub(super) fn first_safe_from(
        &self,
        address: u64,
        kept: RegisterSet,
        targets: &HashSet<u64>,
    ) -> Option<u64> {
        let mut stepped = None;
        for it in self.instructions_from(address) {
            let at = it.range().start;
            if at != address && targets.contains(&at) {
                break;
            }
            match self.handling(&it) {
                Some(Handling::Emulated) => return Some(at),
                Some(Handling::Stepped) => stepped = stepped.or(Some(at)),
                None => {}
            }
            if it.flow() != Flow::Next || it.holds_probe_back() || it.written().meets(kept) {
                break;
            }
        }
        stepped
    }

    /// The name of its first instruction, for a message.
    pub fn first_mnemonic(&self) -> String {
        self.instructions().next().map_or_else(|| "nothing".to_owned(), |it| it.name())
    }

    /// Where the function does nothing but set an argument and jump to another: that one's start.
    pub fn forwards_to(&self) -> Option<u64> {
        let is_last = |it: &I| it.flow() != Flow::Next || it.written().meets(call_operands::<I>(1));
        match self.instructions().find(is_last)?.flow() {
            Flow::Jump(target) if !self.contains(target) => Some(target),
            _ => None,
        }
    }

    /// The points, if each is safe and no call passes two.
    pub(super) fn if_sound(&self, points: Vec<UnlockPoint>) -> Option<Vec<UnlockPoint>> {
        let addresses: Vec<_> = points.iter().map(|it| it.address).collect();
        let is_sound = |&at: &u64| self.can_probe(at) && !self.reaches(at, &addresses);
        (points.iter().any(|it| it.is_release) && addresses.iter().all(is_sound)).then_some(points)
    }

    /// Whether one of `goals` may run after `from`. True if that cannot be told.
    fn reaches(&self, from: u64, goals: &[u64]) -> bool {
        let (mut seen, mut pending) = (HashSet::new(), vec![from]);
        while let Some(address) = pending.pop() {
            let Some(it) = self.instructions_from(address).next() else { continue };
            match successors(&it) {
                Some(next) if !next.iter().any(|it| goals.contains(it)) => {
                    pending.extend(next.into_iter().filter(|&it| seen.insert(it)));
                }
                _ => return true,
            }
        }
        false
    }
}
