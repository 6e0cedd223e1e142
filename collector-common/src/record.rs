//! The ring buffer's records. Each begins with its [`Kind`].

use bytemuck::{Pod, Zeroable};

use crate::{Address, BELOW_STACK_POINTER, HAS_LINK_REGISTER, code};

code! {
    Kind {
        /// A [`Wait`](crate::Wait), then a copy of the top of the user stack.
        WAIT,
        /// A [`CompactWait`](crate::CompactWait).
        COMPACT_WAIT,
        /// A [`CompactSleep`](crate::CompactSleep).
        COMPACT_SLEEP,
        /// A [`FutexSleep`](crate::FutexSleep).
        FUTEX_SLEEP,
        /// A [`Path`](crate::Path) that names a file or a pipe.
        FILE_NAME,
        /// A [`Path`](crate::Path) of code that was mapped.
        MAPPING,
        /// A [`Path`](crate::Path) of the program that the process now runs.
        PROGRAM,
        /// A [`Socket`](crate::Socket).
        SOCKET_NAME,
        /// A [`Span`](crate::Span), then its text.
        SPAN,
        /// A [`StackCopy`](crate::StackCopy) of a thread that is falling asleep, then the bytes.
        SLEEP_STACK,
        /// The same of a thread that the sampling clock found on a CPU.
        CPU_SAMPLE,
        /// The same of a thread that is waking another.
        WAKER_STACK,
        /// A [`Request`](crate::Request).
        REQUEST,
        /// A [`ThreadTimes`](crate::ThreadTimes).
        THREAD_TIMES,
        /// A [`ThreadContext`](crate::ThreadContext), then its frames.
        THREAD_CONTEXT,
        /// A [`GoroutineEvent`](crate::GoroutineEvent).
        GOROUTINE,
        /// This and the rest are a [`Task`](crate::Task).
        FORK, EXEC, EXIT, RENAME, SETUID,
        /// A thread is about to send its first wait.
        REGISTER,
        /// A process has come into the scope, or gone out of it, other than by fork and exit.
        JOIN, LEAVE,
    }
}

/// A thread's user-space registers, as far as unwinding needs them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Registers {
    pub ip: Address,
    pub sp: Address,
    pub bp: Address,
    pub link: LinkRegister,
}

impl Registers {
    /// Where a copy of the stack begins.
    #[inline(always)]
    pub const fn stack_base(&self) -> Address {
        Address(self.sp.0.wrapping_sub(BELOW_STACK_POINTER))
    }
}

/// It takes no room where there is none, and is known only in the innermost frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct LinkRegister([Address; HAS_LINK_REGISTER as usize]);

impl LinkRegister {
    pub const UNKNOWN: Self = Self::new(Address(0));

    #[inline(always)]
    pub const fn new(address: Address) -> Self {
        Self([address; _])
    }

    /// Zero if it is not known.
    #[inline(always)]
    pub const fn get(self) -> Address {
        match self.0.first() {
            Some(&address) => address,
            None => Address(0),
        }
    }
}
