//! Follows the agent's signs up a thread's stack. See `collector_common::Sign`.

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use collector_common::{
    Address, CODE_EPOCHS, LONGEST_ROUTE, Pid, Registers, RouteId, SIGNS, Sign, Trail, Wait,
};

use crate::{
    kernel::{add, fresh, read_user},
    maps::borrow,
};

#[map]
static SIGNPOSTS: Array<u64> = Array::with_max_entries(SIGNS, BPF_F_MMAPABLE);

#[map]
static EPOCHS: Array<u64> = Array::with_max_entries(CODE_EPOCHS, 0);

/// The process's addresses may now mean other code. Call after the agent has been told which.
#[inline(always)]
pub fn forget(pid: Pid) {
    if let Some(epoch) = borrow(EPOCHS.get_ptr_mut(pid.0 % CODE_EPOCHS)) {
        add(epoch, 1);
    }
}

#[inline(always)]
pub fn code_epoch(pid: Pid) -> u32 {
    EPOCHS.get(pid.0 % CODE_EPOCHS).map_or(0, |epoch| *epoch as u32)
}

#[inline(always)]
fn sign_at(place: u32) -> Sign {
    Sign(SIGNPOSTS.get(place).map_or(0, fresh))
}

/// Zero if a sign is missing.
#[inline(always)]
pub fn find(wait: &Wait) -> RouteId {
    let Registers { ip, sp, bp } = wait.registers;
    RouteId(follow_signs(wait.pid.0, wait.code_epoch, ip.0, sp.0, bp.0))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn follow_signs(pid: u32, code_epoch: u32, ip: u64, mut sp: u64, bp: u64) -> u32 {
    let mut trail = Trail::begin(Pid(pid), code_epoch).then(Address(ip));
    // The frame pointer is read only when a step needs it.
    let mut saved_at = 0;
    for _ in 0..LONGEST_ROUTE {
        let [first, second] = trail.places();
        let mut sign = sign_at(first);
        if !sign.is_for(trail) {
            sign = sign_at(second);
            if !sign.is_for(trail) {
                break;
            }
        }
        if sign.has_arrived() {
            return sign.route().0;
        }
        if sign.is_from_frame_pointer() {
            sp = if saved_at == 0 { bp } else { read_user(saved_at).0 };
        }
        sp = sp.wrapping_add(sign.offset());
        if sign.saved() != 0 {
            saved_at = sp.wrapping_sub(sign.saved());
        }
        trail = trail.then(Address(read_user(sp.wrapping_sub(8)).0));
    }
    0
}
