//! The agent's view of [`Shared`].

use std::{
    mem::offset_of,
    os::fd::{AsFd as _, AsRawFd as _, RawFd},
    sync::atomic::{AtomicU64, Ordering::Release},
};

use anyhow::{Context as _, Result};
use aya::maps::{Array, IterableMap as _, MapData};
use collector_common::{
    Control, Loss, Pid, QuickContention, QuickSlot, RuleIndex, Shared, TARGET_WORDS, Tid, WakerName,
};

use super::mapped::{Mapped, Plain};

pub struct SharedMap {
    map: Array<MapData, Plain<Shared>>,
    memory: Mapped,
}

const WORD: usize = size_of::<u64>();

type Words<const N: usize> = [AtomicU64; N];

impl SharedMap {
    pub fn create() -> Result<Self> {
        const MMAPABLE: u32 = 1 << 10;
        let map = Array::create(1, MMAPABLE).context("cannot create the eBPF maps")?;
        let memory = Mapped::new(map.map().fd().as_fd(), 0, size_of::<Shared>(), true)?;
        Ok(Self { map, memory })
    }

    pub fn fd(&self) -> RawFd {
        self.map.map().fd().as_fd().as_raw_fd()
    }

    /// Of the array at `offset`.
    fn element<const N: usize>(&self, offset: usize, index: u32) -> &Words<N> {
        &self.memory.words()[offset / WORD..].as_chunks().0[index as usize]
    }

    pub fn set_control(&self, control: &Control) {
        let new: [u64; size_of::<Control>() / WORD] = bytemuck::must_cast(*control);
        let words = &self.memory.words()[offset_of!(Shared, control) / WORD..];
        words.iter().zip(new).for_each(|(word, value)| word.store(value, Release));
    }

    pub fn targets(&self) -> &Words<{ TARGET_WORDS as usize }> {
        self.element(offset_of!(Shared, targets), 0)
    }

    /// The first word is its owner.
    pub fn quick_slot(&self, tid: Tid) -> &Words<{ size_of::<QuickSlot>() / WORD }> {
        self.element(offset_of!(Shared, quick_slots), QuickSlot::index(tid))
    }

    pub fn contention(&self, index: u32) -> &Words<{ size_of::<QuickContention>() / WORD }> {
        self.element(offset_of!(Shared, contention), index)
    }

    pub fn unwind_rule(&self, index: RuleIndex) -> &AtomicU64 {
        &self.element::<1>(offset_of!(Shared, unwind_cache), index.0)[0]
    }

    pub fn waker_name(&self, pid: Pid) -> &Words<{ size_of::<WakerName>() / WORD }> {
        self.element(offset_of!(Shared, waker_names), WakerName::index(pid))
    }

    pub fn losses(&self, cause: Loss) -> &AtomicU64 {
        &self.element::<1>(offset_of!(Shared, losses), cause.0.into())[0]
    }
}
