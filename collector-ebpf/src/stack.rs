//! Copies the top of the current thread's user stack.

use aya_ebpf::{helpers::generated, macros::map, maps::PerCpuArray};
use collector_common::{Address, CallSiteId, Kind, StackCopy, WHOLE_STACK};

use crate::{
    arch::SMALLEST_PAGE,
    kernel::{barrier, fresh, opaque},
    maps::borrow,
    ring,
    runtime::{self, Purpose},
    task::Task,
};

/// The unit in which a copy of unknown length is made.
pub const PIECE: usize = 1024;

/// A copy fails whole if it runs off the top of the stack; then it stops at a page's end.
#[inline(always)]
pub fn copy<const STACK: usize>(stack: &mut [u8; STACK], sp: u64) -> u16 {
    let to = stack.as_mut_ptr().cast();
    // SAFETY: all calls pass at most `STACK`, and the helper checks the source.
    let copy = |len: u64| unsafe { generated::bpf_probe_read_user(to, len as u32, sp as *const _) };
    if copy(STACK as u64) == 0 {
        return STACK as u16;
    }
    for whole_pages in (0..(STACK as u64).div_ceil(SMALLEST_PAGE)).rev() {
        let len = opaque((whole_pages + 1) * SMALLEST_PAGE - sp % SMALLEST_PAGE);
        if len < STACK as u64 && copy(len) == 0 {
            return len as u16;
        }
    }
    0
}

/// Copies as much as exists, up to `limit` bytes. Returns the length.
#[inline(always)]
pub fn copy_in_pieces(stack: &mut [u8; WHOLE_STACK], sp: u64, limit: usize) -> u64 {
    // A thread's control block is in no stack, and libc puts it just above the thread's own.
    let limit = opaque(Task::current().thread_pointer().0.wrapping_sub(sp).min(limit as u64));
    let mut len = 0;
    for (index, piece) in stack.as_chunks_mut::<PIECE>().0.iter_mut().enumerate() {
        if (index * PIECE) as u64 >= limit {
            break;
        }
        let copied = copy(piece, sp + len);
        len += u64::from(copied);
        if usize::from(copied) < PIECE {
            break;
        }
    }
    len
}

#[repr(C)]
struct Record {
    header: StackCopy,
    stack: [u8; WHOLE_STACK],
}

/// One each for `sched_switch`, the sampling clock and `sched_waking`. See [`crate::scratch`].
#[map]
static COPY_SCRATCH: PerCpuArray<Record> = PerCpuArray::with_max_entries(3, 0);

/// Pushes a header, which `fill` completes, and up to `limit` bytes. False if there is no room.
#[inline(always)]
pub fn push(purpose: Purpose, limit: usize, fill: impl FnOnce(&mut StackCopy)) -> bool {
    let scratch = match purpose.kind {
        Kind::SLEEP_STACK => 0,
        Kind::CPU_SAMPLE => 1,
        _ => 2,
    };
    let Some(record) = borrow(COPY_SCRATCH.get_ptr_mut(scratch)) else { return false };
    (record.header.kind, record.header.futex) = (purpose.kind, Address(0));
    record.header.call_site = CallSiteId(0);
    fill(&mut record.header);
    barrier();
    runtime::send_context(purpose, record.header.registers.sp)
        && opaque(push_stack_copy(scratch, limit as u64)) != 0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn push_stack_copy(scratch: u32, limit: u64) -> u64 {
    let Some(record) = borrow(COPY_SCRATCH.get_ptr_mut(scratch)) else { return 0 };
    let sp = record.header.registers.stack_base().0;
    record.header.len = copy_in_pieces(&mut record.stack, sp, limit as usize) as u16;
    let len = opaque(size_of::<StackCopy>() as u64 + u64::from(fresh(&record.header.len)));
    if len > size_of::<Record>() as u64 {
        return 0;
    }
    // SAFETY: `len` lies within the record, which has no padding.
    let bytes = unsafe { core::slice::from_raw_parts((&raw const *record).cast(), len as usize) };
    ring::push(bytes).into()
}
