//! A [`Kernel`] and a [`Ring`] whose state a test sets and reads.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard},
};

use anyhow::Result;
use bytemuck::Pod;
use collector_common::{
    ChainHash, Contention, Control, KernelAddress, ListedThread, Loss, Nanos, Pid, RuleIndex,
    RuntimeLayout, Slot, ThreadTimes, Tid, UnwindRule,
};

pub use super::kernel::Overflow;
use super::kernel::{Kernel, MapMemory, Pace, Ring};

#[derive(Default)]
pub struct State {
    pub now: Nanos,
    pub attached: BTreeSet<&'static str>,
    pub skipped: HashMap<&'static str, u64>,
    pub threads: Vec<ListedThread>,
    pub control: Control,
    pub traced: BTreeSet<Pid>,
    pub slots: HashMap<Tid, Slot>,
    pub muted: BTreeSet<Tid>,
    pub losses: HashMap<Loss, u64>,
    pub overflow: Vec<Overflow>,
    pub final_times: HashMap<Tid, ThreadTimes>,
}

#[derive(Clone, Default)]
pub struct FakeKernel(Arc<Mutex<State>>);

impl FakeKernel {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

fn set<T: Ord>(set: &mut BTreeSet<T>, member: T, is_in: bool) {
    if is_in {
        set.insert(member)
    } else {
        set.remove(&member)
    };
}

impl Kernel for FakeKernel {
    fn now(&self) -> Nanos {
        self.state().now
    }

    fn attach(&mut self, program: &'static str) -> Result<()> {
        self.state().attached.insert(program);
        Ok(())
    }

    fn detach(&mut self, program: &'static str) {
        self.state().attached.remove(program);
    }

    fn skipped_runs(&self, program: &'static str) -> u64 {
        self.state().skipped.get(program).copied().unwrap_or(0)
    }

    fn list_threads(&self) -> Vec<ListedThread> {
        self.state().threads.clone()
    }

    fn set_control(&mut self, control: &Control) {
        self.state().control = *control;
    }

    fn set_traced(&self, pid: Pid, traced: bool) {
        set(&mut self.state().traced, pid, traced);
    }

    fn is_traced(&self, pid: Pid) -> bool {
        self.state().traced.contains(&pid)
    }

    fn traced(&self) -> Vec<Pid> {
        self.state().traced.iter().copied().collect()
    }

    fn cache_unwind_rule(&self, _: &mut RuleIndex, _: ChainHash, _: UnwindRule) {}

    fn clear_unwind_rules(&self) {}

    fn set_runtime(&mut self, _: Pid, _: Option<RuntimeLayout>) -> bool {
        true
    }

    fn slot(&self, tid: Tid) -> Option<Slot> {
        self.state().slots.get(&tid).copied()
    }

    fn remove_slot(&mut self, tid: Tid) {
        self.state().slots.remove(&tid);
    }

    fn set_muted(&mut self, tid: Tid, muted: bool) {
        set(&mut self.state().muted, tid, muted);
    }

    fn losses(&self, cause: Loss) -> u64 {
        self.state().losses.get(&cause).copied().unwrap_or(0)
    }

    fn take_overflow(&mut self, _: u32) -> Vec<Overflow> {
        std::mem::take(&mut self.state().overflow)
    }

    fn take_final_times(&mut self, tid: Tid) -> Option<ThreadTimes> {
        self.state().final_times.remove(&tid)
    }

    fn ended_threads(&self) -> Vec<Tid> {
        self.state().final_times.keys().copied().collect()
    }

    fn take_contention(&mut self) -> Vec<(Contention, Nanos)> {
        Vec::new()
    }

    fn kernel_symbol(&self, _: KernelAddress) -> Option<String> {
        None
    }

    fn waker_name(&self, _: Pid) -> Option<String> {
        None
    }

    fn flush_log(&mut self) {}

    fn map_memory(&self) -> MapMemory {
        MapMemory::default()
    }
}

/// Holds each record in words, for their alignment.
#[derive(Default)]
pub struct FakeRing(VecDeque<(Vec<u64>, usize)>);

impl FakeRing {
    pub fn push<T: Pod>(&mut self, record: T, tail: &[u8]) {
        let bytes = [bytemuck::bytes_of(&record), tail].concat();
        let mut words = vec![0u64; bytes.len().div_ceil(size_of::<u64>())];
        bytemuck::cast_slice_mut(&mut words)[..bytes.len()].copy_from_slice(&bytes);
        self.0.push_back((words, bytes.len()));
    }
}

impl Ring for FakeRing {
    fn drain(&mut self, _: Pace, mut consume: impl FnMut(&[u8])) {
        self.0.drain(..).for_each(|(words, len)| consume(&bytemuck::cast_slice(&words)[..len]));
    }

    fn used(&self) -> u64 {
        self.0.iter().map(|(_, len)| *len as u64).sum()
    }

    fn is_filling(&self) -> bool {
        false
    }
}
