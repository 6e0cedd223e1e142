//! Source lines from DWARF.

use std::sync::{Arc, Mutex};

use gimli::{Dwarf, EndianArcSlice, LittleEndian, SectionId};

use super::{elf::Elf, symbols::demangle, wrappers};

pub struct Lines {
    context: Mutex<addr2line::Context<EndianArcSlice<LittleEndian>>>,
    pub bytes: usize,
}

/// A function at an address, which may have been inlined into the next.
pub struct Call {
    pub function: Option<String>,
    /// `file.c:123`
    pub line: Option<String>,
    /// Its source is a standard library's.
    pub in_library: bool,
}

impl Lines {
    /// `shared` is the file that `dwz` moved a part of it to.
    pub fn read(elf: &Elf, shared: Option<&Elf>) -> Option<Self> {
        elf.section(".debug_info")?;
        let mut bytes = 0;
        let mut load = |elf: &Elf, section: SectionId| {
            let needed = !matches!(section, SectionId::DebugLoc | SectionId::DebugLocLists);
            let data =
                needed.then(|| elf.read_section(section.name())).flatten().unwrap_or_default();
            bytes += data.len();
            Ok::<_, gimli::Error>(EndianArcSlice::new(Arc::from(data), LittleEndian))
        };
        let mut dwarf = Dwarf::load(|section| load(elf, section)).ok()?;
        if let Some(shared) = shared {
            dwarf.load_sup(|section| load(shared, section)).ok()?;
        }
        let context = addr2line::Context::from_dwarf(dwarf).ok()?;
        Some(Self { context: Mutex::new(context), bytes })
    }

    /// Innermost first.
    pub fn at(&self, address: u64) -> Vec<Call> {
        let mut calls = Vec::new();
        let Ok(context) = self.context.lock() else { return calls };
        let Ok(mut frames) = context.find_frames(address).skip_all_loads() else { return calls };
        while let Ok(Some(frame)) = frames.next() {
            let place = frame.location.and_then(|it| it.file.zip(it.line));
            calls.push(Call {
                function: frame.function.and_then(|it| Some(demangle(&it.raw_name().ok()?))),
                line: place.map(|(path, line)| {
                    format!("{}:{line}", path.rsplit('/').next().unwrap_or(path))
                }),
                in_library: place.is_some_and(|(path, _)| wrappers::is_library_source(path)),
            });
        }
        calls
    }
}
