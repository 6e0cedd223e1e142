//! A thread's registers, and the rest of what depends on the architecture.

#[cfg_attr(bpf_target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(bpf_target_arch = "x86_64", path = "x86_64.rs")]
mod native;

use aya_ebpf::helpers::generated;
use collector_common::{Address, LibraryOperands, Registers};
pub(crate) use native::page_fault_program;
pub use native::{Regs, SYS_FUTEX, is_32_bit_call, is_in_call, store_fence, strip_signature};

use crate::{
    kernel::{Typed, constant, offset, opaque},
    maps::Global,
    task::Task,
};

/// Every page size is a multiple of it.
pub const SMALLEST_PAGE: u64 = 4096;

/// The sizes of the C library's locks, as far as their futex words go. They hold for glibc and musl.
pub const MUTEX_SIZE: u64 = 40;
pub const RWLOCK_SIZE: u64 = 56;
pub const COND_SIZE: u64 = 48;
pub const SEM_SIZE: u64 = 32;

impl Regs {
    /// # Safety
    ///
    /// `regs` must be a `pt_regs` pointer that the kernel handed to this program.
    pub unsafe fn new<T>(regs: *const T) -> Self {
        Self(regs.cast())
    }

    /// As they were when the thread entered the kernel.
    #[inline(always)]
    pub fn of(task: Task) -> Self {
        // SAFETY: the helper is given a task, and gives its registers.
        Self(unsafe { generated::bpf_task_pt_regs(task.0.as_ptr()) } as _)
    }

    /// The same with no helper call, where the kernel allows, but in more code. `task` is the current one.
    #[inline(always)]
    pub fn of_current(task: Task) -> Self {
        /// How far into every kernel stack they lie.
        static OFFSET: Global<u32> = Global::zeroed();
        let (regs_type, offset) = (constant!(regs_type), OFFSET.get());
        if regs_type == 0 {
            return Self::of(task);
        }
        let stack = task.kernel_stack();
        if *offset == 0 {
            *offset = (Self::of(task).0 as u32).wrapping_sub(stack.0 as u32);
        }
        Self(Typed::cast(stack.at(*offset), regs_type).as_ptr())
    }

    /// False after an exception or an interrupt.
    pub fn is_from_call(self) -> bool {
        self.call_number() as i64 >= 0
    }

    /// The frame with its `ip` past the start of the current instruction, as after a call.
    #[inline(always)]
    pub fn interrupted_frame(self) -> Registers {
        let frame = self.frame();
        Registers { ip: Address(frame.ip.0 + u64::from(!self.is_from_call())), ..frame }
    }

    /// See [`LibraryOperands::object`].
    #[inline(always)]
    pub fn object(self, number: u8) -> Address {
        let index = opaque(number.into()).wrapping_sub(LibraryOperands::ARGUMENTS.into()) as usize;
        Address(self.saved().get(index).copied().unwrap_or_else(|| self.function_arg(number)))
    }
}

/// The smallest that any configuration has.
#[inline(always)]
pub fn kernel_stack_size() -> u64 {
    u64::from(constant!(page_size)).max(4 * SMALLEST_PAGE)
}

/// The call that `restart_syscall` resumes. Its arguments are still in the registers, and the
/// kernel's `restart_block` begins with the first of them for a futex or a poll.
#[inline(always)]
pub fn resumed_call(task: Task, regs: Regs) -> u64 {
    let [pointer, rest]: [u64; 2] = task.0.plain().read(offset!(task_restart));
    if pointer != regs.arg(0) || pointer < SMALLEST_PAGE {
        return native::SYS_NANOSLEEP;
    }
    // A futex's flags, which say that it has a timeout, lie where a poll has 0 or 1.
    if rest >> u32::BITS > 1 { SYS_FUTEX } else { native::SYS_POLL }
}
