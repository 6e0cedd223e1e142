//! All that the probes know of x86-64.

use aya_ebpf::bindings::pt_regs;
use collector_common::{Address, LinkRegister, Registers, SavedRegisters};

use crate::{
    kernel::{barrier, field, opaque, read_user},
    task::Task,
};

pub const SYS_POLL: u64 = 7;
pub const SYS_NANOSLEEP: u64 = 35;
pub const SYS_FUTEX: u64 = 202;

/// Registers that the verifier lets us load directly.
#[derive(Clone, Copy)]
pub struct Regs(pub(super) *const pt_regs);

macro_rules! register {
    ($regs:expr, $name:ident) => {
        // SAFETY: `Regs::new` was given the kernel's registers. Volatile keeps the offset constant,
        // which the verifier demands.
        unsafe { (&raw const (*$regs.0).$name).read_volatile() }
    };
}

impl Regs {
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

    /// Whether the call is yet to get its result, so that the thread is not on its way out.
    pub fn is_unfinished(self) -> bool {
        const ENOSYS: i64 = 38;
        self.result() == -ENOSYS
    }

    pub fn is_in_user_mode(self) -> bool {
        const PRIVILEGE_LEVEL: u64 = 3;
        register!(self, cs) & PRIVILEGE_LEVEL != 0
    }

    /// At a function's entry or at its return.
    #[inline(always)]
    pub fn return_address(self) -> Address {
        read_user(register!(self, rsp)).0
    }

    pub fn ip(self) -> Address {
        Address(register!(self, rip))
    }

    #[inline(always)]
    pub fn frame(self) -> Registers {
        Registers {
            ip: self.ip(),
            sp: Address(register!(self, rsp)),
            bp: Address(register!(self, rbp)),
            link: LinkRegister::UNKNOWN,
        }
    }
}

/// Also true of `int 0x80` from 64-bit code, and of the x32 interface.
#[inline(always)]
pub fn is_32_bit_call(task: Task, number: u64) -> bool {
    const TS_COMPAT: u32 = 2;
    const X32_BIT: u64 = 1 << 30;
    task.0.load::<u32>(field!(task_status)) & TS_COMPAT != 0 || number / X32_BIT == 1
}

/// A return address as the unwinder knows it.
#[inline(always)]
pub fn strip_signature(address: Address) -> Address {
    address
}

/// Whether a thread, now in `frame`, is still in the call that it entered at `sp`.
#[inline(always)]
pub fn is_in_call(frame: &Registers, sp: Address, returns_to: Address) -> bool {
    frame.sp <= sp && read_user::<u64>(sp.0).0 == returns_to.0
}

/// Other CPUs see the stores before it ahead of those after it. The processor keeps that order itself.
#[inline(always)]
pub fn store_fence(_: &mut u64) {
    barrier();
}

/// Declares the program on a user-mode page fault, which calls `$note(address, may_be_read)`.
macro_rules! page_fault_program {
    ($note:ident) => {
        #[aya_ebpf::macros::btf_tracepoint(function = "page_fault_user")]
        fn page_fault_user(context: aya_ebpf::programs::BtfTracePointContext) -> i32 {
            const WRITE: u64 = 2;
            $note(context.arg(0), context.arg::<u64>(2) & WRITE == 0);
            0
        }
    };
}
pub(crate) use page_fault_program;
