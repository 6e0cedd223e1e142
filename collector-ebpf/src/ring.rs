//! Pushing records, and when to wake the agent for them.

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, BPF_RINGBUF_HDR_SZ};
use collector_common::{Loss, Task};

use crate::{
    kernel::{Typed, constant, offset},
    maps::{RING, lose},
};

/// Where the next record will begin.
#[inline(always)]
pub fn position() -> u64 {
    Typed::ring_of(&RING).load_at(offset!(ring_producer))
}

/// The bytes in use, and all that there are.
#[inline(always)]
pub fn fill() -> (u64, u64) {
    let consumed = Typed::ring_of(&RING).load_at::<u64>(offset!(ring_consumer));
    (position().wrapping_sub(consumed), constant!(ring_size).into())
}

/// With a record that it skips. If there is no room for that, the agent is awake.
#[inline(never)]
pub fn wake_agent() {
    if let Some(entry) = RING.reserve::<u64>(0) {
        entry.discard(BPF_RB_FORCE_WAKEUP.into());
    }
}

/// The agent polls on a timer, and is woken only as the ring fills past each eighth.
#[inline(always)]
pub fn wakeup(used: u64, size: u64, len: usize) -> u64 {
    let crossed = (used + len as u64 + u64::from(BPF_RINGBUF_HDR_SZ)) ^ used >= size / 8;
    if crossed { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP }.into()
}

/// Waits and names leave the last eighth free, so that lifecycle records outlast a flood.
#[inline(always)]
fn is_crowded(used: u64, size: u64) -> bool {
    used >= size - size / 8
}

/// Builds a record of plain data in the ring itself. False if there is no room.
#[inline(always)]
pub fn push_in_place<T: 'static>(build: impl FnOnce(&mut T)) -> bool {
    push_waking(false, build)
}

/// The same, and wakes the agent at once if it `is_urgent`.
#[inline(always)]
pub fn push_waking<T: 'static>(is_urgent: bool, build: impl FnOnce(&mut T)) -> bool {
    let (used, size) = fill();
    if is_crowded(used, size) {
        return false;
    }
    let Some(mut entry) = RING.reserve::<T>(0) else {
        return false;
    };
    // SAFETY: the record is plain data in memory that the kernel has reserved for us.
    build(unsafe { entry.assume_init_mut() });
    entry.submit(if is_urgent {
        BPF_RB_FORCE_WAKEUP.into()
    } else {
        wakeup(used, size, size_of::<T>())
    });
    true
}

/// False if there is no room.
#[inline(always)]
pub fn push(record: &[u8]) -> bool {
    let (used, size) = fill();
    !is_crowded(used, size) && RING.output::<[u8]>(record, wakeup(used, size, record.len())).is_ok()
}

/// As [`push_lifecycle`].
#[inline(always)]
pub fn push_lifecycle_in_place(build: impl FnOnce(&mut Task)) {
    let Some(mut entry) = RING.reserve::<Task>(0) else {
        return lose(Loss::RING_LIFECYCLE);
    };
    // SAFETY: the record is plain data in memory that the kernel has reserved for us.
    build(unsafe { entry.assume_init_mut() });
    entry.submit(BPF_RB_FORCE_WAKEUP.into());
}

/// Wakes the agent at once, which wants to look at a process while it still lives.
#[inline(always)]
pub fn push_lifecycle(record: &[u8]) -> bool {
    let pushed = RING.output::<[u8]>(record, BPF_RB_FORCE_WAKEUP.into()).is_ok();
    if !pushed {
        lose(Loss::RING_LIFECYCLE);
    }
    pushed
}
