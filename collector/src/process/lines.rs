//! Source lines from DWARF.

use std::sync::{Arc, Mutex};

use gimli::{Dwarf, EndianArcSlice, LittleEndian, SectionId};

use super::{elf::Elf, wrappers};

pub struct Lines {
    context: Mutex<addr2line::Context<EndianArcSlice<LittleEndian>>>,
    pub bytes: usize,
}

impl Lines {
    pub fn read(elf: &Elf) -> Option<Self> {
        elf.section(".debug_info")?;
        let mut bytes = 0;
        let dwarf = Dwarf::load(|section| {
            let needed = !matches!(section, SectionId::DebugLoc | SectionId::DebugLocLists);
            let data =
                needed.then(|| elf.read_section(section.name())).flatten().unwrap_or_default();
            bytes += data.len();
            Ok::<_, gimli::Error>(EndianArcSlice::new(Arc::from(data), LittleEndian))
        });
        let context = addr2line::Context::from_dwarf(dwarf.ok()?).ok()?;
        Some(Self { context: Mutex::new(context), bytes })
    }

    /// `file.c:123`. Library code that was inlined there is passed over for the user's own line.
    pub fn at(&self, address: u64) -> Option<String> {
        let context = self.context.lock().ok()?;
        let mut frames = context.find_frames(address).skip_all_loads().ok()?;
        let mut places = Vec::new();
        while let Ok(Some(frame)) = frames.next() {
            places.extend(frame.location.and_then(|it| Some((it.file?, it.line?))));
        }
        let own = places.iter().find(|(path, _)| !wrappers::is_library_source(path));
        let (path, line) = own.or(places.last())?;
        Some(format!("{}:{line}", path.rsplit('/').next()?))
    }
}
