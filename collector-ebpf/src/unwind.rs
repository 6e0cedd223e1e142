//! Walks a user stack by the unwind rules that the agent has cached. See `collector_common::UnwindRule`.

use collector_common::{
    Address, CODE_EPOCHS, CallSiteId, ChainHash, MAX_WALKED_FRAMES, Pid, Registers, RuleIndex,
    RuntimeFrame, RuntimeKind, RuntimeLayout, SITE_FRAMES, UNWIND_RULES, UnwindRule, Wait,
    interpreter,
};

use crate::{
    arch::strip_signature,
    kernel::{add, fresh, opaque},
    maps::{Global, shared},
    runtime,
    scratch::Scratch,
    site_cache::{Entry, Key},
    user_memory::{Buffered, Nearby, Unbuffered, UserMemory},
};

static EPOCHS: Global<[u64; CODE_EPOCHS as usize]> = Global::zeroed();

#[inline(always)]
fn epoch_of(pid: Pid) -> &'static mut u64 {
    &mut EPOCHS.get()[(pid.0 % CODE_EPOCHS) as usize]
}

/// Invalidates the process's rules. Call after the record of the new mapping has been pushed.
#[inline(always)]
pub fn invalidate(pid: Pid) {
    add(epoch_of(pid), 1);
}

#[inline(always)]
pub fn code_epoch(pid: Pid) -> u32 {
    *epoch_of(pid) as u32
}

#[inline(always)]
fn rule_at(index: RuleIndex) -> UnwindRule {
    UnwindRule(fresh(&shared().unwind_cache[(index.0 % UNWIND_RULES) as usize]))
}

/// Sets the wait's call site, unless it has one. It stays zero if a rule is missing.
#[inline(always)]
pub fn find_call_site(wait: &mut Wait, scratch: Option<Scratch>) {
    if wait.call_site == CallSiteId(0) {
        wait.code_epoch = code_epoch(wait.pid);
        wait.call_site = call_site(wait.pid, wait.code_epoch, wait.registers, scratch);
    }
}

/// The same for a thread that is falling asleep. See [`crate::site_cache`].
#[inline(always)]
pub fn find_sleep_site(wait: &mut Wait, uses_cache: bool) {
    const SCRATCH: Scratch = Scratch::SWITCH;
    if wait.call_site != CallSiteId(0) {
        return;
    }
    wait.code_epoch = code_epoch(wait.pid);
    let key = if uses_cache { Key::of(wait) } else { Key::NONE };
    if key != Key::NONE {
        wait.call_site =
            CallSiteId(walk_runtime_buffered(wait.pid.0, wait.code_epoch, 0, SCRATCH.0, key.0));
    }
    if wait.call_site == CallSiteId(0) {
        wait.call_site = walk(wait.pid, wait.code_epoch, wait.registers, Some(SCRATCH), key);
    }
}

/// Of the current thread. Zero if a rule is missing.
#[inline(always)]
pub fn call_site(
    pid: Pid,
    code_epoch: u32,
    frame: Registers,
    scratch: Option<Scratch>,
) -> CallSiteId {
    walk(pid, code_epoch, frame, scratch, Key::NONE)
}

#[inline(always)]
fn walk(
    pid: Pid,
    code_epoch: u32,
    frame: Registers,
    scratch: Option<Scratch>,
    key: Key,
) -> CallSiteId {
    let chain = ChainHash::begin(pid, code_epoch).then(frame.ip).0;
    let (sp, bp, link) = (frame.sp.0, frame.bp.0, frame.link.get().0);
    // A call that does not sleep mostly has its call site in the next frame.
    let site = match scratch.filter(|&it| it != Scratch::SYS_EXIT) {
        Some(scratch) => walk_stack_buffered(chain, sp, bp, link, scratch.0),
        None => walk_stack(chain, sp, bp, link),
    };
    CallSiteId(match scratch {
        _ if !CallSiteId(site).is_partial() => site,
        Some(scratch) => walk_runtime_buffered(pid.0, code_epoch, site, scratch.0, key.0),
        None => walk_runtime(pid.0, code_epoch, site),
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_stack(chain: u64, sp: u64, bp: u64, link: u64) -> u32 {
    follow_stack(ChainHash(chain), sp, bp, link, Unbuffered)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_stack_buffered(chain: u64, sp: u64, bp: u64, link: u64, scratch: u32) -> u32 {
    Buffered::new(Scratch(scratch)).map_or(0, |it| follow_stack(ChainHash(chain), sp, bp, link, it))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_runtime(pid: u32, code_epoch: u32, partial: u32) -> u32 {
    follow_runtime(Pid(pid), code_epoch, CallSiteId(partial), Key::NONE, Unbuffered)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_runtime_buffered(
    pid: u32,
    code_epoch: u32,
    partial: u32,
    scratch: u32,
    key: u64,
) -> u32 {
    Buffered::new(Scratch(scratch))
        .map_or(0, |it| follow_runtime(Pid(pid), code_epoch, CallSiteId(partial), Key(key), it))
}

/// Moves `last` on to the rule that it finds.
#[inline(always)]
fn next_rule(last: &mut RuleIndex, chain: ChainHash) -> Option<UnwindRule> {
    let [first, second, third] = last.candidates(chain);
    let mut rule_in = |index| {
        *last = index;
        Some(rule_at(index)).filter(|it| it.is_for(chain))
    };
    rule_in(first).or_else(|| rule_in(second)).or_else(|| rule_in(third))
}

#[inline(always)]
fn final_rule(mut last: RuleIndex, chain: ChainHash) -> u32 {
    next_rule(&mut last, chain).filter(|it| it.is_final()).map_or(0, |it| it.call_site().0)
}

/// The native half of the call site and the innermost frame, from the cache.
#[inline(always)]
fn recall(layout: &RuntimeLayout, key: Key, memory: &mut impl UserMemory) -> (CallSiteId, u64) {
    match key.entry().filter(|it| it.key == key) {
        Some(it) => (it.partial, runtime::first_frame_if_own(layout, it.thread_state, memory)),
        None => (CallSiteId(0), 0),
    }
}

/// Completes a call site by the runtime's frames. With a `key`, a `partial` of zero is looked up in the
/// cache, and any other is stored there.
#[inline(always)]
fn follow_runtime(
    pid: Pid,
    code_epoch: u32,
    mut partial: CallSiteId,
    key: Key,
    mut memory: impl UserMemory,
) -> u32 {
    let Some(layout) = runtime::layout(pid) else { return 0 };
    let start = ChainHash::begin(pid, code_epoch);
    if layout.kind == RuntimeKind::WAIT_EVENT {
        let chain = start.after_site(partial);
        return final_rule(
            RuleIndex::start(chain),
            chain.then(runtime::wait_event(layout).place()),
        );
    }
    let mut at;
    if key != Key::NONE && partial == CallSiteId(0) {
        (partial, at) = recall(layout, key, &mut memory);
        // A state that has been freed has no frames.
        if at == 0 {
            return 0;
        }
    } else {
        let thread_state = runtime::thread_state(layout);
        if key != Key::NONE
            && let Some(entry) = key.entry()
        {
            *entry = Entry { key, partial, thread_state };
        }
        at = runtime::first_frame(layout, thread_state);
    }
    let mut chain = start.after_site(partial);
    let mut last = RuleIndex::start(chain);
    for _ in 0..SITE_FRAMES {
        if at == 0 {
            return final_rule(last, chain.then(RuntimeFrame::default().place()));
        }
        let (frame, next) = runtime::frame_at(layout, at, &mut memory);
        (chain, at) = (chain.then(frame.place()), next);
        let Some(mut rule) = next_rule(&mut last, chain) else { break };
        if rule.needs_identity() {
            chain = chain.then(Address(runtime::identity(layout, frame.code, &mut memory)));
            let Some(identified) = next_rule(&mut last, chain) else { break };
            rule = identified;
        }
        if rule.is_final() {
            return rule.call_site().0;
        }
    }
    0
}

#[inline(always)]
fn follow_stack(
    mut chain: ChainHash,
    mut sp: u64,
    bp: u64,
    link: u64,
    mut memory: impl UserMemory,
) -> u32 {
    /// A frame's saved registers lie below its return address.
    const CALLERS: Nearby = Nearby { below: 64, above: 952 };
    let mut word = |address| memory.word(address, CALLERS);
    // The verifier wants every argument set, and the compiler does not set one that is unused.
    let link = opaque(link);
    // The frame pointer is read only when a step needs it.
    let (mut saved_at, mut last) = (0, RuleIndex::start(chain));
    for _ in 0..MAX_WALKED_FRAMES {
        let Some(rule) = next_rule(&mut last, chain) else { break };
        if rule.is_final() {
            return rule.call_site().0;
        }
        if rule.is_from_frame_pointer() {
            sp = if saved_at == 0 { bp } else { word(saved_at) };
        }
        if rule.is_interpreted() {
            let frame = RuntimeFrame {
                code: Address(word(sp.wrapping_sub(interpreter::METHOD))),
                instruction: word(sp.wrapping_sub(interpreter::BYTECODE)),
                identity: word(sp.wrapping_add(size_of::<Address>() as u64)),
            };
            (chain, saved_at) = (chain.then(frame.link()), sp);
            sp = word(sp.wrapping_sub(interpreter::CALLER_SP));
            continue;
        }
        sp = sp.wrapping_add(rule.offset());
        let slots = rule.slots();
        if slots.frame_pointer != 0 {
            saved_at = sp.wrapping_sub(slots.frame_pointer);
        }
        chain = chain.then(match slots.return_address {
            0 => Address(link),
            below => strip_signature(Address(word(sp.wrapping_sub(below)))),
        });
    }
    0
}
