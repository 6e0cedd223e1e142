//! One frame of a stack trace.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame {
    /// With no debug information, `function+0x1c` or `module+0x1a2b`.
    pub function: String,
    /// `file.c:123`
    pub source: Option<String>,
}

impl Frame {
    /// What the STACK columns put between frames.
    pub const SEPARATOR: &str = " <- ";

    /// A frame with no line, or a label that stands in a stack.
    pub fn named(function: impl Into<String>) -> Self {
        Self { function: function.into(), source: None }
    }

    /// The last frame of a stack that could not be followed to its end.
    pub fn ellipsis() -> Self {
        Self::named("...")
    }

    /// Stands for the frames in the vDSO, or in a JIT compiler's code.
    pub fn unmapped() -> Self {
        Self::named("[code with no file]")
    }

    pub fn is_ellipsis(&self) -> bool {
        *self == Self::ellipsis()
    }

    /// The function, or the module if it has no symbol there.
    pub fn without_offset(&self) -> &str {
        self.function.rsplit_once("+0x").map_or(&self.function, |(name, _)| name)
    }

    /// What the SOURCE columns have for a call site in this frame.
    pub fn site(&self) -> &str {
        self.source.as_deref().unwrap_or(&self.function)
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        self.source.as_ref().map_or(Ok(()), |source| write!(f, " ({source})"))
    }
}
