//! Ids and units.

use core::fmt;

use bytemuck::{Pod, Zeroable};

macro_rules! number {
    ($(#[$meta:meta])* $name:ident($inner:ty)) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
        #[cfg_attr(feature = "serde", derive(serde::Deserialize))]
        #[repr(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number!(
    /// A process, as the agent's pid namespace numbers it.
    Pid(u32)
);
number!(
    /// A thread, as the agent's pid namespace numbers it.
    Tid(u32)
);
number!(Uid(u32));
number!(
    /// A thread, as its own pid namespace numbers it.
    InnerTid(u32)
);
number!(
    /// The inode of a pid namespace.
    NamespaceId(u32)
);
number!(
    /// The magic number of a kind of filesystem.
    Filesystem(u32)
);
number!(
    /// A call site that the agent has already unwound to. Zero is none. Its lowest bits are flags.
    CallSiteId(u32)
);
number!(
    /// A length of time, or a reading of `CLOCK_MONOTONIC`.
    Nanos(u64)
);
number!(
    /// An address in a target.
    Address(u64)
);
number!(
    /// An address in the kernel's code. Zero is none.
    KernelAddress(u64)
);
number!(
    /// Stands for a file or socket whose name went through the ring earlier. Zero is no object.
    Token(u64)
);
number!(
    /// Counts changes to the setup, so that a wait can keep the flags that it began with.
    Generation(u32)
);

impl Filesystem {
    pub const ANON_INODE: Self = Self(0x0904_1934);
    pub const PROC: Self = Self(0x9fa0);
    pub const SYSFS: Self = Self(0x6265_6572);
    pub const CGROUP: Self = Self(0x0027_e0eb);
    pub const CGROUP2: Self = Self(0x6367_7270);
    pub const DEBUGFS: Self = Self(0x6462_6720);
    pub const TRACEFS: Self = Self(0x7472_6163);
    pub const SECURITYFS: Self = Self(0x7363_6673);
    pub const NSFS: Self = Self(0x6e73_6673);
    pub const PIDFS: Self = Self(0x5049_4446);
}

impl CallSiteId {
    const IDLE: u32 = 1;
    const BLOCKED: u32 = 1 << 1;
    const PARTIAL: u32 = 1 << 2;
    const GIL: u32 = 1 << 3;
    const FLAG_BITS: u32 = 4;

    /// `is_idle` is what the frames say of a thread that sleeps there, if anything.
    pub const fn new(index: usize, is_idle: Option<bool>) -> Self {
        let flags = match is_idle {
            Some(true) => Self::IDLE,
            Some(false) => Self::BLOCKED,
            None => 0,
        };
        Self((index as u32 + 1) << Self::FLAG_BITS | flags)
    }

    /// The native half of a call site, which the runtime's frames complete.
    pub const fn partial(self) -> Self {
        Self(self.0 | Self::PARTIAL)
    }

    /// Of a sleep for Python's GIL. The next index must be for [`CallSiteId::without_frames`].
    pub const fn of_gil(self) -> Self {
        Self(self.0 | Self::GIL)
    }

    /// For a sleep on the same futex of the GIL whose frames were not read.
    pub const fn without_frames(self) -> Self {
        Self((self.0 + (1 << Self::FLAG_BITS)) | Self::PARTIAL)
    }

    /// Only the native half is known, so it counts as partial.
    pub const fn lacks_frames(self) -> bool {
        self.is_gil() && self.is_partial()
    }

    pub const fn is_gil(self) -> bool {
        self.0 & Self::GIL != 0
    }

    pub const fn index(self) -> Option<usize> {
        (self.0 as usize >> Self::FLAG_BITS).checked_sub(1)
    }

    pub const fn is_idle(self) -> bool {
        self.0 & Self::IDLE != 0
    }

    pub const fn is_blocked(self) -> bool {
        self.0 & Self::BLOCKED != 0
    }

    pub const fn is_partial(self) -> bool {
        self.0 & Self::PARTIAL != 0
    }
}

impl Nanos {
    /// Zero if `earlier` is the later.
    #[cfg(not(target_arch = "bpf"))]
    pub const fn since(self, earlier: Self) -> Self {
        Self(self.0.saturating_sub(earlier.0))
    }

    /// The same, for times less than 292 years apart. eBPF has no conditional move, so the compiler
    /// would make two branches of it.
    #[cfg(target_arch = "bpf")]
    #[inline(always)]
    pub fn since(self, earlier: Self) -> Self {
        let difference = self.0.wrapping_sub(earlier.0);
        let mut sign = difference;
        // SAFETY: a shift of a register.
        unsafe { core::arch::asm!("{0} s>>= 63", inout(reg) sign, options(pure, nomem, nostack)) };
        Self(difference & !sign)
    }

    /// `min`, with no branch in a probe.
    #[inline(always)]
    pub fn at_most(self, limit: Self) -> Self {
        Self(self.0 - self.since(limit).0)
    }

    /// `max`, likewise.
    #[inline(always)]
    pub fn at_least(self, limit: Self) -> Self {
        Self(self.0 + limit.since(self).0)
    }
}

impl Pid {
    pub const fn main_thread(self) -> Tid {
        Tid(self.0)
    }
}
