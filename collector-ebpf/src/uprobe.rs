//! The uprobe on a function of the C library: at its entry or, for an unlock, at its release store.
//!
//! A call to take a lock is pushed as a wait of no length. If it then blocks, its futex waits are
//! marked as parts of it, and the agent joins them. So no return probe is needed.

use aya_ebpf::{EbpfContext as _, helpers::generated, macros::uprobe, programs::ProbeContext};
use collector_common::{
    Address, Class, HAS_LINK_REGISTER, LibraryCookie, LibraryFlags, LinkRegister, NO_ARG, Op,
    REACH_UNIT, WaitFlags,
};

use crate::{
    arch::Regs, clock, kernel::read_user, scheduler, slot, targets::is_traced, task::Task, waits,
    within,
};

/// The thread's registers and the probe's cookie, if the thread is traced.
#[inline(always)]
pub fn enter_probe(context: &ProbeContext) -> Option<(Regs, u64)> {
    // SAFETY: a uprobe's context is the thread's registers, which is what the helper wants too.
    is_traced(Task::current().pid()).then(|| unsafe {
        (Regs::new(context.regs), generated::bpf_get_attach_cookie(context.as_ptr()))
    })
}

#[uprobe]
fn library_call(context: ProbeContext) -> u32 {
    if let Some((regs, cookie)) = enter_probe(&context) {
        record(regs, bytemuck::must_cast(cookie));
    }
    0
}

#[inline(always)]
fn record(regs: Regs, cookie: LibraryCookie) -> Option<()> {
    let (frame, task) = (regs.frame(), Task::current());
    let (pid, tid) = (task.pid(), task.tid());
    // An unlock skips this slow read, since the lock may still be held.
    let releases = cookie.op == Op::UNLOCK;
    let is_glibc = !cookie.flags.contains(LibraryFlags::NOT_GLIBC);
    let returns_to = if releases && is_glibc { 0 } else { regs.return_address().0 };
    let [before, after] = cookie.reach.map(|units| u64::from(units) * REACH_UNIT);
    let nested = returns_to.wrapping_sub(frame.ip.0 - before) < before + after;
    let timeout = cookie.operands.timeout();
    if nested || timeout != NO_ARG && regs.function_arg(timeout) == 0 {
        return None;
    }
    let slot = slot::find_or_create(tid)?;
    if cookie.flags.contains(LibraryFlags::SHARED_WITH_COND)
        && within::is_cond_wait_unlock(&mut slot.call, &frame)
    {
        return None;
    }
    scheduler::recover_missed_switch(slot);
    slot::prepare(slot, pid, tid, regs, cookie.class, cookie.op);
    let config = slot.config;
    let call = &mut slot.call;
    call.sp = frame.sp;
    call.returns_to = Address(returns_to);
    call.class = cookie.class;
    call.op = cookie.op;
    call.object = regs.object(cookie.operands.object());
    call.sequence = slot.wait.sequence;
    call.flags = if is_glibc { WaitFlags::empty() } else { WaitFlags::NOT_GLIBC };
    call.unlock_due = (cookie.class == Class::COND && cookie.op != Op::DESTROY).into();
    if cookie.class == Class::FUTEX || !cookie.class.is_synch() {
        call.start = clock::now(config.coarse.contains(cookie.class));
        call.flags = WaitFlags::FROM_LIBRARY;
        return None;
    }

    let counts = config.probed.contains(cookie.class) && !releases && cookie.op != Op::DESTROY;
    // A condition wait releases its mutex, which matters even if the wait itself is not probed.
    let matters = config.probed.contains(cookie.class)
        || cookie.class == Class::COND && config.probed.contains(Class::MUTEX);
    if !matters || !config.enabled.contains(Class::ANY_SYNCH) {
        return None;
    }
    let wait = &mut slot.wait;
    wait.flags = call.flags;
    call.flags.set(WaitFlags::COUNTED, counts && !cookie.op.is_trylock());
    wait.flags.set(WaitFlags::RELEASE, !counts);
    wait.flags.set(WaitFlags::TIMED, config.timed.contains(Class::ANY_SYNCH));
    wait.lock_mut().lock = call.object;
    wait.lock_mut().cond_mutex = Address(regs.function_arg(1));
    wait.chain = wait.sequence;
    // As if the function had returned, so that the walk needs no unwind tables for it.
    (wait.registers.ip, wait.registers.link) = (call.returns_to, LinkRegister::UNKNOWN);
    wait.registers.sp.0 += if HAS_LINK_REGISTER { 0 } else { size_of::<Address>() as u64 };
    if releases && cookie.class == Class::MUTEX {
        // A mutex that is free may already be another thread's, or gone.
        let is_free = cookie.flags.contains(LibraryFlags::AT_RELEASE);
        wait.lock_mut().memory =
            if is_free { Default::default() } else { read_user(call.object.0).0 };
    }
    slot.chain_word = Address(0);
    slot.wait.start = slot::stamp(slot);
    slot.wait.end = slot.wait.start;
    if releases {
        waits::push_release(slot)
    } else {
        waits::push_wait(slot, false, None)
    }
    Some(())
}
