//! A wait as its language runtime or server sees it. That is a second view of the same wait, and
//! belongs to its call site.

/// What tells the waits for one lock from those for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LockIdentity {
    /// The futex is the lock's.
    Address,
    /// A program has one lock of this name.
    Name,
    /// Each thread sleeps on a futex of its own, so only the call sites tell.
    CallSite,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Meaning {
    /// What its instrument says.
    #[default]
    Native,
    Lock(LockIdentity),
    /// A condition or a join.
    Event,
    Channel,
    Future,
    /// A parked thread, whose frames say no more. It may be waiting for work or for a result.
    Parked,
    /// A pool's thread, or one of the runtime's own, has nothing to do.
    Idle,
    Sleep,
}

impl Meaning {
    pub const fn is_lock(self) -> bool {
        matches!(self, Self::Lock(_))
    }

    pub const fn is_idle(self) -> Option<bool> {
        match self {
            Self::Native => None,
            Self::Lock(_) => Some(false),
            _ => Some(true),
        }
    }

    /// The PURPOSE column.
    pub const fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::Native => return None,
            Self::Lock(_) => "lock",
            Self::Event => "condition",
            Self::Channel => "channel",
            Self::Future => "future",
            Self::Parked | Self::Idle => "idle",
            Self::Sleep => "sleep",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RuntimeWait {
    /// `wait/runtime/python/gil`. A wait with nothing to wait for may have none.
    pub instrument: Option<String>,
    /// What a sentence calls the lock, or else what is waited for: `the GIL`.
    pub title: Option<String>,
    pub meaning: Meaning,
}

impl RuntimeWait {
    pub const PREFIX: &str = "wait/runtime/";
    pub const GIL: &str = "wait/runtime/python/gil";

    pub fn gil() -> Self {
        let (instrument, title) = (Some(Self::GIL.into()), Some("the GIL".into()));
        Self { instrument, title, meaning: Meaning::Lock(LockIdentity::Name) }
    }

    pub fn is_gil(&self) -> bool {
        self.instrument.as_deref() == Some(Self::GIL)
    }

    pub fn new(name: &str, title: impl Into<String>, meaning: Meaning) -> Self {
        let instrument = Some(format!("{}{name}", Self::PREFIX));
        Self { instrument, title: Some(title.into()), meaning }
    }

    pub const fn unnamed(meaning: Meaning) -> Self {
        Self { instrument: None, title: None, meaning }
    }
}
