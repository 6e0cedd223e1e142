//! All that the probes know of arm64.

use aya_ebpf::{bindings::user_pt_regs, helpers::generated};
use collector_common::{Address, LinkRegister, Registers, SavedRegisters};

use crate::{
    kernel::{constant, opaque, read_user},
    task::Task,
};

/// There is only `ppoll`, which the kernel restarts by its own number.
pub const SYS_POLL: u64 = 73;
pub const SYS_NANOSLEEP: u64 = 101;
pub const SYS_FUTEX: u64 = 98;

/// The start of the kernel's `struct pt_regs`.
#[repr(C)]
pub struct Saved {
    user: user_pt_regs,
    /// The first argument of a system call, whose result takes its place in x0.
    orig_x0: u64,
    /// -1 outside a system call.
    syscallno: i32,
}

/// Registers that the verifier lets us load directly.
#[derive(Clone, Copy)]
pub struct Regs(pub(super) *const Saved);

macro_rules! register {
    ($regs:expr, $number:literal) => {
        register!($regs, user.regs[$number])
    };
    ($regs:expr, $($place:tt)+) => {
        // SAFETY: `Regs::new` was given the kernel's registers. Volatile keeps the offset constant,
        // which the verifier demands.
        unsafe { (&raw const (*$regs.0).$($place)+).read_volatile() }
    };
}

impl Regs {
    /// A system call's argument. They are still in place when the call returns.
    #[inline(always)]
    pub fn arg(self, number: u8) -> u64 {
        match number {
            0 => register!(self, orig_x0),
            1 => register!(self, 1),
            2 => register!(self, 2),
            3 => register!(self, 3),
            4 => register!(self, 4),
            5 => register!(self, 5),
            _ => 0,
        }
    }

    #[inline(always)]
    pub fn function_arg(self, number: u8) -> u64 {
        // All are loaded first: the verifier refuses a load from a chosen place in a uprobe's context.
        let all = [
            register!(self, 0),
            register!(self, 1),
            register!(self, 2),
            register!(self, 3),
            register!(self, 4),
            register!(self, 5),
        ];
        all.get(opaque(number.into()) as usize).copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn saved(self) -> SavedRegisters {
        [
            register!(self, 19),
            register!(self, 20),
            register!(self, 21),
            register!(self, 22),
            register!(self, 23),
            register!(self, 24),
            register!(self, 25),
            register!(self, 26),
            register!(self, 27),
            register!(self, 28),
        ]
    }

    /// At the entry of a Go function: the running goroutine, and the first argument.
    #[inline(always)]
    pub fn go_arguments(self) -> [u64; 2] {
        [register!(self, 28), register!(self, 0)]
    }

    pub fn result(self) -> i64 {
        register!(self, 0) as i64
    }

    pub fn call_number(self) -> u64 {
        i64::from(register!(self, syscallno)) as u64
    }

    /// Whether the call is yet to get its result, so that the thread is not on its way out. Nothing
    /// tells it from a call whose result equals its first argument.
    pub fn is_unfinished(self) -> bool {
        register!(self, 0) == register!(self, orig_x0)
    }

    pub fn is_in_user_mode(self) -> bool {
        const EXCEPTION_LEVEL: u64 = 0xc;
        register!(self, user.pstate) & EXCEPTION_LEVEL == 0
    }

    /// At a function's entry or at its return.
    #[inline(always)]
    pub fn return_address(self) -> Address {
        strip_signature(Address(register!(self, 30)))
    }

    pub fn ip(self) -> Address {
        Address(register!(self, user.pc))
    }

    #[inline(always)]
    pub fn frame(self) -> Registers {
        Registers {
            ip: self.ip(),
            sp: Address(register!(self, user.sp)),
            bp: Address(register!(self, 29)),
            link: LinkRegister::new(self.return_address()),
        }
    }
}

#[inline(always)]
pub fn is_32_bit_call(task: Task, _number: u64) -> bool {
    const PSR_MODE32_BIT: u64 = 0x10;
    // SAFETY: the helper is given a task, and gives its registers.
    let regs = Regs(unsafe { generated::bpf_task_pt_regs(task.0.as_ptr()) } as _);
    register!(regs, user.pstate) & PSR_MODE32_BIT != 0
}

/// A return address as the unwinder knows it, without what pointer authentication has added.
#[inline(always)]
pub fn strip_signature(address: Address) -> Address {
    Address(address.0 & ((1 << (constant!(address_bits) % u64::BITS)) - 1))
}

/// Whether a thread, now in `frame`, is still in the call that it entered at `sp`.
#[inline(always)]
pub fn is_in_call(frame: &Registers, sp: Address, returns_to: Address) -> bool {
    frame.sp <= sp
        && (frame.link.get() == returns_to
            || opaque(is_on_stack(frame.sp.0, sp.0, returns_to.0)) != 0)
}

/// Looks for a return address in the frame that ends at `high`, which is one of the C library's.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn is_on_stack(low: u64, mut high: u64, returns_to: u64) -> u64 {
    const LARGEST_FRAME_WORDS: u32 = 64;
    for _ in 0..LARGEST_FRAME_WORDS {
        high = high.wrapping_sub(size_of::<Address>() as u64);
        if high < low {
            break;
        }
        if strip_signature(read_user(high).0).0 == returns_to {
            return 1;
        }
    }
    0
}

/// Other CPUs see the stores before it ahead of those after it. BPF has no fence, but an atomic
/// operation with a result is one. It leaves `word` as it is.
#[inline(always)]
pub fn store_fence(word: &mut u64) {
    // SAFETY: a reference is valid to write.
    unsafe {
        core::arch::asm!("{1} = atomic_fetch_add((u64 *)({0} + 0), {1})", in(reg) word, inout(reg) 0u64 => _, options(nostack));
    }
}

/// Declares the program on a user-mode page fault, which calls `$note(address, may_be_read)`. There
/// is no tracepoint, so it runs on perf's count of faults, which does not tell reads from writes.
macro_rules! page_fault_program {
    ($note:ident) => {
        #[aya_ebpf::macros::perf_event]
        fn page_fault_user(context: aya_ebpf::programs::PerfEventContext) -> u32 {
            let data: *const aya_ebpf::bindings::bpf_perf_event_data =
                aya_ebpf::EbpfContext::as_ptr(&context).cast();
            // SAFETY: that is the context's type, which begins with the registers at the fault.
            let (regs, address) = unsafe { ($crate::arch::Regs::new(data), (*data).addr) };
            if regs.is_in_user_mode() {
                $note(address, true);
            }
            0
        }
    };
}
pub(crate) use page_fault_program;
