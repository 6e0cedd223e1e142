//! The runtimes that have been found in the targets.

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RuntimeInfo {
    pub name: &'static str,
    pub version: Option<String>,
    /// Why it gets only the native view.
    pub refusal: Option<&'static str>,
}
