//! Stack traces. Their native frames are named when read, since that may load debug information.

use std::sync::{Arc, OnceLock};

use super::{CallLocation, Module};
use crate::frame::{Frame, FrameCache};

/// A frame that no longer needs its process.
#[derive(Clone)]
pub enum TracedCall {
    /// By an address in the module.
    Native(Arc<Module>, u64),
    /// One that a runtime has named.
    Managed(Arc<Frame>),
}

impl TracedCall {
    fn frames(&self, of_native: impl FnOnce(&CallLocation) -> Vec<Frame>) -> Vec<Frame> {
        match self {
            Self::Native(module, at) => of_native(&CallLocation::new(Arc::clone(module), *at)),
            Self::Managed(frame) => vec![Frame::clone(frame)],
        }
    }
}

pub struct StackTrace {
    /// Innermost first, each with whether it may be the user's own code.
    calls: Box<[(TracedCall, bool)]>,
    starts_unmapped: bool,
    /// The copy of the stack, or the unwind tables, ended before the thread's first function.
    is_cut: bool,
    frames: OnceLock<Box<[Frame]>>,
    own_frames: OnceLock<Box<[Frame]>>,
    text: OnceLock<String>,
}

impl StackTrace {
    /// See [`super::Trace`].
    pub fn new(calls: Box<[(TracedCall, bool)]>, starts_unmapped: bool, is_cut: bool) -> Self {
        let (frames, own_frames, text) = Default::default();
        Self { calls, starts_unmapped, is_cut, frames, own_frames, text }
    }

    pub fn frames(&self) -> &[Frame] {
        self.frames.get_or_init(|| {
            let frames = self.calls.iter().flat_map(|it| it.0.frames(CallLocation::frames));
            let top = self.starts_unmapped.then(Frame::unmapped);
            top.into_iter().chain(frames).chain(self.is_cut.then(Frame::ellipsis)).collect()
        })
    }

    pub fn own_frames(&self) -> &[Frame] {
        self.own_frames.get_or_init(|| {
            let own = self.calls.iter().filter(|it| it.1);
            let own = own.flat_map(|it| it.0.frames(|call| call.inlined_own_frames(true)));
            self.is_in_jit().then(Frame::unmapped).into_iter().chain(own).collect()
        })
    }

    /// Only a library calls the vDSO.
    fn is_in_jit(&self) -> bool {
        self.starts_unmapped && self.calls.first().is_none_or(|it| it.1)
    }

    /// With the first of its own frames. It keeps neither.
    pub fn frames_with(&self, cache: &mut FrameCache) -> (Vec<Frame>, Option<Frame>) {
        let (mut all, mut first) = (
            Vec::from_iter(self.starts_unmapped.then(Frame::unmapped)),
            self.is_in_jit().then(Frame::unmapped),
        );
        for (call, is_own) in &self.calls {
            let name = || {
                [call.frames(CallLocation::frames), call.frames(|it| it.inlined_own_frames(true))]
            };
            let [frames, own] = match call {
                TracedCall::Native(module, at) => {
                    cache.entry((module.id.number(), *at)).or_insert_with(name)
                }
                TracedCall::Managed(_) => &mut name(),
            };
            all.extend_from_slice(frames);
            first = first.or_else(|| own.first().filter(|_| *is_own).cloned());
        }
        all.extend(self.is_cut.then(Frame::ellipsis));
        (all, first)
    }

    pub fn text(&self) -> &str {
        self.text.get_or_init(|| {
            self.frames().iter().map(Frame::to_string).collect::<Vec<_>>().join(Frame::SEPARATOR)
        })
    }
}
