//! What a function that sleeps on a bare futex is for, by its name.

use crate::instrument::{LockIdentity, Meaning};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Parking {
    Lock,
    /// A lock whose waiters each sleep on a futex of their own.
    QueuedLock,
    Condition,
    Channel,
    Future,
    /// A thread that is parked, as a pool's idle worker is. Its callers may say more.
    Parked,
    /// The same for a thread of Go's scheduler, which awaits nothing in particular.
    Idle,
}

/// Parts of the functions' names. The first row that matches counts.
#[rustfmt::skip]
const FUNCTIONS: &[(Parking, &[&str])] = &[
    (Parking::Lock, &["::lock_contended", "::read_contended", "::write_contended", "runtime.lock2"]),
    (Parking::QueuedLock, &[
        "RawMutex>::lock_slow", "RawMutex::lock_slow", "RawRwLock>::lock_", "RawRwLock::lock_",
        "RawRwLock>::wait_for_readers", "RawRwLock::wait_for_readers", "::Mutex::LockSlow",
    ]),
    (Parking::Condition, &["Condvar", "::CondVar::Wait", "::Mutex::Await", "::Notification::Wait"]),
    (Parking::Channel, &["::mpmc::", "::mpsc::", "crossbeam_channel::"]),
    (Parking::Future, &["std::__atomic_futex"]),
    (Parking::Parked, &[
        "::park_timeout", "std::thread::park", "std::thread::functions::park", "Parker>::park", "Parker::park",
    ]),
    (Parking::Idle, &["runtime.notesleep", "runtime.notetsleep", "runtime.semasleep"]),
];

impl Parking {
    pub fn of(function: &str) -> Option<Self> {
        let matches = |parts: &[&str]| parts.iter().any(|it| function.contains(it));
        FUNCTIONS.iter().find(|(_, parts)| matches(parts)).map(|it| it.0)
    }

    /// `inner` is by the frames so far, and `outer` by their caller.
    pub fn refine(inner: Option<Self>, outer: Option<Self>) -> Option<Self> {
        if matches!(inner, Some(Self::Parked | Self::Idle)) {
            outer.or(inner)
        } else {
            inner.or(outer)
        }
    }

    pub const fn meaning(self) -> Meaning {
        match self {
            Self::Lock => Meaning::Lock(LockIdentity::Address),
            Self::QueuedLock => Meaning::Lock(LockIdentity::CallSite),
            Self::Condition => Meaning::Event,
            Self::Channel => Meaning::Channel,
            Self::Future => Meaning::Future,
            Self::Parked => Meaning::Parked,
            Self::Idle => Meaning::Idle,
        }
    }
}
