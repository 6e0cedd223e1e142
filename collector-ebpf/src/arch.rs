//! All that the probes know of x86-64.

use aya_ebpf::{bindings::pt_regs, helpers::generated};
use collector_common::{Address, Registers, SavedRegisters};

use crate::{
    kernel::{offset, opaque},
    task::Task,
};

/// Registers that the verifier lets us load directly.
#[derive(Clone, Copy)]
pub struct Regs(*const pt_regs);

macro_rules! register {
    ($regs:expr, $name:ident) => {
        // SAFETY: `Regs::new` was given the kernel's registers. Volatile keeps the offset constant,
        // which the verifier demands.
        unsafe { (&raw const (*$regs.0).$name).read_volatile() }
    };
}

impl Regs {
    /// # Safety
    ///
    /// `regs` must be a `pt_regs` pointer that the kernel handed to this program.
    pub unsafe fn new(regs: *const pt_regs) -> Self {
        Self(regs)
    }

    /// As they were when the thread entered the kernel.
    #[inline(always)]
    pub fn of(task: Task) -> Self {
        // SAFETY: the helper is given a task, and gives its registers.
        Self(unsafe { generated::bpf_task_pt_regs(task.0.as_ptr()) } as _)
    }

    /// A system call's argument. They are still in place when the call returns.
    #[inline(always)]
    pub fn arg(self, number: u8) -> u64 {
        match number {
            0 => register!(self, rdi),
            1 => register!(self, rsi),
            2 => register!(self, rdx),
            3 => register!(self, r10),
            4 => register!(self, r8),
            5 => register!(self, r9),
            _ => 0,
        }
    }

    /// A function's argument. They differ from a system call's in the fourth.
    #[inline(always)]
    pub fn function_arg(self, number: u8) -> u64 {
        // All are loaded first: the verifier refuses a load from a chosen place in a uprobe's context.
        let all = [
            register!(self, rdi),
            register!(self, rsi),
            register!(self, rdx),
            register!(self, rcx),
            register!(self, r8),
            register!(self, r9),
        ];
        all.get(opaque(number.into()) as usize).copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn saved(self) -> SavedRegisters {
        [
            register!(self, rbx),
            register!(self, r12),
            register!(self, r13),
            register!(self, r14),
            register!(self, r15),
        ]
    }

    /// At the entry of a Go function: the running goroutine, and the first argument.
    #[inline(always)]
    pub fn go_arguments(self) -> [u64; 2] {
        [register!(self, r14), register!(self, rax)]
    }

    pub fn result(self) -> i64 {
        register!(self, rax) as i64
    }

    pub fn call_number(self) -> u64 {
        register!(self, orig_rax)
    }

    /// False after an exception or an interrupt.
    pub fn is_from_call(self) -> bool {
        self.call_number() as i64 >= 0
    }

    /// Whether the call is yet to get its result, so that the thread is not on its way out.
    pub fn is_unfinished(self) -> bool {
        const ENOSYS: i64 = 38;
        self.result() == -ENOSYS
    }

    pub fn is_in_user_mode(self) -> bool {
        const PRIVILEGE_LEVEL: u64 = 3;
        register!(self, cs) & PRIVILEGE_LEVEL != 0
    }

    /// The frame with its `ip` past the start of the current instruction, as after a call.
    #[inline(always)]
    pub fn interrupted_frame(self) -> Registers {
        let frame = self.frame();
        Registers { ip: Address(frame.ip.0 + u64::from(!self.is_from_call())), ..frame }
    }

    #[inline(always)]
    pub fn frame(self) -> Registers {
        Registers {
            ip: Address(register!(self, rip)),
            sp: Address(register!(self, rsp)),
            bp: Address(register!(self, rbp)),
        }
    }
}

/// Also true of `int 0x80` from 64-bit code, and of the x32 interface.
#[inline(always)]
pub fn is_32_bit_call(task: Task, number: u64) -> bool {
    const TS_COMPAT: u32 = 2;
    const X32_BIT: u64 = 1 << 30;
    task.0.load::<u32>(offset!(task_status)) & TS_COMPAT != 0 || number / X32_BIT == 1
}

/// The call that `restart_syscall` resumes. Its arguments are still in the registers, and the
/// kernel's `restart_block` begins with the first of them for a futex or a poll.
#[inline(always)]
pub fn resumed_call(task: Task, regs: Regs) -> u64 {
    const SYS_POLL: u64 = 7;
    const SYS_NANOSLEEP: u64 = 35;
    const SYS_FUTEX: u64 = 202;
    let [pointer, rest]: [u64; 2] = task.0.plain().read(offset!(task_restart));
    if pointer != regs.arg(0) || pointer < PAGE_SIZE {
        return SYS_NANOSLEEP;
    }
    // A futex's flags, which say that it has a timeout, lie where a poll has 0 or 1.
    if rest >> u32::BITS > 1 { SYS_FUTEX } else { SYS_POLL }
}

/// Whether a page fault's error code says that it came from a write.
pub fn is_write_fault(code: u64) -> bool {
    code & 2 != 0
}

pub const PAGE_SIZE: u64 = 4096;
/// The smallest that any configuration has.
pub const KERNEL_STACK_SIZE: u64 = 4 * PAGE_SIZE;

/// The sizes of the C library's locks, which are the same in glibc and musl.
pub const MUTEX_SIZE: u64 = 40;
pub const RWLOCK_SIZE: u64 = 56;
pub const COND_SIZE: u64 = 48;
pub const SEM_SIZE: u64 = 32;
