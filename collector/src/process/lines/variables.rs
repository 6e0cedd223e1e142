//! Finds the variable of a frame that leads to a lock, by the debug information.

use collector_common::Address;
use gimli::{
    AttributeValue, DebuggingInformationEntry, EvaluationResult, Expression, Location,
    LocationLists, Register, SectionId, UnitRef, Value, ValueType,
};

use super::{
    Lines, Loader, Reader, State,
    types::{LockName, Place, Types},
};
use crate::process::{Stack, elf::Elf};

/// Each is evaluated, and its type searched.
const MOST_VARIABLES: usize = 512;

type Entry = DebuggingInformationEntry<Reader>;

pub struct FrameState {
    /// In the module.
    pub pc: u64,
    pub registers: Vec<(Register, u64)>,
    /// The caller's stack pointer.
    pub cfa: Option<u64>,
}

struct Scope<'a> {
    unit: UnitRef<'a, Reader>,
    lists: &'a LocationLists<Reader>,
    frame: &'a FrameState,
    stack: Stack<'a>,
}

impl Lines {
    /// `elf` is the file that they were read from.
    pub fn name_of_lock(
        &self,
        elf: &Elf,
        frame: &FrameState,
        stack: Stack<'_>,
        lock: Address,
    ) -> Option<LockName> {
        let State { context, locations, kept, .. } = &mut *self.state.lock().ok()?;
        if locations.is_none() {
            let mut loader = Loader::default();
            let mut read = |id: SectionId| loader.any_section(elf, Some(id.name())).ok();
            let (old, new) = (read(SectionId::DebugLoc)?, read(SectionId::DebugLocLists)?);
            *locations = Some(LocationLists::new(old.into(), new.into()));
            kept.add(loader.bytes);
        }
        let unit = context.find_dwarf_and_unit(frame.pc).skip_all_loads()?;
        let variables =
            Scope { unit, lists: locations.as_ref()?, frame, stack }.variables().ok()?;
        let types = Types::new(unit, stack, lock);
        variables.iter().filter_map(|(entry, place)| types.search(entry, *place)).max()
    }
}

impl Scope<'_> {
    fn holds_pc(&self, entry: &Entry) -> gimli::Result<bool> {
        let mut ranges = self.unit.die_ranges(entry)?;
        while let Some(range) = ranges.next()? {
            if (range.begin..range.end).contains(&self.frame.pc) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Those of the function, its blocks and its inlined calls that have a value at this point.
    fn variables(&self) -> gimli::Result<Vec<(Entry, Place)>> {
        let (mut found, mut entries) = (Vec::new(), self.unit.entries());
        // The depth of the innermost scope that holds the pc, and the function's frame base.
        let (mut depth, mut base) = (None, None);
        while let Some(entry) = entries.next_dfs()?.filter(|_| found.len() < MOST_VARIABLES) {
            let Some((function, scope)) = &mut depth else {
                if entry.tag() == gimli::DW_TAG_subprogram && self.holds_pc(entry)? {
                    depth = Some((entry.depth(), entry.depth()));
                    base = self.place(entry, gimli::DW_AT_frame_base, None).map(Place::number);
                }
                continue;
            };
            if entry.depth() <= *function {
                break;
            }
            *scope = (*scope).min(entry.depth() - 1);
            match entry.tag() {
                _ if entry.depth() > *scope + 1 => {}
                gimli::DW_TAG_lexical_block | gimli::DW_TAG_inlined_subroutine
                    if self.holds_pc(entry)? =>
                {
                    *scope = entry.depth();
                }
                gimli::DW_TAG_variable | gimli::DW_TAG_formal_parameter => {
                    let place = self.place(entry, gimli::DW_AT_location, base);
                    found.extend(place.map(|place| (entry.clone(), place)));
                }
                _ => {}
            }
        }
        Ok(found)
    }

    fn expression(&self, value: AttributeValue<Reader>) -> Option<Expression<Reader>> {
        let unit = self.unit;
        let offset = match value {
            AttributeValue::LocationListsRef(offset) => offset,
            AttributeValue::DebugLocListsIndex(index) => {
                self.lists.get_offset(unit.encoding(), unit.loclists_base, index).ok()?
            }
            _ => return value.exprloc_value(),
        };
        let addresses = &unit.dwarf.debug_addr;
        let mut list = self
            .lists
            .locations(offset, unit.encoding(), unit.low_pc, addresses, unit.addr_base)
            .ok()?;
        let mut entries = std::iter::from_fn(|| list.next().ok()?);
        entries.find(|it| (it.range.begin..it.range.end).contains(&self.frame.pc)).map(|it| it.data)
    }

    fn place(&self, entry: &Entry, name: gimli::DwAt, base: Option<u64>) -> Option<Place> {
        const MOST_STEPS: u32 = 64;
        let read = |wanted| self.frame.registers.iter().find(|it| it.0 == wanted).map(|it| it.1);
        let mut evaluation =
            self.expression(entry.attr_value(name)?)?.evaluation(self.unit.encoding());
        evaluation.set_max_iterations(MOST_STEPS);
        let mut state = evaluation.evaluate();
        loop {
            state = match state.ok()? {
                EvaluationResult::Complete => break,
                EvaluationResult::RequiresFrameBase => evaluation.resume_with_frame_base(base?),
                EvaluationResult::RequiresCallFrameCfa => {
                    evaluation.resume_with_call_frame_cfa(self.frame.cfa?)
                }
                EvaluationResult::RequiresRegister { register, .. } => {
                    evaluation.resume_with_register(Value::Generic(read(register)?))
                }
                EvaluationResult::RequiresMemory { address, size: 8, .. } => {
                    let word = self.stack.word(address)?.0;
                    evaluation.resume_with_memory(Value::from_u64(ValueType::Generic, word).ok()?)
                }
                _ => return None,
            };
        }
        // Of a value in pieces, the first is enough for a smart pointer.
        Some(match evaluation.result().first()?.location {
            Location::Address { address } => Place::Memory(address),
            Location::Register { register } => Place::Value(read(register)?),
            Location::Value { value } => Place::Value(value.to_u64(u64::MAX).ok()?),
            _ => return None,
        })
    }
}
