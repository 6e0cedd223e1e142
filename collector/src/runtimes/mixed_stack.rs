//! Walks a stack on which a JIT compiler's frames lie among the native ones.

use std::sync::Arc;

use collector_common::{Address, Registers};

use super::{Sample, Trace};
use crate::{
    frame::Frame,
    process::{AddressSpace, Step, TracedCall},
};

/// One frame of generated code.
#[derive(Clone)]
pub struct JitFrame {
    /// The functions in it, innermost first, each with whether it is the user's own.
    pub functions: Vec<(Arc<Frame>, bool)>,
    /// `None` if the walk ends here.
    pub step: Option<Step>,
    pub is_outermost: bool,
}

/// `jit` is given each frame that is in no module, and whether that is the innermost.
pub fn trace(
    space: &mut AddressSpace,
    sample: Sample<'_>,
    keeps_frame_pointers: bool,
    mut jit: impl FnMut(Registers, bool) -> Option<JitFrame>,
) -> Trace {
    const DEEPEST: usize = 256;
    let mut trace = Trace { calls: Vec::new(), starts_unmapped: false, is_cut: true };
    let (mut registers, mut previous) = (sample.registers, None);
    for depth in 0..DEEPEST {
        let ip = Address(registers.ip.0.wrapping_sub(1));
        let step = if let Some((step, is_own)) = space.step_at(ip)
            && let Some((module, at)) = space.locate(ip)
        {
            trace.calls.push((TracedCall::Native(Arc::clone(module), at), is_own));
            trace.is_cut = !space.is_outermost(ip);
            step.or((keeps_frame_pointers && trace.is_cut).then_some(Step::FRAME_POINTER))
        } else if let Some(frame) = jit(registers, depth == 0) {
            let named = frame.functions.into_iter();
            trace.calls.extend(named.map(|(it, is_own)| (TracedCall::Managed(it), is_own)));
            trace.is_cut = !frame.is_outermost;
            frame.step
        } else {
            // The vDSO keeps a frame pointer.
            trace.starts_unmapped |= depth == 0 && !sample.stack.bytes.is_empty();
            (depth == 0).then_some(Step::FRAME_POINTER)
        };
        let Some(next) = step.and_then(|it| it.after(previous).take(registers, sample.stack))
        else {
            break;
        };
        (registers, previous) = (next, step);
    }
    trace
}

impl Trace {
    /// Where there are a runtime's frames, its native code is no user's.
    pub(super) fn with_only_managed_own(mut self) -> Self {
        let is_managed = |call: &TracedCall| matches!(call, TracedCall::Managed(_));
        if self.calls.iter().any(|(call, is_own)| *is_own && is_managed(call)) {
            self.calls.iter_mut().for_each(|(call, is_own)| *is_own &= is_managed(call));
            self.starts_unmapped = false;
        }
        self
    }
}
