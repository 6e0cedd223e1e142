//! A call site as the store keeps it: the native call, and what a runtime says of it.

use std::sync::{Arc, OnceLock};

use crate::{
    frame::Frame,
    instrument::RuntimeWait,
    process::{CallLocation, LockSample},
    store::CodeLocation,
};

/// One wait whose callee-saved registers were known, and one whose were not.
pub type LockSamples = Arc<[OnceLock<Option<LockSample>>; 2]>;

/// What tells call sites apart, beyond their native calls.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Annotation {
    pub wait: Option<RuntimeWait>,
    /// A runtime's frames, which take the place of the native call.
    pub frames: Vec<Frame>,
}

pub struct Site {
    pub call: Option<CallLocation>,
    pub annotation: Annotation,
    pub lock: LockSamples,
}

impl CodeLocation for Site {
    fn name(&self) -> &str {
        let managed = self.annotation.frames.first().map(Frame::site);
        managed.or_else(|| self.call.as_ref().map(CallLocation::source)).unwrap_or_default()
    }

    fn own_frames(&self) -> &[Frame] {
        match &self.call {
            Some(call) if self.annotation.frames.is_empty() => call.own_frames(),
            _ => &self.annotation.frames,
        }
    }

    fn runtime_wait(&self) -> Option<&RuntimeWait> {
        self.annotation.wait.as_ref()
    }

    fn lock_name(&self) -> Option<&str> {
        self.lock.iter().find_map(|it| it.get()?.as_ref()?.name())
    }
}
