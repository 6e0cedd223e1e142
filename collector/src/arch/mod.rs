//! All that the agent knows of the architecture.
//!
//! Each one has a module with its constants and its [`code::Instruction`]. The rest works on either.
//! The unit tests compile both, so any machine tests and lints them.

#[cfg(any(test, target_arch = "aarch64"))]
#[cfg_attr(not(target_arch = "aarch64"), expect(dead_code, reason = "only its tests run here"))]
mod aarch64;
#[cfg(any(test, target_arch = "x86_64"))]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only its tests run here"))]
mod x86_64;

pub mod calls;
pub mod code;
pub mod ifunc;
pub mod uprobe;

use std::sync::LazyLock;

use collector_common::Address;
use nix::unistd::{SysconfVar, sysconf};

#[cfg(target_arch = "aarch64")]
use self::aarch64 as native;
#[cfg(target_arch = "x86_64")]
use self::x86_64 as native;
pub use native::{
    BREAKPOINT, DWARF_VENDOR, FRAME_POINTER, IS_DESCRIPTOR_BELOW_THREAD_POINTER, OBJECT,
    OLDEST_KERNEL, PTHREAD_TID, SAVED, STACK_POINTER, SYSTEM_CALL, pushed_for_call, unlock_points,
};

#[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64")))]
compile_error!("waitscope runs only on x86-64 and arm64");

pub type Function = code::Function<native::Decoded>;

/// Every page size is a multiple of it.
pub const SMALLEST_PAGE: usize = 4096;

pub fn page_size() -> usize {
    static SIZE: LazyLock<usize> = LazyLock::new(|| {
        sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(SMALLEST_PAGE, |it| it as usize)
    });
    *SIZE
}

/// The width of a user address. The kernel puts the arguments of every program at the very top.
pub fn address_bits() -> u32 {
    static BITS: LazyLock<u32> = LazyLock::new(|| {
        // SAFETY: the call has no preconditions.
        let on_stack = unsafe { nix::libc::getauxval(nix::libc::AT_RANDOM) };
        on_stack.checked_ilog2().map_or(48, |it| it + 1)
    });
    *BITS
}

/// A return address without what pointer authentication has added.
#[inline]
pub fn strip_signature(address: Address) -> Address {
    if native::SIGNS_RETURN_ADDRESSES {
        Address(address.0 & ((1 << address_bits()) - 1))
    } else {
        address
    }
}

/// The CPU's cycle counter.
#[cfg(target_arch = "x86_64")]
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, which touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// The generic timer's count, which MySQL takes for cycles too.
#[cfg(target_arch = "aarch64")]
pub fn cycles() -> u64 {
    let count;
    // SAFETY: Linux lets every process read the register.
    unsafe { std::arch::asm!("mrs {}, cntvct_el0", out(reg) count, options(nomem, nostack)) };
    count
}
