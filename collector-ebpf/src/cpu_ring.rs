//! Pushing into this CPU's ring. See `collector_common::CpuRingShape`.

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use collector_common::{CpuRingEntry, CpuRingPositions, CpuRingShape, FutexSleep};

use crate::{
    arch::store_fence,
    kernel::{constant, current_cpu, fresh},
    maps::borrow,
    ring,
};

/// Both are sized by the agent.
#[map]
static CPU_POSITIONS: Array<CpuRingPositions> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static CPU_ENTRIES: Array<CpuRingEntry> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// For a sleep that ends now. Outside `sched_switch`, or if this CPU's ring is full, it goes into the
/// main ring. False if there is no room there.
#[inline(always)]
pub fn push(is_in_switch: bool, build: impl Fn(&mut FutexSleep)) -> bool {
    is_in_switch && try_push(&build) || ring::push_in_place(&build)
}

#[inline(always)]
fn try_push(build: impl FnOnce(&mut FutexSleep)) -> bool {
    let (cpu, len) = (current_cpu(), constant!(cpu_rings.len));
    let Some(own) = borrow(CPU_POSITIONS.get_ptr_mut(cpu)) else { return false };
    let used = own.producer.wrapping_sub(fresh(&own.consumer));
    if used >= len.into() {
        return false;
    }
    let index = CpuRingShape::index(len, cpu, own.producer);
    let Some(entry) = borrow(CPU_ENTRIES.get_ptr_mut(index)) else { return false };
    entry.main_position = ring::position();
    build(&mut entry.sleep);
    store_fence(&mut entry.main_position);
    own.producer = own.producer.wrapping_add(1);
    if used == u64::from(len - len / 4) {
        ring::wake_agent();
    }
    true
}
