//! Reads strings, bytes, tuples and the attributes of instances.

use super::layout::Layout;
use crate::runtimes::Memory;

const TYPE: u64 = 8;
const SIZE: u64 = 16;
const LONGEST_STRING: usize = 512;
const MOST_ITEMS: usize = 512;
/// The start of a code object, which has its identity.
const CODE_WORDS: usize = 17;

/// Bits of a type's flags, which say what it derives from.
const IS_TUPLE: u64 = 1 << 26;
const IS_BYTES: u64 = 1 << 27;
const IS_STRING: u64 = 1 << 28;
const IS_DICT: u64 = 1 << 29;

#[derive(Clone, Copy)]
pub struct Objects<'a> {
    pub memory: Memory<'a>,
    pub layout: &'a Layout,
}

impl Objects<'_> {
    pub fn type_of(self, object: u64) -> Option<u64> {
        self.memory.pointer(object, TYPE)
    }

    /// As the probes compute it. See [`RuntimeFrame::identity`](collector_common::RuntimeFrame).
    pub fn code_identity(self, code: u64) -> Option<u64> {
        let offsets = self.layout.identity_fields().map(|it| usize::from(it) / size_of::<u64>());
        let words = self.memory.get::<[u64; CODE_WORDS]>(code, 0)?;
        offsets.into_iter().try_fold(0, |sum, it| Some(sum ^ words.get(it)?))
    }

    fn flags(self, object: u64) -> Option<u64> {
        const FLAGS: u64 = 168;
        self.memory.get(self.type_of(object)?, FLAGS)
    }

    /// `None` unless it is of that kind.
    fn size(self, object: u64, kind: u64) -> Option<usize> {
        (self.flags(object)? & kind != 0).then(|| self.memory.get(object, SIZE))?
    }

    pub fn string(self, object: u64) -> Option<String> {
        const STATE: u64 = 32;
        const COMPACT: u8 = 1 << 5;
        const ASCII: u8 = 1 << 6;
        let len = self.size(object, IS_STRING).filter(|&it| it <= LONGEST_STRING)?;
        let state = self.memory.get::<u8>(object, STATE).filter(|it| it & COMPACT != 0)?;
        let width = Some(usize::from(state >> 2 & 7)).filter(|it| matches!(it, 1 | 2 | 4))?;
        let start = self.layout.characters[usize::from(state & ASCII == 0)];
        let bytes = self.memory.bytes(object.wrapping_add(start), len * width)?;
        let number = |unit: &[u8]| unit.iter().rev().fold(0, |sum, &it| sum << 8 | u32::from(it));
        let character = |unit| char::from_u32(number(unit)).unwrap_or(char::REPLACEMENT_CHARACTER);
        Some(bytes.chunks(width).map(character).collect())
    }

    /// Where the contents of a `bytes` begin.
    pub const BYTES: u64 = 32;

    pub fn bytes(self, object: u64) -> Option<Vec<u8>> {
        self.memory.bytes(object.wrapping_add(Self::BYTES), self.size(object, IS_BYTES)?)
    }

    pub fn strings(self, tuple: u64) -> impl Iterator<Item = String> {
        const ITEMS: u64 = 24;
        let len = self.size(tuple, IS_TUPLE).unwrap_or(0).min(MOST_ITEMS) as u64;
        (0..len).filter_map(move |at| self.string(self.memory.pointer(tuple, ITEMS + 8 * at)?))
    }

    /// One that was set on an instance of a class with no `__slots__`.
    pub fn attribute(self, object: u64, name: &str) -> Option<u64> {
        const DICT_OFFSET: u64 = 288;
        const INLINE_VALUES: u64 = 1 << 2;
        let (memory, class) = (self.memory, self.type_of(object)?);
        let before = |offset: u64| memory.pointer(object, offset.wrapping_neg());
        let shared =
            |values| self.find(memory.pointer(class, self.layout.shared_keys)?, Some(values), name);
        match (self.layout.minor, before(24)) {
            (..=10, _) => self.item(memory.pointer(object, memory.get(class, DICT_OFFSET)?)?, name),
            (11, None) => shared(before(32)?),
            (12, Some(values)) if values & 1 != 0 => shared(values.wrapping_add(1)),
            (13, None) if self.flags(object)? & INLINE_VALUES != 0 => {
                shared(object.wrapping_add(16))
            }
            (_, dict) => self.item(dict?, name),
        }
    }

    fn item(self, dict: u64, name: &str) -> Option<u64> {
        const KEYS: u64 = 32;
        const VALUES: u64 = 40;
        self.size(dict, IS_DICT)?;
        self.find(self.memory.pointer(dict, KEYS)?, self.memory.pointer(dict, VALUES), name)
    }

    /// `values` are those of a dict whose keys are shared.
    fn find(self, keys: u64, values: Option<u64>, name: &str) -> Option<u64> {
        let memory = self.memory;
        // Where the entries begin, their number, and the words of each, whose last two are the key and the value.
        let (entries, count, words) = if self.layout.minor <= 10 {
            let size = memory.get::<u64>(keys, 8).filter(|&it| it <= 0x8000)?;
            (40 + size * if size <= 0xff { 1 } else { 2 }, memory.get::<u64>(keys, 32)?, 3)
        } else {
            let [_, index_bits, kind] = memory.get::<[u8; 3]>(keys, 8).filter(|it| it[1] < 32)?;
            (32 + (1 << index_bits), memory.get(keys, 24)?, if kind == 0 { 3 } else { 2 })
        };
        let key_of = |at: u64| entries + 8 * (at * words + words - 2);
        let has_name = |&at: &u64| {
            memory
                .pointer(keys, key_of(at))
                .and_then(|it| self.string(it))
                .is_some_and(|it| it == name)
        };
        let at = (0..count.min(MOST_ITEMS as u64)).find(has_name)?;
        let header = if self.layout.minor >= 13 { 8 } else { 0 };
        values.map_or_else(
            || memory.pointer(keys, key_of(at) + 8),
            |it| memory.pointer(it, header + 8 * at),
        )
    }
}
