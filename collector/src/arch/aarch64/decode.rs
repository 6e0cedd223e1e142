//! A64's instructions, by their encoding groups in the Arm Architecture Reference Manual, C4.1.
//!
//! No pure Rust decoder tells which registers an instruction writes. An instruction that is not
//! listed here is taken to write all that its fields could name, and is never probed.

use std::ops::Range;

use crate::arch::code::{Flow, Handling, Instruction, KnownRegisters, Operand, RegisterSet};

const SIZE: u64 = 4;
const FRAME_POINTER: u32 = 29;
const LINK: u32 = 30;
/// The same number is the zero register in most places.
pub const SP: u32 = 31;

#[derive(Clone, Copy)]
pub struct Decoded {
    ip: u64,
    word: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Group {
    /// `adr` and `adrp`.
    Address,
    /// On general registers, with or without an immediate.
    Arithmetic,
    /// A plain load or store of one register.
    Single,
    Pair,
    /// A load from near the instruction.
    Literal,
    /// Exclusive and ordered loads and stores, and compare-and-swap.
    Exclusive,
    Atomic,
    /// `nop`, `bti` and those that sign or check the link register.
    Hint,
    /// Branches, exceptions and the other system instructions.
    Control,
    /// Vector, floating-point and all else.
    Other,
}

impl Decoded {
    fn is(self, mask: u32, value: u32) -> bool {
        self.word & mask == value
    }

    fn bits(self, low: u32, width: u32) -> u32 {
        self.word >> low & ((1 << width) - 1)
    }

    fn signed(self, low: u32, width: u32) -> i64 {
        i64::from((self.word << (32 - low - width)) as i32 >> (32 - width))
    }

    /// The destination, or the register that is loaded or stored.
    fn first(self) -> u32 {
        self.bits(0, 5)
    }

    /// The first source, or the base of an address.
    fn base(self) -> u32 {
        self.bits(5, 5)
    }

    fn second_source(self) -> u32 {
        self.bits(16, 5)
    }

    fn group(self) -> Group {
        const GROUPS: [(u32, u32, Group); 12] = [
            (0x1f00_0000, 0x1000_0000, Group::Address),
            (0x1c00_0000, 0x1000_0000, Group::Arithmetic),
            (0x0e00_0000, 0x0a00_0000, Group::Arithmetic),
            (0xffff_f01f, 0xd503_201f, Group::Hint),
            (0x1c00_0000, 0x1400_0000, Group::Control),
            (0x3f00_0000, 0x0800_0000, Group::Exclusive),
            (0x3b00_0000, 0x1800_0000, Group::Literal),
            (0x3a00_0000, 0x2800_0000, Group::Pair),
            (0x3f20_0c00, 0x3820_0000, Group::Atomic),
            // With a scaled offset, a small signed one, and one in a register.
            (0x3b00_0000, 0x3900_0000, Group::Single),
            (0x3b20_0000, 0x3800_0000, Group::Single),
            (0x3b20_0c00, 0x3820_0800, Group::Single),
        ];
        GROUPS.iter().find(|it| self.is(it.0, it.1)).map_or(Group::Other, |it| it.2)
    }

    /// For a load or a store.
    fn is_vector(self) -> bool {
        self.bits(26, 1) != 0
    }

    fn relative(self, low: u32, width: u32) -> u64 {
        self.ip.wrapping_add_signed(self.signed(low, width) * SIZE as i64)
    }

    /// Of `adr` or `adrp`.
    fn static_address(self) -> u64 {
        const PAGE: u64 = 4096;
        let distance = self.signed(5, 19) << 2 | i64::from(self.bits(29, 2));
        if self.bits(31, 1) == 0 {
            return self.ip.wrapping_add_signed(distance);
        }
        (self.ip & !(PAGE - 1)).wrapping_add_signed(distance * PAGE as i64)
    }

    /// For a 64-bit `mov` or `add` of a constant: the destination, the source and the constant.
    pub(super) fn copy(self) -> Option<(u32, u32, u64)> {
        if self.is(0xffe0_ffe0, 0xaa00_03e0) && self.second_source() != SP {
            return Some((self.first(), self.second_source(), 0));
        }
        let constant = self.bits(10, 12) << (12 * self.bits(22, 1));
        self.is(0xff80_0000, 0x9100_0000).then_some((self.first(), self.base(), constant.into()))
    }

    /// The base register and the offset of its access to memory, if that is a constant.
    fn memory(self) -> Option<(u32, u64)> {
        let is_scaled = self.is(0x3f00_0000, 0x3900_0000);
        let scaled = (self.bits(10, 12) << self.bits(30, 2)).into();
        match self.group() {
            Group::Single if is_scaled => Some((self.base(), scaled)),
            Group::Exclusive | Group::Atomic => Some((self.base(), 0)),
            _ => None,
        }
    }

    /// If it may write to where a register points: that register, and whether it does so atomically.
    pub(super) fn store_through(self) -> Option<(u32, bool)> {
        let (base, _) = self.memory().filter(|it| it.1 == 0)?;
        let is_compare_and_swap = self.is(0x3fa0_0000, 0x08a0_0000);
        let is_store =
            self.group() == Group::Atomic || is_compare_and_swap || self.bits(22, 1) == 0;
        is_store.then_some((base, self.group() != Group::Single))
    }

    /// For a load or a store of a whole register in the frame: that register, its offset, and whether it is loaded.
    pub(super) fn spill(self) -> Option<(u32, u64, bool)> {
        let (_, offset) =
            self.memory().filter(|it| it.0 == SP && self.is(0xff80_0000, 0xf900_0000))?;
        Some((self.first(), offset, self.bits(22, 1) != 0))
    }

    fn written_by_arithmetic(self) -> RegisterSet {
        let sets_flags = self.bits(29, 1) != 0;
        let is_sum = self.is(0x1f00_0000, 0x1100_0000) || self.is(0x1f20_0000, 0x0b20_0000);
        let is_mask = self.is(0x1f80_0000, 0x1200_0000) && self.bits(29, 2) != 3;
        let may_name_sp = is_sum && !sets_flags || is_mask;
        // A conditional compare has its flags in that field.
        if self.is(0x1fe0_0000, 0x1a40_0000) || self.first() == SP && !may_name_sp {
            return RegisterSet::default();
        }
        RegisterSet::of(&[self.first()])
    }

    fn written_by_transfer(self, is_pair: bool) -> RegisterSet {
        let (is_load, moves_base) = if is_pair {
            (self.bits(22, 1) != 0, self.bits(23, 1) != 0)
        } else {
            (self.bits(22, 2) != 0, self.is(0x0120_0400, 0x0000_0400))
        };
        let loaded = [self.first(), if is_pair { self.bits(10, 5) } else { SP }];
        let loaded = loaded.into_iter().filter(|&it| is_load && !self.is_vector() && it != SP);
        RegisterSet::of(&Vec::from_iter(loaded.chain(moves_base.then(|| self.base()))))
    }
}

impl Instruction for Decoded {
    const ARGUMENTS: [u32; 6] = [0, 1, 2, 3, 4, 5];
    const RESULT: u32 = 0;
    const CALLER_SAVED: RegisterSet = RegisterSet(((1 << 19) - 1) | 1 << LINK);
    const CALLER_FRAME: RegisterSet = RegisterSet::of(&[FRAME_POINTER, LINK, SP]);
    const GO_OPERANDS: RegisterSet = RegisterSet::of(&[28, 0]);

    fn decode(code: &[u8], start: u64) -> impl Iterator<Item = Self> {
        let words = if start.is_multiple_of(SIZE) { code.as_chunks().0 } else { &[] };
        (0..).zip(words).map(move |(at, word)| Self {
            ip: start.wrapping_add(at * SIZE),
            word: u32::from_le_bytes(*word),
        })
    }

    fn range(&self) -> Range<u64> {
        self.ip..self.ip.wrapping_add(SIZE)
    }

    fn flow(&self) -> Flow {
        match self.word {
            // `udf`
            0..=0xffff => Flow::Trap,
            0xd400_0001 => Flow::SystemCall,
            // Then `retaa` and `retab`.
            0xd65f_03c0 | 0xd65f_0bff | 0xd65f_0fff => Flow::Return,
            _ if self.is(0xfc00_0000, 0x1400_0000) => Flow::Jump(self.relative(0, 26)),
            _ if self.is(0xfc00_0000, 0x9400_0000) => Flow::Call(Some(self.relative(0, 26))),
            _ if self.is(0xff00_0000, 0x5400_0000) || self.is(0x7e00_0000, 0x3400_0000) => {
                Flow::Branch(self.relative(5, 19))
            }
            _ if self.is(0x7e00_0000, 0x3600_0000) => Flow::Branch(self.relative(5, 14)),
            _ if self.is(0xfeff_0000, 0xd63f_0000) => Flow::Call(None),
            _ if self.is(0xfe00_0000, 0xd600_0000) => Flow::IndirectJump,
            _ if self.is(0xffe0_001f, 0xd420_0000) => Flow::Trap,
            _ if self.is(0xffc0_0000, 0xd500_0000) => Flow::Next,
            _ if self.group() == Group::Control => Flow::Other,
            // Unallocated, but for the matrix extension.
            _ if self.is(0x9e00_0000, 0) || self.is(0x1a00_0000, 0x0200_0000) => Flow::Invalid,
            _ => Flow::Next,
        }
    }

    /// Signing the link register does not count, since the probes strip the signature.
    fn written(&self) -> RegisterSet {
        let general = |numbers: &[u32]| RegisterSet(RegisterSet::of(numbers).0 & !(1 << SP));
        match self.group() {
            Group::Address | Group::Literal | Group::Atomic => general(&[self.first()]),
            Group::Arithmetic => self.written_by_arithmetic(),
            Group::Single => self.written_by_transfer(false),
            Group::Pair => self.written_by_transfer(true),
            Group::Hint => RegisterSet::of(&[17]),
            // Of these only a read of a system register has a destination.
            Group::Control if self.is(0xffe0_0000, 0xd520_0000) => general(&[self.first()]),
            Group::Control => RegisterSet::default(),
            Group::Exclusive => general(&[self.first(), self.bits(10, 5), self.second_source()]),
            Group::Other => RegisterSet::of(&[self.first(), self.base(), self.second_source()]),
        }
    }

    fn results(&self, known: &KnownRegisters) -> Vec<Option<u64>> {
        let held = |number: u32| known[number as usize];
        match self.copy() {
            Some((_, source, constant)) => vec![held(source).map(|it| it.wrapping_add(constant))],
            None if self.group() == Group::Address => vec![Some(self.static_address())],
            // `csel`
            None if self.is(0xffe0_0c00, 0x9a80_0000) => {
                vec![held(self.base()), held(self.second_source())]
            }
            None => vec![None],
        }
    }

    /// By `arch/arm64/kernel/probes/decode-insn.c`. Left out on purpose: literal loads, whose
    /// emulation crashed the kernel until 6.12, calls and indirect jumps, whose emulation passes over
    /// BTI and the shadow stack, and `retaa`, which the kernel refuses.
    fn handling(&self, _: &[u8]) -> Option<Handling> {
        const NOP: u32 = 0xd503_201f;
        const RET: u32 = 0xd65f_03c0;
        let is_hinted_branch = self.is(0xff00_0010, 0x5400_0010);
        match (self.group(), self.flow()) {
            (Group::Address, _) => Some(Handling::Emulated),
            (_, Flow::Jump(_) | Flow::Branch(_)) if !is_hinted_branch => Some(Handling::Emulated),
            _ if self.word == RET => Some(Handling::Emulated),
            (Group::Arithmetic | Group::Single | Group::Pair, _) => Some(Handling::Stepped),
            _ => (self.word == NOP).then_some(Handling::Stepped),
        }
    }

    /// A trap after an exclusive load fails its store, so that the loop around them never ends. The
    /// instructions that copy or fill memory can take any time.
    fn holds_probe_back(&self) -> bool {
        self.is(0x3f80_0000, 0x0800_0000) || self.is(0x3b20_0c00, 0x1900_0400)
    }

    fn name(&self) -> String {
        match (self.group(), self.flow()) {
            (_, Flow::Call(Some(_))) => "bl".to_owned(),
            (_, Flow::Call(None)) => "blr".to_owned(),
            (_, Flow::IndirectJump) => "br".to_owned(),
            (_, Flow::SystemCall) => "svc".to_owned(),
            (Group::Literal, _) => "ldr (literal)".to_owned(),
            _ if self.is(0x3fc0_0000, 0x0840_0000) => "ldxr".to_owned(),
            _ => format!(".inst {:#010x}", self.word),
        }
    }

    /// An address takes two instructions, which others may part.
    fn operands(code: &[u8], start: u64) -> impl Iterator<Item = Operand> {
        let mut pages = KnownRegisters::default();
        Self::decode(code, start).filter_map(move |it| {
            let plain = |address| Operand { address, is_memory: false, is_jump: false };
            let at = |base: u32, offset| pages[base as usize].map(|it| it.wrapping_add(offset));
            let is_page = it.is(0x9f00_0000, 0x9000_0000);
            let operand = match (it.flow(), it.copy(), it.memory()) {
                (Flow::Jump(to) | Flow::Branch(to), ..) => {
                    Some(Operand { is_jump: true, ..plain(to) })
                }
                (Flow::Call(to), ..) => to.map(plain),
                (_, Some((_, base, offset)), _) => at(base, offset).map(plain),
                (_, _, Some((base, offset))) => {
                    at(base, offset).map(|it| Operand { is_memory: true, ..plain(it) })
                }
                _ => (it.group() == Group::Address && !is_page).then(|| plain(it.static_address())),
            };
            let written = it.written();
            for (_, page) in (0..).zip(&mut pages).filter(|it| written.has(it.0)) {
                *page = is_page.then(|| it.static_address());
            }
            operand
        })
    }

    fn scan_for_calls(code: &[u8], start: u64) -> impl Iterator<Item = (u64, u64)> {
        Self::decode(code, start).filter_map(|it| match it.flow() {
            Flow::Call(Some(target)) => Some((it.range().end.wrapping_sub(1), target)),
            _ => None,
        })
    }

    /// An atomic access takes no offset, so the field's address is made first.
    fn first_field(code: &[u8], start: u64) -> Option<u64> {
        let mut offsets = KnownRegisters::default();
        offsets[0] = Some(0);
        Self::decode(code, start).find_map(|it| {
            let at = |(base, offset): (u32, u64)| Some(offsets[base as usize]? + offset);
            let (field, result) =
                (it.memory().and_then(at), it.copy().and_then(|it| at((it.1, it.2))));
            let written = it.written();
            (0..).zip(&mut offsets).filter(|it| written.has(it.0)).for_each(|it| *it.1 = result);
            field
        })
    }
}
