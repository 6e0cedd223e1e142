//! What ran on the CPUs: the targets' own stacks, and the processes that kept them waiting.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use collector_common::{CallNumber, Mode, Pid};

use super::{CodeLocation, Head, Label, TimeSum, pool::pooled, summary::Summed};
use crate::memory::Charge;

/// The samples of one stack in one mode.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct SampleStat {
    pub(super) head: Head,
    pub count: u64,
}

pub struct SampledStack {
    pub trace: Box<dyn CodeLocation>,
    pub mode: Mode,
    /// In [`Mode::CALL`].
    pub call: CallNumber,
    /// One of the threads, whose names differ only in their numbers.
    pub thread: Option<Arc<Label>>,
    /// That of the call, or of a page fault.
    pub file: Option<Arc<Label>>,
    pub(super) _charge: Charge,
}

/// One process's time on a CPU while threads of another, or its own, were waiting for it.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ContenderStat {
    pub(super) head: Head,
    pub time: TimeSum,
    pub waiter: Pid,
    pub contender: Pid,
    pub(super) is_target: u64,
}

impl ContenderStat {
    pub fn is_target(&self) -> bool {
        self.is_target != 0
    }
}

pooled!(SampleStat, ContenderStat);

impl Summed for SampleStat {
    fn add(&mut self, other: &Self) {
        self.count += other.count;
    }
}

impl Summed for ContenderStat {
    fn add(&mut self, other: &Self) {
        self.time.add(other.time);
    }
}
