//! Ids and units.

use core::fmt;

use bytemuck::{Pod, Zeroable};

macro_rules! number {
    ($(#[$meta:meta])* $name:ident($inner:ty)) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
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
    /// Stands for a path through the code that the agent has unwound before. Zero is none.
    RouteId(u32)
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
    /// Stands for a file or socket whose name went through the ring earlier. Zero is no object.
    Token(u64)
);
number!(
    /// Counts changes to the setup, so that a wait can keep the flags that it began with.
    Generation(u32)
);

impl Nanos {
    pub const fn since(self, earlier: Self) -> Self {
        Self(self.0.saturating_sub(earlier.0))
    }
}

impl Pid {
    pub const fn main_thread(self) -> Tid {
        Tid(self.0)
    }
}
