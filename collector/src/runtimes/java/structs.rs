//! HotSpot's description of its own structures, `gHotSpotVMStructs`.

use hashbrown::HashMap;

use crate::runtimes::Memory;

const MOST_ENTRIES: usize = 4096;

/// Offsets, the addresses of static fields, and sizes.
pub struct Structs(HashMap<String, u64>);

impl Structs {
    /// `fields` and `types` are the addresses of the pointers to the two tables.
    pub fn read(memory: Memory<'_>, fields: u64, types: u64) -> Option<Self> {
        const LONGEST_NAME: usize = 64;
        let mut all = HashMap::new();
        let mut names = HashMap::new();
        let mut name =
            |at| names.entry(at).or_insert_with(|| memory.c_string(at, LONGEST_NAME)).clone();
        // Its type's name and its own, its type, whether it is static, its offset and its address.
        for [class, field, _, is_static, offset, address] in Self::table(memory, fields)? {
            let value = if is_static as u32 != 0 { address } else { offset };
            all.insert(format!("{}::{}", name(class)?, name(field)?), value);
        }
        for [class, _, _, _, size] in Self::table(memory, types)? {
            all.insert(name(class)?, size);
        }
        Some(Self(all))
    }

    #[cfg(test)]
    pub fn of(entries: &[(&str, u64)]) -> Self {
        Self(entries.iter().map(|&(name, value)| (name.to_owned(), value)).collect())
    }

    fn table<const WORDS: usize>(memory: Memory<'_>, pointer: u64) -> Option<Vec<[u64; WORDS]>> {
        let bytes = memory.up_to(memory.pointer(pointer, 0)?, 8 * WORDS * MOST_ENTRIES);
        let rows = bytes.chunks_exact(8 * WORDS).map(bytemuck::pod_read_unaligned::<[u64; WORDS]>);
        Some(rows.take_while(|row| row[0] != 0).collect())
    }

    /// `names` are what different versions call it, joined by `|`. A type's name gives its size.
    pub fn get(&self, names: &str) -> Option<u64> {
        names.split('|').find_map(|name| self.0.get(name)).copied()
    }
}

/// A JVM's memory, by the names of its fields.
#[derive(Clone, Copy)]
pub struct Vm<'a> {
    pub memory: Memory<'a>,
    pub structs: &'a Structs,
    pub version: u32,
}

impl Vm<'_> {
    /// For a static field, `base` is zero.
    pub fn get<T: bytemuck::Pod>(self, base: u64, field: &str) -> Option<T> {
        self.memory.get(base, self.structs.get(field)?)
    }

    pub fn pointer(self, base: u64, field: &str) -> Option<u64> {
        self.memory.pointer(base, self.structs.get(field)?)
    }

    /// `base` moved by the offset that a field of `holder` has.
    pub fn moved(self, base: u64, holder: u64, field: &str) -> Option<u64> {
        Some(base.wrapping_add(self.get::<u32>(holder, field)?.into()))
    }

    /// The text of a `Symbol`.
    pub fn symbol(self, at: u64) -> Option<String> {
        const LONGEST: u16 = 1024;
        let len = self.get::<u16>(at, "Symbol::_length").filter(|it| (1..=LONGEST).contains(it))?;
        let bytes =
            self.memory.bytes(at.wrapping_add(self.structs.get("Symbol::_body")?), len.into())?;
        String::from_utf8(bytes).ok().filter(|it| !it.contains(char::is_control))
    }

    /// A symbol in a class's constant pool.
    pub fn constant(self, pool: u64, index: u32) -> Option<String> {
        let entries = pool.wrapping_add(self.structs.get("ConstantPool")?);
        self.symbol(self.memory.pointer(entries, 8 * u64::from(index))?)
    }

    pub fn class_name(self, class: u64) -> Option<String> {
        Some(self.symbol(self.pointer(class, "Klass::_name")?)?.replace('/', "."))
    }

    pub fn stream(self, bytes: &[u8]) -> Stream<'_> {
        Stream { bytes: bytes.iter(), excluded: u32::from(self.version >= 20) }
    }
}

/// Numbers in HotSpot's UNSIGNED5 coding.
pub struct Stream<'a> {
    bytes: std::slice::Iter<'a, u8>,
    /// From JDK 20 no byte is zero, so each stands for one less.
    excluded: u32,
}

impl Stream<'_> {
    pub fn byte(&mut self) -> Option<u8> {
        self.bytes.next().copied()
    }

    pub fn unsigned(&mut self) -> Option<u32> {
        const FIRST_HIGH: u32 = 192;
        let mut sum = 0u32;
        for shift in [0, 6, 12, 18, 24] {
            let byte = u32::from(self.byte()?);
            sum = sum.wrapping_add(byte.checked_sub(self.excluded)? << shift);
            if byte < FIRST_HIGH {
                break;
            }
        }
        Some(sum)
    }

    pub fn signed(&mut self) -> Option<i32> {
        self.unsigned().map(|it| (it >> 1) as i32 ^ -((it & 1) as i32))
    }
}
