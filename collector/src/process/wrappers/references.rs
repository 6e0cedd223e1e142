//! The functions of its own module that a function calls, jumps to or takes the address of.

use hashbrown::HashMap;
use object::{
    LittleEndian as LE,
    elf::{Rela64, Sym64},
    read::elf::Sym as _,
};

use crate::{
    arch::{Function, code::Operand},
    process::{Module, elf::Elf},
};

pub struct Reference {
    /// The start of a function.
    pub to: u64,
    /// By a jump, which leaves no frame behind.
    pub is_tail_call: bool,
}

pub struct References<'a> {
    module: &'a Module,
    elf: &'a Elf,
    /// The slots of the GOT that name a symbol of the module's own, each with that symbol's address.
    slots: HashMap<u64, u64>,
}

fn own_slots(elf: &Elf) -> Option<HashMap<u64, u64>> {
    let symbols = elf.read_section(".dynsym")?;
    let symbols = object::slice_from_all_bytes::<Sym64<LE>>(&symbols).ok()?;
    let mut slots = HashMap::new();
    for table in [".rela.plt", ".rela.dyn"].iter().filter_map(|name| elf.read_section(name)) {
        for entry in object::slice_from_all_bytes::<Rela64<LE>>(&table).ok()? {
            let symbol = symbols.get(entry.r_sym(LE, false) as usize);
            if let Some(symbol) = symbol.filter(|it| !it.is_undefined(LE)) {
                slots.insert(entry.r_offset.get(LE), symbol.st_value(LE));
            }
        }
    }
    Some(slots)
}

impl<'a> References<'a> {
    pub fn new(module: &'a Module, elf: &'a Elf) -> Self {
        // A program calls its own functions directly.
        let slots = elf.interpreter.is_none().then(|| own_slots(elf)).flatten();
        Self { module, elf, slots: slots.unwrap_or_default() }
    }

    /// Those of the function at `start`, and the size of its code.
    pub fn of(&self, start: u64) -> Option<(Vec<Reference>, usize)> {
        let function = self.module.function(start)?;
        let reference = |operand: Operand| {
            let target = self.target(operand)?;
            let is_within = target.wrapping_sub(function.start) < function.code.len() as u64;
            let (to, _) = (!is_within).then(|| self.module.function_bounds(target))??;
            let is_tail_call = operand.is_jump;
            // A jump may enter the cold part of a function anywhere.
            (is_tail_call || to == target).then_some(Reference { to, is_tail_call })
        };
        let found = function.operands().filter_map(reference).collect();
        Some((found, function.code.len()))
    }

    /// Follows it through the PLT and the GOT.
    fn target(&self, Operand { address, is_memory, .. }: Operand) -> Option<u64> {
        const STUB_SIZE: u64 = 16;
        if is_memory {
            return Some(self.slots.get(&address).copied().unwrap_or(address));
        }
        if !self.elf.is_in_plt(address) {
            return Some(address);
        }
        let stub = (!self.slots.is_empty()).then(|| self.elf.read_at(address, STUB_SIZE))??;
        let slot = Function::new(address, stub).operands().find(|it| it.is_memory)?;
        self.slots.get(&slot.address).copied()
    }
}
