//! Walks a user stack by the unwind rules that the agent has cached. See `collector_common::UnwindRule`.

use core::mem::MaybeUninit;

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use collector_common::{
    Address, CODE_EPOCHS, CallSiteId, ChainHash, MAX_WALKED_FRAMES, Pid, Registers, RuntimeFrame,
    RuntimeKind, SITE_FRAMES, UNWIND_RULES, UnwindRule, Wait, interpreter,
};

use crate::{
    arch::strip_signature,
    kernel::{add, fresh, read_user},
    maps::borrow,
    runtime::{self, FieldBuffer},
};

#[map]
static UNWIND_CACHE: Array<u64> = Array::with_max_entries(UNWIND_RULES, BPF_F_MMAPABLE);

#[map]
static EPOCHS: Array<u64> = Array::with_max_entries(CODE_EPOCHS, 0);

/// Invalidates the process's rules. Call after the record of the new mapping has been pushed.
#[inline(always)]
pub fn invalidate(pid: Pid) {
    if let Some(epoch) = borrow(EPOCHS.get_ptr_mut(pid.0 % CODE_EPOCHS)) {
        add(epoch, 1);
    }
}

#[inline(always)]
pub fn code_epoch(pid: Pid) -> u32 {
    EPOCHS.get(pid.0 % CODE_EPOCHS).map_or(0, |epoch| *epoch as u32)
}

#[inline(always)]
fn rule_at(index: u32) -> UnwindRule {
    UnwindRule(UNWIND_CACHE.get(index).map_or(0, fresh))
}

/// Sets the wait's call site, unless it has one. It stays zero if a rule is missing.
#[inline(always)]
pub fn find_call_site(wait: &mut Wait) {
    if wait.call_site == CallSiteId(0) {
        wait.code_epoch = code_epoch(wait.pid);
        wait.call_site = call_site(wait.pid, wait.code_epoch, wait.registers);
    }
}

/// Of the current thread. Zero if a rule is missing.
#[inline(always)]
pub fn call_site(pid: Pid, code_epoch: u32, frame: Registers) -> CallSiteId {
    let chain = ChainHash::begin(pid, code_epoch).then(frame.ip);
    let site = CallSiteId(walk_stack(chain.0, frame.sp.0, frame.bp.0, frame.link.get().0));
    if site.is_partial() { CallSiteId(walk_runtime(pid.0, code_epoch, site.0)) } else { site }
}

#[inline(always)]
fn rule_for(chain: ChainHash) -> Option<UnwindRule> {
    let [first, second] = chain.indexes();
    let rule = rule_at(first);
    if rule.is_for(chain) {
        Some(rule)
    } else {
        Some(rule_at(second)).filter(|it| it.is_for(chain))
    }
}

/// Completes a call site by the runtime's frames. Here any rule but a final one says to go on.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_runtime(pid: u32, code_epoch: u32, partial: u32) -> u32 {
    let Some(layout) = runtime::layout(Pid(pid)) else { return 0 };
    let mut chain = ChainHash::begin(Pid(pid), code_epoch).after_site(CallSiteId(partial));
    let site = |chain| rule_for(chain).filter(|it| it.is_final()).map_or(0, |it| it.call_site().0);
    if layout.kind == RuntimeKind::WAIT_EVENT {
        return site(chain.then(runtime::wait_event(layout).link()));
    }
    let (mut at, mut place) = (runtime::first_frame(layout), MaybeUninit::uninit());
    let mut buffer = FieldBuffer::new(&mut place);
    for _ in 0..SITE_FRAMES {
        if at == 0 {
            return site(chain.then(RuntimeFrame::default().link()));
        }
        let (frame, next) = runtime::frame_at(layout, at, |base, it| buffer.read(base, it));
        (chain, at) = (chain.then(frame.link()), next);
        let Some(rule) = rule_for(chain) else { break };
        if rule.is_final() {
            return rule.call_site().0;
        }
    }
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_stack(chain: u64, mut sp: u64, bp: u64, link: u64) -> u32 {
    let mut chain = ChainHash(chain);
    // The frame pointer is read only when a step needs it.
    let mut saved_at = 0;
    for _ in 0..MAX_WALKED_FRAMES {
        let Some(rule) = rule_for(chain) else { break };
        if rule.is_final() {
            return rule.call_site().0;
        }
        if rule.is_from_frame_pointer() {
            sp = if saved_at == 0 { bp } else { read_user(saved_at).0 };
        }
        if rule.is_interpreted() {
            let below = |offset| read_user::<u64>(sp.wrapping_sub(offset)).0;
            let frame = RuntimeFrame {
                code: Address(below(interpreter::METHOD)),
                instruction: below(interpreter::BYTECODE),
                identity: read_user(sp.wrapping_add(size_of::<Address>() as u64)).0,
            };
            (chain, saved_at, sp) = (chain.then(frame.link()), sp, below(interpreter::CALLER_SP));
            continue;
        }
        sp = sp.wrapping_add(rule.offset());
        let slots = rule.slots();
        if slots.frame_pointer != 0 {
            saved_at = sp.wrapping_sub(slots.frame_pointer);
        }
        chain = chain.then(match slots.return_address {
            0 => Address(link),
            below => strip_signature(read_user(sp.wrapping_sub(below)).0),
        });
    }
    0
}
