//! Steps from a frame to its caller by `.eh_frame`, over a copy of the top of the stack.

use collector_common::{
    Address, ChainHash, FrameRecord, HAS_LINK_REGISTER, LinkRegister, Registers, Slots, Tid,
    UnwindRule, interpreter,
};
use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, EndianSlice, FrameDescriptionEntry, LittleEndian,
    RegisterRule, UnwindContext, UnwindSection as _,
};

use super::{elf::Elf, proc};
use crate::arch::{DWARF_VENDOR, FRAME_POINTER, SAVED, STACK_POINTER, strip_signature};

type Slice<'a> = EndianSlice<'a, LittleEndian>;

/// How to leave the frame at one instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    from_frame_pointer: bool,
    /// From that register to the caller's stack pointer.
    offset: i64,
    /// From there to the saved frame pointer.
    saved_frame_pointer: Option<i64>,
    /// And to the return address, unless that is still in the link register.
    saved_return_address: Option<i64>,
}

/// A copy of a stack, from `base` upwards.
#[derive(Clone, Copy)]
pub struct Stack<'a> {
    pub base: Address,
    pub bytes: &'a [u8],
    /// A thread through which to read what the copy lacks, as it is now.
    pub live: Option<Tid>,
}

impl<'a> Stack<'a> {
    /// The copy that was taken with these registers.
    #[inline]
    pub fn copied(registers: &Registers, bytes: &'a [u8]) -> Self {
        Self { base: registers.stack_base(), bytes, live: None }
    }

    #[inline]
    pub fn word(&self, address: u64) -> Option<Address> {
        let copied = || self.bytes.get(address.checked_sub(self.base.0)? as usize..)?.first_chunk();
        let live = || proc::read_memory(self.live?, Address(address), 8).first_chunk().copied();
        Some(Address(u64::from_ne_bytes(copied().copied().or_else(live)?)))
    }
}

impl Step {
    /// For code that is known to keep frame pointers.
    pub const FRAME_POINTER: Self = Self {
        from_frame_pointer: true,
        offset: 16,
        saved_frame_pointer: Some(-16),
        saved_return_address: Some(-8),
    };

    /// For a function that has pushed nothing.
    pub const LEAF: Self = Self {
        from_frame_pointer: false,
        offset: if HAS_LINK_REGISTER { 0 } else { 8 },
        saved_frame_pointer: None,
        saved_return_address: if HAS_LINK_REGISTER { None } else { Some(-8) },
    };

    /// For a frame of HotSpot's interpreter: see [`UnwindRule::is_interpreted`].
    pub const INTERPRETED: Self = Self { offset: 0, ..Self::FRAME_POINTER };

    /// For a frame of a fixed size, return address included, that begins by pushing the frame pointer.
    pub fn of_size(bytes: u32) -> Self {
        Self { from_frame_pointer: false, offset: bytes.into(), ..Self::FRAME_POINTER }
    }

    /// This step, when `previous` came before it. On arm64 a frame pointer may lie anywhere in its
    /// frame, so [`Step::FRAME_POINTER`] only guesses the stack pointer, which must then not be used.
    #[inline]
    pub fn after(self, previous: Option<Self>) -> Self {
        match self.saved_frame_pointer {
            Some(at)
                if HAS_LINK_REGISTER
                    && !self.from_frame_pointer
                    && previous == Some(Self::FRAME_POINTER) =>
            {
                Self { from_frame_pointer: true, offset: at.saturating_neg(), ..self }
            }
            _ => self,
        }
    }

    /// The same step, for the probes to take.
    pub fn rule(&self, chain: ChainHash) -> Option<UnwindRule> {
        if *self == Self::INTERPRETED {
            return Some(UnwindRule::interpreted(chain));
        }
        let below = |at: Option<i64>| at.unwrap_or(0).checked_neg()?.try_into().ok();
        let slots = Slots {
            return_address: below(self.saved_return_address)?,
            frame_pointer: below(self.saved_frame_pointer)?,
        };
        UnwindRule::step(chain, self.from_frame_pointer, self.offset.try_into().ok()?, slots)
    }

    /// `None` when the copy runs out.
    #[inline]
    pub fn take(&self, frame: Registers, stack: Stack<'_>) -> Option<Registers> {
        let link = LinkRegister::UNKNOWN;
        if *self == Self::INTERPRETED {
            let at = |offset: u64| stack.word(frame.bp.0.wrapping_add(offset));
            let (sp, bp) = (at(interpreter::CALLER_SP.wrapping_neg())?, at(0)?);
            // On arm64 the frame may lie within the room that an interpreted caller has reserved.
            (sp > frame.bp || HAS_LINK_REGISTER && bp > frame.bp).then_some(())?;
            return Some(Registers { ip: strip_signature(at(8)?), sp, bp, link });
        }
        let base = if self.from_frame_pointer { frame.bp } else { frame.sp };
        // A frame pointer may lead to another stack, as from a thread's own to a goroutine's.
        let is_ahead = |&sp: &u64| {
            sp > frame.sp.0
                || sp == frame.sp.0 && self.saved_return_address.is_none()
                || self.from_frame_pointer && stack.live.is_some()
        };
        let sp = base.0.checked_add_signed(self.offset).filter(is_ahead)?;
        let saved = |at| stack.word(sp.checked_add_signed(at)?);
        let ip = match self.saved_return_address {
            Some(at) => strip_signature(saved(at)?),
            None => Some(frame.link.get()).filter(|it| it.0 != 0)?,
        };
        let bp = self.saved_frame_pointer.and_then(saved).unwrap_or(frame.bp);
        Some(Registers { ip, sp: Address(sp), bp, link })
    }

    /// As [`Step::take`], by what the probes read along the frame pointers.
    pub fn take_recorded(&self, frame: Registers, records: &[FrameRecord]) -> Option<Registers> {
        let record = records.iter().find(|it| it.address == frame.bp)?;
        (*self == Self::FRAME_POINTER).then(|| Registers {
            ip: strip_signature(record.return_address),
            sp: Address(frame.bp.0.wrapping_add_signed(self.offset)),
            bp: record.frame_pointer,
            link: LinkRegister::UNKNOWN,
        })
    }
}

#[derive(Debug, Default)]
pub struct UnwindTable {
    frames: Vec<u8>,
    bases: BaseAddresses,
    /// Each function's start and the offset of its entry in `frames`, sorted.
    index: Vec<(u64, usize)>,
}

impl UnwindTable {
    pub fn read(elf: &Elf) -> Self {
        let address = |name| elf.section(name).map_or(0, |section| section.address);
        let mut table = Self {
            frames: elf.read_section(".eh_frame").unwrap_or_default(),
            bases: BaseAddresses::default()
                .set_eh_frame(address(".eh_frame"))
                .set_eh_frame_hdr(address(".eh_frame_hdr"))
                .set_text(address(".text")),
            index: Vec::new(),
        };
        table.index = table.read_index(elf).unwrap_or_else(|| table.build_index());
        table
    }

    fn section(&self) -> EhFrame<Slice<'_>> {
        let mut section = EhFrame::new(&self.frames, LittleEndian);
        section.set_vendor(DWARF_VENDOR);
        section
    }

    fn read_index(&self, elf: &Elf) -> Option<Vec<(u64, usize)>> {
        let header = elf.read_section(".eh_frame_hdr")?;
        let header = EhFrameHdr::new(&header, LittleEndian).parse(&self.bases, 8).ok()?;
        let (table, start) = (header.table()?, elf.section(".eh_frame")?.address);
        let mut entries = table.iter(&self.bases);
        let mut index = Vec::new();
        while let Some((function, entry)) = entries.next().ok()? {
            index.push((function.pointer(), entry.pointer().checked_sub(start)? as usize));
        }
        Some(index)
    }

    /// Static programs come without an index.
    fn build_index(&self) -> Vec<(u64, usize)> {
        let section = self.section();
        let mut entries = section.entries(&self.bases);
        let mut index = Vec::new();
        while let Ok(Some(entry)) = entries.next() {
            if let gimli::CieOrFde::Fde(partial) = entry
                && let Ok(entry) = partial.parse(EhFrame::cie_from_offset)
            {
                index.push((entry.initial_address(), entry.offset()));
            }
        }
        index.sort_unstable();
        index
    }

    pub fn bytes(&self) -> usize {
        self.frames.len() + self.index.capacity() * size_of::<(u64, usize)>()
    }

    fn entry(&self, address: u64) -> Option<FrameDescriptionEntry<Slice<'_>>> {
        let at = self.index.partition_point(|&(start, _)| start <= address).checked_sub(1)?;
        let offset = gimli::EhFrameOffset(self.index[at].1);
        let entry = self.section().fde_from_offset(&self.bases, offset, EhFrame::cie_from_offset);
        entry.ok().filter(|entry| entry.contains(address))
    }

    /// The start and length of the function that holds `address`, even if it has no symbol.
    pub fn function(&self, address: u64) -> Option<(u64, u64)> {
        self.entry(address).map(|entry| (entry.initial_address(), entry.len()))
    }

    /// The start of the function whose entry comes just before that of the one at `start`.
    pub fn described_before(&self, start: u64) -> Option<u64> {
        let own = self.index.iter().find(|it| it.0 == start)?.1;
        self.index.iter().filter(|it| it.1 < own).max_by_key(|it| it.1).map(|it| it.0)
    }

    /// Whether the code at `address` is where a thread begins, and so has no caller.
    pub fn is_outermost(&self, address: u64) -> bool {
        let mut context = UnwindContext::new();
        self.entry(address).is_some_and(|entry| {
            let row =
                entry.unwind_info_for_address(&self.section(), &self.bases, &mut context, address);
            let returns = row.map(|row| row.register(entry.cie().return_address_register()));
            // With no rule, a link register still holds it.
            matches!(returns, Ok(Some(RegisterRule::Undefined)))
                || returns == Ok(None) && !HAS_LINK_REGISTER
        })
    }

    /// Where the function at `address` has saved each of [`SAVED`], from its caller's stack pointer.
    pub fn saved_registers(&self, address: u64) -> Option<[Option<i64>; SAVED.len()]> {
        let (entry, mut context) = (self.entry(address)?, UnwindContext::new());
        let row = entry
            .unwind_info_for_address(&self.section(), &self.bases, &mut context, address)
            .ok()?;
        Some(SAVED.map(|it| match row.register(it) {
            Some(RegisterRule::Offset(at)) => Some(at),
            _ => None,
        }))
    }

    pub fn step(&self, address: u64) -> Option<Step> {
        let (entry, mut context) = (self.entry(address)?, UnwindContext::new());
        let row = entry
            .unwind_info_for_address(&self.section(), &self.bases, &mut context, address)
            .ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
        let saved_return_address = match row.register(entry.cie().return_address_register()) {
            Some(RegisterRule::Offset(at)) if HAS_LINK_REGISTER || at == -8 => Some(at),
            None | Some(RegisterRule::SameValue) if HAS_LINK_REGISTER => None,
            _ => return None,
        };
        (register == STACK_POINTER || register == FRAME_POINTER).then(|| Step {
            saved_return_address,
            from_frame_pointer: register == FRAME_POINTER,
            offset,
            saved_frame_pointer: match row.register(FRAME_POINTER) {
                Some(RegisterRule::Offset(at)) => Some(at),
                _ => None,
            },
        })
    }
}
