//! Spares a Python thread the native half of a walk, and the search for its state.
//!
//! A thread that sleeps at the same instruction, at the same depth and on the same futex is taken to
//! have the same native frames. Its Python frames are always read. If no rule leads from that half to them,
//! the whole stack is walked.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use collector_common::{Address, CallSiteId, ChainHash, Wait};

use crate::maps::borrow;

const ENTRIES: u64 = 256;

/// Zero is no key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub u64);

pub struct Entry {
    pub key: Key,
    pub partial: CallSiteId,
    pub thread_state: u64,
}

/// Only `sched_switch` uses it, so no entry is read half written.
#[map]
static SITE_CACHE: PerCpuArray<Entry> = PerCpuArray::with_max_entries(ENTRIES as u32, 0);

impl Key {
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn of(wait: &Wait) -> Self {
        let word = if wait.class.is_synch() { wait.lock().word } else { Address(0) };
        let call = Address(u64::from(wait.tid.0) << u32::BITS | u64::from(wait.call.0));
        let start = ChainHash::begin(wait.pid, wait.code_epoch).then(call);
        Self(start.then(wait.registers.ip).then(wait.registers.sp).then(word).0)
    }

    /// Its place, which may hold another key.
    #[inline(always)]
    pub fn entry(self) -> Option<&'static mut Entry> {
        borrow(SITE_CACHE.get_ptr_mut((self.0 % ENTRIES) as u32))
    }
}
