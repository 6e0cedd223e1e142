//! Go's own table of functions and lines, `.gopclntab`, which a stripped program keeps. These are
//! the formats of Go 1.18 and of Go 1.20 on.

use super::{elf::Elf, lines::Call, wrappers};
use crate::text;

const MAGIC_1_18: u32 = 0xffff_fff0;
const MAGIC_1_20: u32 = 0xffff_fff1;
const SECTIONS: [&str; 3] = [".gopclntab", ".data.rel.ro.gopclntab", ".data.rel.ro"];
/// A name is looked for no further than this.
const LONGEST_NAME: usize = 1024;
const DEEPEST_INLINING: usize = 64;

/// The words of the table's header, after its first.
mod header {
    pub const FUNCTION_COUNT: usize = 1;
    pub const NAMES: usize = 4;
    pub const UNITS: usize = 5;
    pub const FILES: usize = 6;
    pub const PC_VALUES: usize = 7;
    pub const FUNCTIONS: usize = 8;
}

/// The offsets in a function's record.
mod record {
    pub const NAME: usize = 4;
    pub const FILE_TABLE: usize = 20;
    pub const LINE_TABLE: usize = 24;
    pub const PC_DATA_COUNT: usize = 28;
    pub const UNIT: usize = 32;
    /// In its two arrays that follow.
    pub const INLINE_INDEX: usize = 2;
    pub const INLINE_TREE: usize = 3;
}

pub struct GoTable {
    table: Vec<u8>,
    /// The address that functions are counted from.
    text: u64,
    /// The functions' data, `go:func.*`, which has the inlined calls. Empty if it was not found.
    function_data: Vec<u8>,
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_le_bytes)
}

fn word_at(bytes: &[u8], index: usize) -> Option<u64> {
    bytes.as_chunks().0.get(index).copied().map(u64::from_le_bytes)
}

/// The magic number, two zeros, and the sizes of an instruction's unit and of a pointer.
fn is_header(bytes: &[u8]) -> bool {
    matches!(u32_at(bytes, 0), Some(MAGIC_1_18 | MAGIC_1_20))
        && matches!(bytes.get(4..8), Some([0, 0, 1 | 4, 8]))
}

fn varint(bytes: &mut std::slice::Iter<'_, u8>) -> Option<u32> {
    let mut value = 0;
    for shift in (0..u32::BITS).step_by(7) {
        let byte = *bytes.next()?;
        value |= u32::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

impl GoTable {
    /// With its address.
    fn find(elf: &Elf) -> Option<(Vec<u8>, u64)> {
        let section = SECTIONS.iter().find_map(|name| elf.section(name))?;
        let mut bytes = elf.contents(section)?;
        let at = (0..bytes.len()).step_by(8).find(|&at| is_header(&bytes[at..]))?;
        Some((bytes.split_off(at), section.address.wrapping_add(at as u64)))
    }

    pub(super) fn is_in(elf: &Elf) -> bool {
        let is_found = elf.is_go() && Self::find(elf).is_some();
        elf.budget.release();
        is_found
    }

    pub(super) fn read(elf: &Elf) -> Option<Self> {
        /// In words of the runtime's `moduledata`.
        const TEXT: usize = 22;
        const MOST_FUNCTION_DATA: u64 = 64 << 20;
        let (table, address) = Self::find(elf)?;
        // It begins with the addresses of the table and of its names.
        let start = [address, address.wrapping_add(word_at(&table, header::NAMES)?)];
        let module = [".go.module", ".noptrdata"].iter().find_map(|name| {
            let mut data = elf.read_section(name)?;
            let is_start =
                |&at: &usize| [at, at + 1].map(|it| word_at(&data, it)) == start.map(Some);
            let at = (0..data.len() / 8).find(is_start)?;
            Some(data.split_off(8 * at))
        })?;
        let is_old = u32_at(&table, 0) == Some(MAGIC_1_18);
        let data = word_at(&module, if is_old { 38 } else { 40 })?;
        let ends = elf.segments.iter().map(|it| it.address.saturating_add(it.file_size));
        let len = ends.filter(|&end| end > data).min().map_or(0, |end| end - data);
        let len = Some(len.min(MOST_FUNCTION_DATA)).filter(|&len| elf.budget.take(len));
        let function_data = len.and_then(|len| elf.read_at(data, len)).unwrap_or_default();
        Some(Self::new(table, word_at(&module, TEXT)?, function_data))
    }

    pub fn new(table: Vec<u8>, text: u64, function_data: Vec<u8>) -> Self {
        Self { table, text, function_data }
    }

    pub(super) fn bytes(&self) -> usize {
        self.table.len() + self.function_data.len()
    }

    fn part(&self, field: usize) -> &[u8] {
        word_at(&self.table, field).and_then(|at| self.table.get(at as usize..)).unwrap_or_default()
    }

    fn text_in(&self, field: usize, at: u32) -> Option<&[u8]> {
        let rest = self.part(field).get(at as usize..)?;
        Some(&rest[..rest.iter().take(LONGEST_NAME).position(|&byte| byte == 0)?])
    }

    /// Each function's start and the offset of its record, and then the end of the last.
    fn index(&self) -> &[[u8; 8]] {
        let count = word_at(&self.table, header::FUNCTION_COUNT).unwrap_or(0) as usize;
        self.part(header::FUNCTIONS)
            .as_chunks()
            .0
            .get(..=count.min(u32::MAX as usize))
            .unwrap_or_default()
    }

    /// With its start and its size.
    fn function(&self, number: usize) -> Option<(&[u8], u32, u32)> {
        let [own, next] = self.index().get(number..)?.first_chunk()?;
        let (start, record) = (u32_at(own, 0)?, u32_at(own, 4)? as usize);
        let size = u32_at(next, 0)?.checked_sub(start)?;
        let record = self.part(header::FUNCTIONS).get(record..)?;
        (u32_at(record, 0)? == start).then_some((record, start, size))
    }

    /// Names, addresses and sizes.
    pub fn functions(&self) -> impl Iterator<Item = (&[u8], u64, u32)> {
        // Names that overlap could otherwise take a thousand times the table's size.
        let mut room = 2 * self.table.len();
        (0..self.index().len()).map_while(move |number| {
            let (record, start, size) = self.function(number)?;
            let name = self.text_in(header::NAMES, u32_at(record, record::NAME)?)?;
            room = room.checked_sub(name.len())?;
            Some((name, self.text.wrapping_add(start.into()), size))
        })
    }

    /// A table's value at `pc`, which counts from the function's start.
    fn value(&self, table: u32, pc: u32) -> Option<i32> {
        let mut bytes =
            self.part(header::PC_VALUES).get(table as usize..).filter(|_| table != 0)?.iter();
        const UNIT: usize = 6;
        let (mut value, mut end) = (-1i32, 0u32);
        let pc = pc.checked_div((*self.table.get(UNIT)?).into())?;
        while end <= pc {
            let change = varint(&mut bytes).filter(|&it| it != 0 || end == 0)?;
            value = value.wrapping_add((change >> 1) as i32 ^ -((change & 1) as i32));
            end = end.checked_add(varint(&mut bytes).filter(|&it| it != 0)?)?;
        }
        Some(value)
    }

    fn line(&self, record: &[u8], pc: u32) -> Option<String> {
        let [file, line] =
            [record::FILE_TABLE, record::LINE_TABLE].map(|it| self.value(u32_at(record, it)?, pc));
        let file = u32_at(record, record::UNIT)? as usize + usize::try_from(file?).ok()?;
        let path = self.text_in(header::FILES, u32_at(self.part(header::UNITS), 4 * file)?)?;
        Some(format!("{}:{}", text::from_bytes(path.rsplit(|&it| it == b'/').next()?), line?))
    }

    /// The functions at `address`, innermost first.
    pub fn calls_at(&self, address: u64) -> Vec<Call> {
        let mut calls = Vec::new();
        // If its inlined calls cannot be read, a line could be any of theirs.
        self.add_calls(address, &mut calls).map_or_else(Vec::new, |()| calls)
    }

    fn add_calls(&self, address: u64, calls: &mut Vec<Call>) -> Option<()> {
        let offset = u32::try_from(address.checked_sub(self.text)?).ok()?;
        let after = self.index().partition_point(|it| u32_at(it, 0) <= Some(offset));
        let (record, start, _) = self.function(after.checked_sub(1)?)?;
        // The sizes of a record and of an inlined call, and where the call has its name and its caller.
        let is_old = u32_at(&self.table, 0) == Some(MAGIC_1_18);
        let (arrays, size, name, caller) = if is_old { (40, 20, 12, 16) } else { (44, 16, 4, 8) };
        let count = u32_at(record, record::PC_DATA_COUNT)? as usize;
        let indexes = u32_at(record, arrays + 4 * record::INLINE_INDEX)
            .filter(|_| count > record::INLINE_INDEX);
        let mut pc = offset.checked_sub(start)?;
        for _ in 0..DEEPEST_INLINING {
            let index = indexes.and_then(|it| usize::try_from(self.value(it, pc)?).ok());
            let inlined = match index {
                Some(index) => {
                    let tree = u32_at(record, arrays + 4 * (count + record::INLINE_TREE))?;
                    Some(self.function_data.get(tree as usize + index * size..)?)
                }
                None => None,
            };
            let at = inlined.map_or(u32_at(record, record::NAME), |it| u32_at(it, name))?;
            let function = text::from_bytes(self.text_in(header::NAMES, at)?);
            let in_library = wrappers::is_passed_over(&function, true);
            calls.push(Call { function: Some(function), line: self.line(record, pc), in_library });
            let Some(inlined) = inlined else { return Some(()) };
            pc = u32_at(inlined, caller)?;
        }
        None
    }
}
