//! Finds a few structs and functions in the kernel's BTF.
//!
//! The libraries that show a struct's members first index all 100,000 types by name, which took a
//! third of the agent's start. aya's own reader does not show them.

use std::collections::HashMap;

const STRUCT: u32 = 4;
const UNION: u32 = 5;
const FUNCTION: u32 = 12;
/// typedef, volatile, const, restrict and a type tag.
const WRAPPERS: [u32; 5] = [8, 9, 10, 11, 18];

#[derive(Clone, Copy)]
pub struct TypeId(pub u32);

pub struct Btf<'a> {
    /// By id, from 1: a name, an info word, a size or a type, and then words that depend on its kind.
    types: Vec<&'a [[u8; 4]]>,
    strings: &'a [u8],
    structs: HashMap<&'a [u8], TypeId>,
}

fn word(words: &[[u8; 4]], at: usize) -> Option<u32> {
    words.get(at).copied().map(u32::from_ne_bytes)
}

fn kind(words: &[[u8; 4]]) -> Option<u32> {
    Some(word(words, 1)? >> 24 & 0x1f)
}

/// `None` for a kind that is newer than this code.
fn length(words: &[[u8; 4]]) -> Option<usize> {
    let items = (word(words, 1)? & 0xffff) as usize;
    let more = match kind(words)? {
        1 | 14 | 17 => 1,
        3 => 3,
        STRUCT | UNION | 15 | 19 => 3 * items,
        6 | 13 => 2 * items,
        0..=18 => 0,
        _ => return None,
    };
    Some(3 + more)
}

impl<'a> Btf<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = |at| word(bytes.as_chunks().0, at).map(|it| it as usize);
        let section = |at| bytes.get(header(1)? + header(at)?..)?.get(..header(at + 1)?);
        let mut btf = Self { types: Vec::new(), strings: section(4)?, structs: HashMap::new() };
        let mut rest = section(2)?.as_chunks().0;
        while let Some(words) = length(rest).and_then(|len| rest.split_off(..len)) {
            btf.types.push(words);
            if kind(words) == Some(STRUCT) {
                let name = btf.name(words)?;
                btf.structs.entry(name).or_insert(TypeId(btf.types.len() as u32));
            }
        }
        Some(btf)
    }

    /// Of a type or a member.
    fn name(&self, words: &[[u8; 4]]) -> Option<&'a [u8]> {
        self.strings.get(word(words, 0)? as usize..)?.split(|&byte| byte == 0).next()
    }

    pub fn structure(&self, name: &str) -> Option<TypeId> {
        self.structs.get(name.as_bytes()).copied()
    }

    pub fn function(&self, name: &str) -> Option<TypeId> {
        let is = |words: &&[[u8; 4]]| {
            kind(words) == Some(FUNCTION) && self.name(words) == Some(name.as_bytes())
        };
        self.types.iter().position(is).map(|at| TypeId(at as u32 + 1))
    }

    /// Its offset in bytes, and its type. Looks inside anonymous structs and unions too.
    pub fn member(&self, outer: TypeId, name: &str) -> Option<(u32, TypeId)> {
        let words = *self.types.get((outer.0 as usize).checked_sub(1)?)?;
        match kind(words)? {
            STRUCT | UNION => words[3..].chunks_exact(3).find_map(|member| {
                // The top byte may hold a bit field's width.
                let (inner, offset) =
                    (TypeId(word(member, 1)?), (word(member, 2)? & 0xff_ffff) / 8);
                match self.name(member)? {
                    b"" => self.member(inner, name).map(|(within, inner)| (offset + within, inner)),
                    found => (found == name.as_bytes()).then_some((offset, inner)),
                }
            }),
            kind if WRAPPERS.contains(&kind) => self.member(TypeId(word(words, 2)?), name),
            _ => None,
        }
    }
}
