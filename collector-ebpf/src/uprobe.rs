//! A call to a mutex function, seen on entry alone.
//!
//! The call is pushed as a wait of no length. If it then blocks, its futex waits follow in the same
//! chain and the agent joins them to it. So no return probe is needed.

use aya_ebpf::{EbpfContext as _, helpers::generated, macros::uprobe, programs::ProbeContext};
use collector_common::{Address, Class, Flags, Op};

use crate::{arch::Regs, kernel::current, maps, ring, slot};

#[uprobe]
fn mutex_call(context: ProbeContext) -> u32 {
    record(&context);
    0
}

#[inline(always)]
fn record(context: &ProbeContext) -> Option<()> {
    let (pid, tid) = current();
    if !maps::is_traced(pid) {
        return None;
    }
    // SAFETY: a uprobe's context is the thread's registers, which is what the helper wants too.
    let (regs, op) = unsafe {
        (Regs::new(context.regs), Op(generated::bpf_get_attach_cookie(context.as_ptr()) as u8))
    };
    let slot = slot::find_or_create(tid)?;
    slot::prepare(slot, pid, tid, regs, Class::MUTEX, op)?;
    slot.chain_word = Address(0);
    if !slot.switches.enabled.contains(Class::ANY_SYNCH) {
        return None;
    }
    slot.wait.object = regs.arg(0);
    slot.wait.chain = slot.wait.sequence;
    if op != Op::TRY_LOCK {
        slot.chain_word = Address(slot.wait.object);
        slot.chain_counted = 1;
    }
    slot.wait.flags.set(Flags::TIMED, slot.switches.timed.contains(Class::ANY_SYNCH));
    slot.wait.start = slot::stamp(slot);
    slot.wait.end = slot.wait.start;
    ring::push_wait(slot);
    Some(())
}
