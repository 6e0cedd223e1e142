//! The maps and the table of calls. The agent finds them by name.

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    macros::map,
    maps::{Array, HashMap, PerCpuArray, RingBuf},
};
use collector_common::{Call, CallTable, Control, Loss, OverflowTotals, Tid};

use crate::kernel::{add, fresh, opaque};

pub const MAX_TASKS: u32 = 65_536;

#[unsafe(no_mangle)]
// SAFETY: `Call` is plain data.
static CALLS: CallTable = unsafe { core::mem::zeroed() };

/// Sized by the agent.
#[map]
pub static RING: RingBuf = RingBuf::with_byte_size(4096, 0);

#[map]
static CONTROL: Array<Control> = Array::with_max_entries(1, 0);

/// Threads that are not instrumented. Consulted only for a wait that the agent will never see.
#[map]
pub static MUTED: HashMap<Tid, u8> = HashMap::with_max_entries(MAX_TASKS, BPF_F_NO_PREALLOC);

#[map]
pub static OVERFLOW_TOTALS: PerCpuArray<OverflowTotals> =
    PerCpuArray::with_max_entries(OverflowTotals::COUNT, 0);

/// The agent maps it. While it is preempted in a call on a map, the kernel skips the probes that go
/// through perf.
#[map]
static LOSSES: Array<u64> = Array::with_max_entries(Loss::ALL.len() as u32, BPF_F_MMAPABLE);

#[inline(always)]
pub fn call(number: u64) -> Call {
    CALLS.get(opaque(number) as usize).map_or_else(Call::default, fresh)
}

#[inline(always)]
pub fn control() -> Option<&'static Control> {
    CONTROL.get(0)
}

/// Borrows a map value for the rest of the program.
#[inline(always)]
pub fn borrow<T>(value: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: the kernel keeps a looked-up value alive until the program returns.
    value.map(|value| unsafe { &mut *value })
}

#[inline(never)]
pub fn lose(cause: Loss) {
    if let Some(count) = borrow(LOSSES.get_ptr_mut(cause.0.into())) {
        add(count, 1);
    }
}
