//! Checks the probes' call chains against the verifier's limits, which otherwise only a guest with
//! the oldest kernel of each architecture would show.

use std::collections::HashMap;

use anyhow::{Context as _, Result, ensure};
use object::{
    File, Object as _, ObjectSection as _, ObjectSymbol as _, RelocationTarget, SectionIndex,
    Symbol, SymbolKind,
};

const MAX_BYTES: u32 = 512;
const MAX_FRAMES: usize = 8;
/// Linux 6.1 rounds each frame up to this, even an empty one.
const FRAME_ALIGN: u32 = 32;
const INSTRUCTION: usize = 8;

/// A function's section, and its offset there.
type Entry = (SectionIndex, u64);

struct Function<'a> {
    name: &'a str,
    frame_bytes: u32,
    callees: Vec<Entry>,
}

impl<'a> Function<'a> {
    fn read(file: &File<'a>, symbol: &Symbol<'a, '_>, index: SectionIndex) -> Result<Self> {
        const LOAD: u8 = 1;
        const STORES: [u8; 2] = [2, 3];
        const ADD: u8 = 0x07;
        const CALL: u8 = 0x85;
        const MOVE: u8 = 0xbf;
        const FRAME_POINTER: u8 = 10;
        const LOCAL_CALL: u8 = 1;
        let section = file.section_by_index(index)?;
        let relocations: HashMap<_, _> = section.relocations().collect();
        let code = section.data_range(symbol.address(), symbol.size())?.context("no code")?;
        let (mut lowest, mut callees, mut is_on_stack) = (0, Vec::new(), [false; 16]);
        for (at, bytes) in (symbol.address()..).step_by(INSTRUCTION).zip(code.as_chunks().0) {
            let &[opcode, registers, low, high, ref number @ ..]: &[u8; INSTRUCTION] = bytes;
            let (source, destination) = (registers >> 4, registers & 0xf);
            let (offset, number) = (i16::from_le_bytes([low, high]), i32::from_le_bytes(*number));
            let was_on_stack = std::mem::take(&mut is_on_stack[usize::from(destination)]);
            match (opcode, opcode & 7) {
                (MOVE, _) => is_on_stack[usize::from(destination)] = source == FRAME_POINTER,
                (ADD, _) if was_on_stack => lowest = lowest.min(number),
                (_, LOAD) if source == FRAME_POINTER => lowest = lowest.min(offset.into()),
                (_, class) if STORES.contains(&class) && destination == FRAME_POINTER => {
                    lowest = lowest.min(offset.into());
                }
                (CALL, _) if source == LOCAL_CALL => {
                    let (section, base) = match relocations.get(&at).map(|it| it.target()) {
                        Some(RelocationTarget::Symbol(target)) => {
                            let target = file.symbol_by_index(target)?;
                            (target.section_index().context("no callee")?, target.address())
                        }
                        _ => (index, at),
                    };
                    let distance = i64::from(number + 1) * INSTRUCTION as i64;
                    callees.push((section, base.wrapping_add_signed(distance)));
                }
                _ => {}
            }
        }
        let frame_bytes = lowest.unsigned_abs().max(1).next_multiple_of(FRAME_ALIGN);
        Ok(Self { name: symbol.name()?, frame_bytes, callees })
    }
}

pub fn check(object: &[u8]) -> Result<()> {
    let file = File::parse(object)?;
    let mut functions = HashMap::new();
    for symbol in file.symbols().filter(|it| it.kind() == SymbolKind::Text && it.size() != 0) {
        let section = symbol.section_index().context("a function is in no section")?;
        functions.insert((section, symbol.address()), Function::read(&file, &symbol, section)?);
    }
    let mut chains = Vec::from_iter(functions.values().map(|it| vec![it]));
    while let Some(chain) = chains.pop() {
        let bytes: u32 = chain.iter().map(|it| it.frame_bytes).sum();
        ensure!(
            bytes <= MAX_BYTES && chain.len() <= MAX_FRAMES,
            "Linux 6.1 allows {MAX_FRAMES} frames and {MAX_BYTES} bytes of stack, \
             but this chain has {} and {bytes}: {}",
            chain.len(),
            Vec::from_iter(chain.iter().map(|it| format!("{} ({})", it.name, it.frame_bytes)))
                .join(", ")
        );
        for callee in &chain[chain.len() - 1].callees {
            let callee = functions.get(callee).context("a call leads to no function")?;
            chains.push([&chain[..], &[callee]].concat());
        }
    }
    Ok(())
}
