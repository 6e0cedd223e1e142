//! Tells by its return address whether a thread is still in a call. `None` where that cannot be told.

use collector_common::{Address, HAS_LINK_REGISTER, Registers, Span};

use crate::{arch::strip_signature, component::Context, process::Stack};

const WORD: u64 = size_of::<Address>() as u64;

/// How far below a call's entry its function is looked through for the saved link register.
const LARGEST_FRAME: u64 = 16 << 10;

/// By a copy of the stack that was taken with these registers.
#[inline]
pub fn is_in_copy(entry: &Span, registers: &Registers, stack: Stack<'_>) -> Option<bool> {
    if !HAS_LINK_REGISTER {
        return stack.word(entry.sp.0).map(|it| it == entry.returns_to);
    }
    // Above the entry, or far below it, the thread may be on another fiber's stack.
    entry.sp.0.checked_sub(registers.sp.0).filter(|&it| it <= LARGEST_FRAME)?;
    if registers.link.get() == entry.returns_to {
        return Some(true);
    }
    let caller = |at: &Address| stack.word(at.0).filter(|it| it > at && *at < entry.sp);
    let records = Vec::from_iter(std::iter::successors(Some(registers.bp), caller));
    for at in (registers.sp.0..entry.sp.0).step_by(WORD as usize) {
        if strip_signature(stack.word(at)?) == entry.returns_to {
            // A call that is over leaves its frame record behind, and no frame pointer leads to it.
            let record = Address(at.wrapping_sub(WORD));
            let is_stale = !records.contains(&record)
                && stack.word(record.0).is_some_and(|it| records.contains(&it));
            if !is_stale {
                return Some(true);
            }
        }
    }
    Some(false)
}

/// By the thread's memory as it is now.
pub fn is_in_memory(cx: &Context, entry: &Span) -> Option<bool> {
    if !HAS_LINK_REGISTER {
        return cx.proc.read::<Address>(entry.tid, entry.sp).map(|word| word == entry.returns_to);
    }
    if let Some(wait) = cx.wait_in_slot(entry.tid)
        && let Some(len) = entry.sp.0.checked_sub(wait.registers.stack_base().0)
        && len <= LARGEST_FRAME
    {
        let bytes = cx.stack_of(&wait, len as usize)?;
        return is_in_copy(entry, &wait.registers, Stack::copied(&wait.registers, &bytes));
    }
    // A running thread may have it only in its link register.
    let bytes = cx.proc.read_memory(
        entry.tid,
        Address(entry.sp.0.wrapping_sub(LARGEST_FRAME)),
        LARGEST_FRAME as usize,
    );
    let mut words = bytes.as_chunks().0.iter().map(|it| Address(u64::from_ne_bytes(*it)));
    words.any(|it| strip_signature(it) == entry.returns_to).then_some(true)
}
