//! What the probes read of a thread beside its stack: its registers, and its runtime's frames.

use collector_common::{
    Address, Kind, ListedThread, RuntimeFrame, SavedRegisters, ThreadContext, Tid,
};
use hashbrown::HashMap;

use crate::event::{Sampled, StackSample};

pub struct Captured {
    sp: Address,
    pub saved: SavedRegisters,
    pub frames: Option<Vec<RuntimeFrame>>,
}

/// A thread can be sampled, and wake another, between the two records of one wait.
const KINDS: [Kind; 4] = [Kind::WAIT, Kind::SLEEP_STACK, Kind::CPU_SAMPLE, Kind::WAKER_STACK];

/// By the thread, and the kind of the record with the stack. `None` stands for its listing.
#[derive(Default)]
pub struct Contexts(HashMap<(Tid, Option<Kind>), Captured>);

impl Contexts {
    pub fn take(&mut self, context: &ThreadContext, frames: &[RuntimeFrame]) {
        let frames = (context.has_frames != 0).then(|| frames.to_vec());
        let captured = Captured { sp: context.sp, saved: context.saved, frames };
        self.0.insert((context.tid, Some(context.precedes)), captured);
    }

    pub fn take_listed(&mut self, thread: &ListedThread) {
        let captured = Captured { sp: thread.registers.sp, saved: thread.saved, frames: None };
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
