//! The per-thread slot that holds the wait in progress and the time in each state.

use aya_ebpf::{
    bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST},
    macros::map,
    maps::HashMap,
};
use collector_common::{
    CallSiteId, Class, FutexCommand, Loss, Nanos, Op, Pid, ProbeConfig, QuickSlot, SleepFlags,
    Slot, Tid, WaitFlags, Waiting,
};

use crate::{
    arch::{Regs, store_fence},
    clock,
    kernel::{exchange, fresh, put},
    maps::{MAX_TASKS, borrow, control, lose, shared},
    within,
};

#[map]
static SLOTS: HashMap<Tid, Slot> = HashMap::with_max_entries(MAX_TASKS, BPF_F_NO_PREALLOC);

// SAFETY: `Slot` is plain data.
static EMPTY: Slot = unsafe { core::mem::zeroed() };

#[inline(always)]
fn quick(tid: Tid) -> &'static mut QuickSlot {
    &mut shared().quick_slots[QuickSlot::index(tid) as usize]
}

#[inline(always)]
pub fn find(tid: Tid) -> Option<&'static mut Slot> {
    let quick = quick(tid);
    if fresh(&quick.owner) == QuickSlot::owned_by(tid) {
        Some(&mut quick.slot)
    } else {
        borrow(SLOTS.get_ptr_mut(tid))
    }
}

#[inline(always)]
pub fn find_or_create(tid: Tid) -> Option<&'static mut Slot> {
    find(tid).or_else(|| {
        create(tid);
        let slot = find(tid);
        if slot.is_none() {
            lose(Loss::SLOT);
        }
        slot
    })
}

#[inline(never)]
fn create(tid: Tid) {
    // By reference: a copy would not fit in the 512 bytes of stack.
    let empty: &Slot = &EMPTY;
    // The task iterator may be making the same slot on another CPU.
    let is_for = |owner| owner == QuickSlot::claimed_by(tid) || owner == QuickSlot::owned_by(tid);
    let quick = quick(tid);
    if exchange(&mut quick.owner, QuickSlot::FREE, QuickSlot::claimed_by(tid)) {
        quick.slot = *empty;
        store_fence(&mut quick.owner);
        quick.owner = QuickSlot::owned_by(tid);
    } else if !is_for(fresh(&quick.owner)) {
        let _ = SLOTS.insert(tid, empty, BPF_NOEXIST.into());
    }
}

#[inline(always)]
pub fn remove(tid: Tid) {
    if !exchange(&mut quick(tid).owner, QuickSlot::owned_by(tid), QuickSlot::FREE) {
        let _ = SLOTS.remove(tid);
    }
}

/// Clears the slot for a new wait, under the flags now in force.
#[inline(always)]
pub fn prepare(slot: &mut Slot, pid: Pid, tid: Tid, regs: Regs, class: Class, op: Op) {
    slot.waiting = Waiting::NO;
    slot.unnamed = 0;
    store_fence(&mut slot.wait.start.0);
    let config: &[u64; size_of::<ProbeConfig>() / size_of::<u64>()] =
        bytemuck::must_cast_ref(&control().config);
    put(&mut slot.config, config.each_ref().map(fresh));
    let wait = &mut slot.wait;
    wait.class = class;
    wait.other_class = class;
    wait.op = op;
    wait.flags = WaitFlags::empty();
    wait.futex = FutexCommand::NONE;
    wait.generation = slot.config.generation;
    wait.pid = pid;
    wait.tid = tid;
    wait.sequence = wait.sequence.wrapping_add(1);
    put(&mut wait.result, [0]);
    // These cover the addresses of a `LockDetail` too.
    let io = wait.io_mut();
    put(&mut io.object, [0]);
    put(&mut io.far_end, [0]);
    put(&mut io.address, [0]);
    put(&mut io.bytes, [0]);
    wait.fd = -1;
    put(&mut wait.wake, [0; 2]);
    wait.call_site = CallSiteId(0);
    put(&mut wait.blocked, [0]);
    put(&mut wait.kernel_function, [0]);
    wait.sleep = SleepFlags::empty();
    wait.registers = regs.frame();
}

/// Makes the last wait a new one, of which the caller sets what differs.
#[inline(always)]
pub fn reuse(slot: &mut Slot, regs: Regs) {
    slot.waiting = Waiting::NO;
    store_fence(&mut slot.wait.start.0);
    slot.wait.sequence = slot.wait.sequence.wrapping_add(1);
    slot.wait.registers = regs.frame();
}

/// The class whose ENABLED and TIMED flags apply to the wait.
#[inline(always)]
pub fn governing_class(slot: &Slot) -> Class {
    if slot.wait.class.is_synch() { Class::ANY_SYNCH } else { slot.wait.class }
}

/// Reads the clock that the wait began under.
#[inline(always)]
pub fn stamp(slot: &Slot) -> Nanos {
    if slot.wait.flags.contains(WaitFlags::TIMED) {
        clock::now(slot.config.coarse.contains(slot.wait.class))
    } else {
        Nanos(0)
    }
}

/// Starts the clock last, so that the probe's own work is not part of the wait.
#[inline(always)]
pub fn begin(slot: &mut Slot) {
    slot.wait.start = stamp(slot);
    if slot.call.flags.contains(WaitFlags::FROM_LIBRARY) {
        within::start_at_library(slot);
        slot.call.flags = WaitFlags::empty();
    }
    store_fence(&mut slot.wait.start.0);
    slot.waiting = Waiting::IN_CALL;
}
