//! The cache of unwind rules, which spares a wait its stack copy.
//!
//! The agent unwinds the first wait of each call chain, and caches an [`UnwindRule`] for each of its
//! frames in a BPF map. A rule's key is the [`ChainHash`] of the return addresses up to its frame.
//! It says how to reach the caller's frame, or gives the [`CallSiteId`]. So the probes can walk a
//! known stack in place, and copy it only when a rule is missing.

use crate::{Address, CallSiteId, Pid, SLOT_BITS, pack_slots, unpack_slots};

/// The size of the cache.
pub const UNWIND_RULES: u32 = 1 << 16;
/// The most frames that the probes walk. Each costs the verifier time at start-up.
pub const MAX_WALKED_FRAMES: usize = 24;
/// Processes whose ids are this far apart share a count of changes to their mappings.
pub const CODE_EPOCHS: u32 = 1024;

/// Folds `value` into `hash`.
#[inline(always)]
pub const fn mix(hash: u64, value: u64) -> u64 {
    let product = (hash ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 29)
}

/// A hash of a process, the state of its mappings, and the return addresses of a call chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChainHash(pub u64);

impl ChainHash {
    pub const fn begin(pid: Pid, code_epoch: u32) -> Self {
        Self(mix(0, (pid.0 as u64) << 32 | code_epoch as u64))
    }

    #[inline(always)]
    pub const fn then(self, ip: Address) -> Self {
        Self(mix(self.0, ip.0))
    }

    /// Where the hash of a runtime's frames begins.
    #[inline(always)]
    pub const fn after_site(self, partial: CallSiteId) -> Self {
        self.then(Address(!(partial.0 as u64)))
    }
}

/// A place in the cache. A walk keeps that of its last rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleIndex(pub u32);

impl RuleIndex {
    /// Stands for the last rule of a walk that begins with this hash.
    #[inline(always)]
    pub const fn start(chain: ChainHash) -> Self {
        Self(chain.0 as u32 % UNWIND_RULES)
    }

    /// Where the next rule may be. The first place adjoins this one, so that a walk misses the
    /// CPU's caches only where call chains part.
    #[inline(always)]
    pub const fn candidates(self, chain: ChainHash) -> [Self; 3] {
        let hash = chain.0 as u32;
        [
            Self(self.0.wrapping_add(1) % UNWIND_RULES),
            Self(hash % UNWIND_RULES),
            Self(hash / UNWIND_RULES % UNWIND_RULES),
        ]
    }
}

/// One word, so that it is read and written atomically: the top of its hash, then the payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnwindRule(pub u64);

/// The width of a step's offset, which counts in stack words.
const OFFSET_BITS: u32 = 14;
const FROM_FRAME_POINTER: u64 = 1 << (OFFSET_BITS + SLOT_BITS);
/// The rest of the payload is a call site.
const FINAL: u64 = FROM_FRAME_POINTER << 1;
const NEEDS_IDENTITY: u64 = 1;
const PAYLOAD_BITS: u32 = FINAL.ilog2() + 1;
const WORD: u64 = size_of::<Address>() as u64;

impl UnwindRule {
    pub const EMPTY: Self = Self(0);

    const fn new(chain: ChainHash, payload: u64) -> Self {
        Self(chain.0 >> PAYLOAD_BITS << PAYLOAD_BITS | payload)
    }

    /// Ends a walk. `None` if the id does not fit.
    pub const fn ending_at(chain: ChainHash, site: CallSiteId) -> Option<Self> {
        let site = site.0 as u64;
        if site < FINAL { Some(Self::new(chain, FINAL | site)) } else { None }
    }

    /// The caller's stack pointer (the CFA) lies `offset` above ours, or above our frame pointer.
    /// `None` if the numbers do not fit.
    pub const fn step(
        chain: ChainHash,
        from_frame_pointer: bool,
        offset: u64,
        Slots { return_address, frame_pointer }: Slots,
    ) -> Option<Self> {
        let Some(slots) = pack_slots(return_address / WORD, frame_pointer / WORD) else {
            return None;
        };
        let fits = offset < WORD << OFFSET_BITS && slots < 1 << SLOT_BITS;
        if !fits || !(offset | return_address | frame_pointer).is_multiple_of(WORD) {
            return None;
        }
        let base = if from_frame_pointer { FROM_FRAME_POINTER } else { 0 };
        Some(Self::new(chain, base | (offset / WORD) << SLOT_BITS | slots))
    }

    /// See [`UnwindRule::is_interpreted`].
    pub const fn interpreted(chain: ChainHash) -> Self {
        Self::new(chain, FROM_FRAME_POINTER)
    }

    /// For a runtime's frame: the walk goes on to the next.
    pub const fn next_frame(chain: ChainHash) -> Self {
        Self::new(chain, 0)
    }

    /// For a runtime's frame whose code may have been freed: the next link is the code's identity.
    pub const fn identifying(chain: ChainHash) -> Self {
        Self::new(chain, NEEDS_IDENTITY)
    }

    pub const fn needs_identity(self) -> bool {
        self.0 % (FINAL << 1) == NEEDS_IDENTITY
    }

    pub const fn is_for(self, chain: ChainHash) -> bool {
        (self.0 ^ chain.0) >> PAYLOAD_BITS == 0
    }

    pub const fn is_final(self) -> bool {
        self.0 & FINAL != 0
    }

    pub const fn call_site(self) -> CallSiteId {
        CallSiteId((self.0 % FINAL) as u32)
    }

    pub const fn is_from_frame_pointer(self) -> bool {
        self.0 & FROM_FRAME_POINTER != 0
    }

    /// A frame of HotSpot's interpreter. No other has its caller's stack pointer at its frame pointer.
    pub const fn is_interpreted(self) -> bool {
        self.0 % FINAL == FROM_FRAME_POINTER
    }

    pub const fn offset(self) -> u64 {
        (self.0 >> SLOT_BITS) % (1 << OFFSET_BITS) * WORD
    }

    #[inline(always)]
    pub const fn slots(self) -> Slots {
        let (return_address, frame_pointer) = unpack_slots(self.0 % (1 << SLOT_BITS));
        Slots { return_address: return_address * WORD, frame_pointer: frame_pointer * WORD }
    }
}

/// How far below the CFA a frame has saved each. Zero if it is still in its register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slots {
    pub return_address: u64,
    pub frame_pointer: u64,
}
