//! The views of `top`.

use crate::store::ThreadId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum View {
    Instruments,
    Threads,
    Locks,
    Files,
    Sockets,
    Blocked,
    /// The call sites and stacks of an instrument.
    Sites(String),
    /// The sleeps of the last of these threads, each of which woke the one before it.
    Wakers(Vec<ThreadId>),
}

impl View {
    pub const TABS: [(Self, &str); 7] = [
        (Self::Instruments, "Instruments"),
        (Self::Threads, "Threads"),
        (Self::Locks, "Locks"),
        (Self::Files, "Files"),
        (Self::Sockets, "Sockets"),
        (Self::Blocked, "Blocked"),
        (Self::Wakers(Vec::new()), "Chain"),
    ];

    pub fn moves_bytes(&self) -> bool {
        matches!(self, Self::Files | Self::Sockets)
    }
}
