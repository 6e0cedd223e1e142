//! Steps from a frame to its caller by `.eh_frame`, over a copy of the top of the stack.

use collector_common::{Address, ChainHash, Registers, Tid, UnwindRule, interpreter};
use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, EndianSlice, FrameDescriptionEntry, LittleEndian,
    RegisterRule, UnwindContext, UnwindSection as _,
};

use super::{elf::Elf, proc};
use crate::arch::{FRAME_POINTER, SAVED, STACK_POINTER};

type Slice<'a> = EndianSlice<'a, LittleEndian>;

/// How to leave the frame at one instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    from_frame_pointer: bool,
    /// From that register to the caller's stack pointer.
    offset: i64,
    /// From there to the saved frame pointer.
    saved_frame_pointer: Option<i64>,
}

/// A copy of a stack, from `base` upwards.
#[derive(Clone, Copy)]
pub struct Stack<'a> {
    pub base: Address,
    pub bytes: &'a [u8],
    /// A thread through which to read what the copy lacks, as it is now.
    pub live: Option<Tid>,
}

impl Stack<'_> {
    #[inline]
    pub fn word(&self, address: u64) -> Option<Address> {
        let copied = || self.bytes.get(address.checked_sub(self.base.0)? as usize..)?.first_chunk();
        let live = || proc::read_memory(self.live?, Address(address), 8).first_chunk().copied();
        Some(Address(u64::from_ne_bytes(copied().copied().or_else(live)?)))
    }
}

impl Step {
    /// For code that is known to keep frame pointers.
    pub const FRAME_POINTER: Self =
        Self { from_frame_pointer: true, offset: 16, saved_frame_pointer: Some(-16) };

    /// For a function that has pushed nothing.
    pub const LEAF: Self = Self { from_frame_pointer: false, offset: 8, saved_frame_pointer: None };

    /// For a frame of HotSpot's interpreter: see [`UnwindRule::is_interpreted`].
    pub const INTERPRETED: Self =
        Self { from_frame_pointer: true, offset: 0, saved_frame_pointer: None };

    /// For a frame of a fixed size, return address included, that begins by pushing the frame pointer.
    pub fn of_size(bytes: u32) -> Self {
        Self { from_frame_pointer: false, offset: bytes.into(), ..Self::FRAME_POINTER }
    }

    /// The same step, for the probes to take.
    pub fn rule(&self, chain: ChainHash) -> Option<UnwindRule> {
        let saved = self.saved_frame_pointer.unwrap_or(0).checked_neg()?.try_into().ok()?;
        UnwindRule::step(chain, self.from_frame_pointer, self.offset.try_into().ok()?, saved)
    }

    /// `None` when the copy runs out.
    #[inline]
    pub fn take(&self, frame: Registers, stack: Stack<'_>) -> Option<Registers> {
        if *self == Self::INTERPRETED {
            let at = |offset: u64| stack.word(frame.bp.0.wrapping_add(offset));
            let sp = at(interpreter::CALLER_SP.wrapping_neg()).filter(|&it| it > frame.bp)?;
            return Some(Registers { ip: at(8)?, sp, bp: at(0)? });
        }
        let base = if self.from_frame_pointer { frame.bp } else { frame.sp };
        // A frame pointer may lead to another stack, as from a thread's own to a goroutine's.
        let is_ahead =
            |&sp: &u64| sp > frame.sp.0 || self.from_frame_pointer && stack.live.is_some();
        let sp = base.0.checked_add_signed(self.offset).filter(is_ahead)?;
        let saved = self.saved_frame_pointer.and_then(|at| stack.word(sp.checked_add_signed(at)?));
        Some(Registers {
            ip: stack.word(sp.checked_sub(8)?)?,
            sp: Address(sp),
            bp: saved.unwrap_or(frame.bp),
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
        EhFrame::new(&self.frames, LittleEndian)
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
            matches!(returns, Ok(None | Some(RegisterRule::Undefined)))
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
        let returns = row.register(entry.cie().return_address_register());
        let known = register == STACK_POINTER || register == FRAME_POINTER;
        (known && returns == Some(RegisterRule::Offset(-8))).then(|| Step {
            from_frame_pointer: register == FRAME_POINTER,
            offset,
            saved_frame_pointer: match row.register(FRAME_POINTER) {
                Some(RegisterRule::Offset(at)) => Some(at),
                _ => None,
            },
        })
    }
}
