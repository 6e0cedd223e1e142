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

/// The frames at each address of each module: all of them, and those that are no library's.
pub type FrameCache = hashbrown::HashMap<(u64, u64), [Vec<Frame>; 2]>;

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        self.source.as_ref().map_or(Ok(()), |source| write!(f, " ({source})"))
    }
}

/// Without the parameters and template arguments of C++ and Rust, which can fill a screen.
pub fn short_function(name: &str) -> String {
    const LONGEST: usize = 60;
    // Go's `main.(*T).f` has no parameters, and `<T as Trait>::f` needs its brackets.
    let is_kept = name.contains(".(") || name.starts_with('<') || name.contains("operator<");
    let (mut short, mut depth) = (String::new(), 0usize);
    for c in name.replace("(anonymous namespace)::", "").replace("operator()", "operator\0").chars()
    {
        depth += usize::from(!is_kept && matches!(c, '<' | '('));
        short.extend((depth == 0).then_some(c));
        depth = depth.saturating_sub(matches!(c, '>' | ')').into());
    }
    let short = short.replace('\0', "()").replace(" const", "");
    let short = Some(short.trim()).filter(|it| !it.is_empty()).unwrap_or(name);
    match short.char_indices().nth_back(LONGEST) {
        Some((at, _)) => format!("…{}", &short[at..]),
        None => short.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::short_function;

    #[test]
    fn a_function_keeps_its_name_and_loses_its_parameters() {
        for (name, short) in [
            ("ns::Pool<std::pair<int, int> >::take(int (*)()) const", "ns::Pool::take"),
            ("main::{lambda()#1}::operator()() const", "main::{lambda#1}::operator()"),
            ("main.(*Ledger).post", "main.(*Ledger).post"),
            ("<shop::Till as core::ops::Drop>::drop", "<shop::Till as core::ops::Drop>::drop"),
            ("(", "("),
        ] {
            assert_eq!(short_function(name), short);
        }
    }
}
