//! The maps and the table of calls. The agent finds them by name.

use core::{arch::asm, cell::UnsafeCell};

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    macros::map,
    maps::{HashMap, PerCpuArray, RingBuf},
};
use bytemuck::Pod;
use collector_common::{
    Call, CallTable, Control, Loss, OverflowTotals, SHARED_PLACEHOLDER, Shared, Tid,
};

use crate::kernel::{add, fresh, opaque};

pub const MAX_TASKS: u32 = 65_536;

#[unsafe(no_mangle)]
// SAFETY: `Call` is plain data.
static CALLS: CallTable = unsafe { core::mem::zeroed() };

/// Sized by the agent.
#[map]
pub static RING: RingBuf = RingBuf::with_byte_size(4096, 0);

/// Threads that are not instrumented. Consulted only for a wait that the agent will never see.
#[map]
pub static MUTED: HashMap<Tid, u8> = HashMap::with_max_entries(MAX_TASKS, BPF_F_NO_PREALLOC);

#[map]
pub static OVERFLOW_TOTALS: PerCpuArray<OverflowTotals> =
    PerCpuArray::with_max_entries(OverflowTotals::COUNT, 0);

/// A global variable, which costs no look-up, unlike an array map.
pub struct Global<T>(UnsafeCell<T>);

// SAFETY: it is plain data, which the probes share as they would a map's value.
unsafe impl<T: Pod> Sync for Global<T> {}

impl<T: Pod> Global<T> {
    pub const fn zeroed() -> Self {
        // SAFETY: it is plain data.
        Self(UnsafeCell::new(unsafe { core::mem::zeroed() }))
    }

    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "as for a map's value")]
    pub fn get(&'static self) -> &'static mut T {
        // SAFETY: any bits are valid.
        unsafe { &mut *self.0.get() }
    }
}

#[inline(always)]
pub fn shared() -> &'static mut Shared {
    let address: *mut Shared;
    // SAFETY: the agent puts in the address of a map's value, which outlives the program.
    unsafe {
        asm!("{0} = {1} ll", out(reg) address, const SHARED_PLACEHOLDER, options(nomem, nostack));
        &mut *address
    }
}

#[inline(always)]
pub fn call(number: u64) -> Call {
    CALLS.get(opaque(number) as usize).map_or_else(Call::default, fresh)
}

#[inline(always)]
pub fn control() -> &'static Control {
    &shared().control
}

/// Borrows a map value for the rest of the program.
#[inline(always)]
pub fn borrow<T>(value: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: the kernel keeps a looked-up value alive until the program returns.
    value.map(|value| unsafe { &mut *value })
}

#[inline(never)]
pub fn lose(cause: Loss) {
    if let Some(count) = shared().losses.get_mut(opaque(cause.0.into()) as usize) {
        add(count, 1);
    }
}
