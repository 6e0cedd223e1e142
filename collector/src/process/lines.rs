//! Source lines from DWARF.

mod split;
mod types;
mod units;
mod variables;

use std::sync::{Arc, Mutex};

use addr2line::{LookupContinuation as _, LookupResult};
use gimli::{Dwarf, EndianArcSlice, LittleEndian, LocationLists, SectionId};

use self::split::SplitUnits;
pub use self::units::{DwarfFile, UnitVisitor, visit_units};
pub use self::variables::FrameState;
use super::{MemoryBudget, debug_file::Surroundings, elf::Elf, symbols::demangle, wrappers};

type Reader = EndianArcSlice<LittleEndian>;

fn reader(bytes: Vec<u8>) -> Reader {
    Reader::new(Arc::from(bytes), LittleEndian)
}

/// The sections that one module's lines keep in memory.
struct Kept {
    budget: Arc<MemoryBudget>,
    bytes: usize,
}

impl Kept {
    fn add(&mut self, bytes: usize) {
        self.budget.keep(bytes);
        self.bytes += bytes;
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.budget.meter.free(self.bytes);
    }
}

/// Reads the sections of a file, and adds up their sizes.
#[derive(Default)]
struct Loader {
    bytes: usize,
}

impl Loader {
    /// With the file that `dwz` has made, if it refers to one.
    fn dwarf(&mut self, elf: &Elf, surroundings: &Surroundings) -> gimli::Result<Dwarf<Reader>> {
        let mut dwarf = Dwarf::load(|id| self.section(elf, id, Some(id.name())))?;
        if let Some(shared) = surroundings.shared_file(elf) {
            dwarf.load_sup(|id| self.section(&shared, id, Some(id.name())))?;
        }
        Ok(dwarf)
    }

    /// Leaves out the sections that no line needs.
    fn section(&mut self, elf: &Elf, id: SectionId, name: Option<&str>) -> gimli::Result<Reader> {
        const UNUSED: [SectionId; 6] = [
            SectionId::DebugLoc,
            SectionId::DebugLocLists,
            SectionId::DebugMacinfo,
            SectionId::DebugMacro,
            SectionId::DebugNames,
            SectionId::DebugTypes,
        ];
        self.any_section(elf, name.filter(|_| !UNUSED.contains(&id)))
    }

    /// A section that is there but cannot be read is an error: the rest could mislead without it.
    fn any_section(&mut self, elf: &Elf, name: Option<&str>) -> gimli::Result<Reader> {
        let bytes = match name.and_then(|name| elf.section(name)) {
            Some(section) => elf.contents(section).ok_or(gimli::Error::Io)?,
            None => Vec::new(),
        };
        self.bytes += bytes.len();
        Ok(reader(bytes))
    }
}

pub struct Lines {
    state: Mutex<State>,
    is_go: bool,
}

struct State {
    context: addr2line::Context<Reader>,
    split: SplitUnits,
    /// Read for the first lock that is named.
    locations: Option<LocationLists<Reader>>,
    kept: Kept,
}

/// A function at an address, which may have been inlined into the next.
pub struct Call {
    pub function: Option<String>,
    /// `file.c:123`
    pub line: Option<String>,
    /// It is a standard library's, or a wrapper.
    pub in_library: bool,
}

impl Lines {
    pub fn read(elf: &Elf, surroundings: &Surroundings) -> Option<Self> {
        let mut loader = Loader::default();
        let context = loader.dwarf(elf, surroundings).and_then(addr2line::Context::from_dwarf);
        // A section that could not be read has been counted already.
        if context.as_ref().is_err_and(|error| *error != gimli::Error::Io) {
            elf.budget.lose();
        }
        let mut kept = Kept { budget: Arc::clone(&elf.budget), bytes: 0 };
        kept.add(loader.bytes);
        let split = SplitUnits::new(elf, surroundings);
        Some(Self {
            state: Mutex::new(State { context: context.ok()?, split, locations: None, kept }),
            is_go: elf.is_go(),
        })
    }

    /// Innermost first.
    pub fn at(&self, address: u64) -> Vec<Call> {
        let mut calls = Vec::new();
        let Ok(mut state) = self.state.lock() else { return calls };
        let State { context, split, kept, .. } = &mut *state;
        let mut lookup = context.find_frames(address);
        let mut frames = loop {
            lookup = match lookup {
                LookupResult::Load { load, continuation } => {
                    continuation.resume(split.load(&load, kept))
                }
                LookupResult::Output(Ok(frames)) => break frames,
                LookupResult::Output(Err(_)) => return calls,
            };
        };
        while let Ok(Some(frame)) = frames.next() {
            let function = frame.function.and_then(|it| Some(demangle(&it.raw_name().ok()?)));
            let place = frame.location.and_then(|it| it.file.zip(it.line));
            let in_library = place.is_some_and(|(path, _)| wrappers::is_library_source(path))
                || function.as_ref().is_some_and(|it| wrappers::is_passed_over(it, self.is_go));
            // With no function, as when a `.dwo` is missing, the calls that were inlined here are
            // not known, and a header's line would pass for that of the function that holds them.
            let place = place.filter(|_| function.is_some() || !in_library);
            let line = place
                .map(|(path, line)| format!("{}:{line}", path.rsplit('/').next().unwrap_or(path)));
            calls.push(Call { function, line, in_library });
        }
        calls
    }
}
