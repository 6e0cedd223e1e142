//! Reading kernel and user memory, and the few things that need assembly.

use core::{arch::asm, mem::MaybeUninit};

use aya_ebpf::{
    EbpfContext as _,
    helpers::{self, generated},
    programs::BtfTracePointContext,
};
use bytemuck::Pod;
use collector_common::{KernelLayout, Pid, Tid};

#[unsafe(no_mangle)]
pub static LAYOUT: KernelLayout = KernelLayout::UNSET;

/// One field of [`LAYOUT`].
macro_rules! offset {
    ($field:ident) => {
        $crate::kernel::fresh(&$crate::kernel::LAYOUT.$field)
    };
}
pub(crate) use offset;

/// Reads a value that the compiler must not assume it knows.
#[inline(always)]
pub fn fresh<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid to read.
    unsafe { (&raw const *value).read_volatile() }
}

/// Keeps the stores before it apart from those after it. x86-64 keeps that order for readers.
#[inline(always)]
pub fn barrier() {
    // SAFETY: changes nothing. An empty block would get line information that the kernel refuses.
    unsafe { asm!("{0} = 0", out(reg) _, options(nostack)) }
}

/// Hides what the compiler knows of a value, so that a bounds check survives for the verifier.
#[inline(always)]
pub fn opaque(mut value: u64) -> u64 {
    // SAFETY: changes nothing.
    unsafe { asm!("{0} += 0", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Atomic even on a per-CPU value, because a uprobe's program can be preempted.
#[inline(always)]
pub fn add(total: &mut u64, amount: u64) {
    // SAFETY: a reference is valid to write.
    unsafe {
        asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) total, in(reg) amount, options(nostack))
    }
}

#[inline(always)]
pub fn current() -> (Pid, Tid) {
    let ids = helpers::bpf_get_current_pid_tgid();
    (Pid((ids >> 32) as u32), Tid(ids as u32))
}

/// A kernel address. A read through a bad one gives zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pointer(pub u64);

impl Pointer {
    #[inline(always)]
    pub fn current_task() -> Self {
        // SAFETY: the helper has no preconditions.
        Self(unsafe { generated::bpf_get_current_task() })
    }

    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    pub fn at(self, offset: u32) -> Self {
        Self(self.0.wrapping_add(offset.into()))
    }

    #[inline(always)]
    pub fn read<T: Pod>(self, offset: u32) -> T {
        let mut value = MaybeUninit::<T>::uninit();
        let (to, from) = (value.as_mut_ptr().cast(), self.at(offset).0 as *const _);
        // SAFETY: the helper fills all of `value`, with zeros if the source is bad.
        unsafe {
            generated::bpf_probe_read_kernel(to, size_of::<T>() as u32, from);
            value.assume_init()
        }
    }

    #[inline(always)]
    pub fn follow(self, offset: u32) -> Self {
        Self(self.read(offset))
    }

    #[inline(always)]
    pub fn copy_to(self, buffer: &mut [u8]) {
        let (to, len) = (buffer.as_mut_ptr().cast(), buffer.len() as u32);
        // SAFETY: the helper checks the source, and zeroes the buffer if it is bad.
        unsafe { generated::bpf_probe_read_kernel(to, len, self.0 as *const _) };
    }
}

/// Gives zeros and false where the page is not resident. No `Option`: the verifier refuses the
/// undefined register that stands for the payload of a `None`.
#[inline(always)]
pub fn read_user<T: Pod>(address: u64) -> (T, bool) {
    let mut value = MaybeUninit::<T>::uninit();
    let (to, from) = (value.as_mut_ptr().cast(), address as *const _);
    // SAFETY: the helper fills all of `value`, with zeros if the source is bad.
    unsafe {
        let status = generated::bpf_probe_read_user(to, size_of::<T>() as u32, from);
        (value.assume_init(), status == 0)
    }
}

/// Gives zeros where the page is not resident.
#[inline(always)]
pub fn copy_user<T: Pod>(address: u64, value: &mut T) -> bool {
    let (to, from) = ((&raw mut *value).cast(), address as *const _);
    // SAFETY: the length is the value's, any bits are valid in it, and the helper checks the source.
    unsafe { generated::bpf_probe_read_user(to, size_of::<T>() as u32, from) == 0 }
}

/// Folds `value` into `hash`.
#[inline(always)]
pub fn mix(hash: u64, value: u64) -> u64 {
    let product = (hash ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 29)
}

/// An argument as a plain number. The verifier would refuse arithmetic on a typed pointer.
#[inline(always)]
pub fn pointer_arg(context: &BtfTracePointContext, number: u32) -> Pointer {
    Pointer(context.as_ptr() as u64).follow(number * 8)
}
