//! The frames of one wait for a lock on the heap, kept until a reader asks for the lock's name.

use std::sync::{Arc, OnceLock};

use collector_common::{Address, Registers, SavedRegisters};

use super::{AddressSpace, Module, Stack, Walk, lines::FrameState};
use crate::arch::{FRAME_POINTER, SAVED, STACK_POINTER};

pub struct LockSample {
    /// Those that have debug information, innermost first.
    frames: Vec<(Arc<Module>, FrameState)>,
    base: Address,
    stack: Box<[u8]>,
    lock: Address,
    name: OnceLock<Option<String>>,
}

impl LockSample {
    /// `walk` is that of this stack. `saved` are the registers in its innermost frame, if known.
    pub fn take(
        space: &mut AddressSpace,
        walk: &Walk,
        (mut registers, saved): (Registers, Option<SavedRegisters>),
        bytes: &[u8],
        lock: Address,
    ) -> Option<Self> {
        let stack = Stack::copied(&registers, bytes);
        let (mut frames, mut saved) = (Vec::new(), saved.map_or([None; _], |it| it.map(Some)));
        for _ in 0..=walk.steps.len() {
            let ip = Address(registers.ip.0.wrapping_sub(1));
            let step = space.step_at(ip).and_then(|it| it.0);
            let Some((module, pc)) = space.locate(ip) else { break };
            let caller = step.and_then(|it| it.take(registers, stack));
            if !module.is_libc() && module.has_lines() {
                let known =
                    SAVED.into_iter().zip(saved).filter_map(|(it, value)| Some((it, value?)));
                let pointers = [(STACK_POINTER, registers.sp.0), (FRAME_POINTER, registers.bp.0)];
                let (registers, cfa) = (known.chain(pointers).collect(), caller.map(|it| it.sp.0));
                frames.push((Arc::clone(module), FrameState { pc, registers, cfa }));
            }
            let Some(caller) = caller else { break };
            let places = module.unwind().saved_registers(pc);
            for (at, value) in saved.iter_mut().enumerate() {
                *value = places.and_then(|it| match it[at] {
                    Some(offset) => Some(stack.word(caller.sp.0.wrapping_add_signed(offset))?.0),
                    None => *value,
                });
            }
            registers = caller;
        }
        let used =
            frames.last()?.1.cfa.map_or(bytes.len(), |it| it.wrapping_sub(stack.base.0) as usize);
        let (base, stack) = (stack.base, bytes.get(..used).unwrap_or(bytes).into());
        Some(Self { frames, base, stack, lock, name: OnceLock::new() })
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.stack.len() + size_of_val(self.frames.as_slice())
    }

    /// Slow, so never called by the thread that drains the ring.
    pub fn name(&self) -> Option<&str> {
        let find = || {
            let stack = Stack { base: self.base, bytes: &self.stack, live: None };
            let names = self.frames.iter().filter_map(|(module, frame)| {
                module.lines()?.name_of_lock(module.dwarf_file()?, frame, stack, self.lock)
            });
            names.max().map(|it| it.into_text())
        };
        self.name.get_or_init(find).as_deref()
    }
}
