//! What the probes read of a thread beside its stack: its registers, and its runtime's frames.

use collector_common::{
    Address, FrameRecord, Kind, ListedThread, RuntimeFrame, RuntimeKind, SavedRegisters,
    ThreadContext, Tid,
};
use hashbrown::HashMap;

use crate::event::{Sampled, StackSample};

pub struct Captured {
    sp: Address,
    pub saved: SavedRegisters,
    pub frames: Option<Vec<RuntimeFrame>>,
    pub frame_records: Vec<FrameRecord>,
}

/// A thread can be sampled, and wake another, between the two records of one wait.
const KINDS: [Kind; 4] = [Kind::WAIT, Kind::SLEEP_STACK, Kind::CPU_SAMPLE, Kind::WAKER_STACK];

/// By the thread, and the kind of the record with the stack. `None` stands for its listing.
#[derive(Default)]
pub struct Contexts(HashMap<(Tid, Option<Kind>), Captured>);

impl Contexts {
    pub fn take(&mut self, context: &ThreadContext, frames: &[RuntimeFrame]) {
        let (frames, frame_records) = match context.runtime {
            RuntimeKind::NONE => (None, Vec::new()),
            RuntimeKind::FRAME_POINTERS => (None, bytemuck::must_cast_slice(frames).to_vec()),
            _ => (Some(frames.to_vec()), Vec::new()),
        };
        let captured = Captured { sp: context.sp, saved: context.saved, frames, frame_records };
        self.0.insert((context.tid, Some(context.precedes)), captured);
    }

    pub fn take_listed(&mut self, thread: &ListedThread) {
        let (sp, saved) = (thread.registers.sp, thread.saved);
        let captured = Captured { sp, saved, frames: None, frame_records: Vec::new() };
        self.0.insert((thread.tid, None), captured);
    }

    pub fn of(&self, stack: &StackSample<'_>) -> Option<&Captured> {
        let kind = (!matches!(stack.sampled, Sampled::Live)).then_some(stack.kind);
        self.0
            .get(&(stack.tid, kind))
            .filter(|it| it.sp == stack.registers.sp && !stack.bytes.is_empty())
    }

    pub fn end(&mut self, tid: Tid) {
        self.0.remove(&(tid, None));
        KINDS.into_iter().for_each(|kind| _ = self.0.remove(&(tid, Some(kind))));
    }
}
