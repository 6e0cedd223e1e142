//! How a system call becomes a wait. The agent fills the table; the probes only follow it.

use bytemuck::{Pod, Zeroable};

use crate::code;

code! {
    /// An instrument that the kernel can tell by itself.
    Class {
        FUTEX, MUTEX, RWLOCK, COND, SEM,
        REGULAR, DIRECTORY, DEVICE, PSEUDO,
        TCP, UDP, UNIX, OTHER_SOCKET,
        PIPE, EVENTFD,
        IO_URING, AIO,
        FLOCK, FCNTL,
        POLL, SLEEP, CHILD,
        SEMAPHORE, MESSAGE,
        FAULT, STOPPED,
        /// A sleep in a call that has no other class.
        OTHER_CALL,
        /// Stands for all `wait/synch` instruments, among which only the agent can choose.
        ANY_SYNCH,
    }
}

impl Class {
    pub const fn is_socket(self) -> bool {
        matches!(self, Self::TCP | Self::UDP | Self::UNIX | Self::OTHER_SOCKET)
    }

    pub const fn is_file_lock(self) -> bool {
        matches!(self, Self::FLOCK | Self::FCNTL)
    }

    pub const fn is_synch(self) -> bool {
        matches!(self, Self::FUTEX | Self::MUTEX | Self::RWLOCK | Self::COND | Self::SEM)
    }

    /// Whether a thread that sleeps in it has nothing to do. Of a futex, only its frames can tell.
    pub const fn is_idle(self) -> bool {
        use Class as C;
        const { ClassSet::of(&[C::POLL, C::SLEEP, C::CHILD, C::IO_URING, C::AIO, C::COND]) }
            .contains(self)
    }

    /// The class that stands for this one's family of probed functions.
    pub const fn family(self) -> Self {
        match self {
            Self::DIRECTORY | Self::DEVICE | Self::PSEUDO => Self::REGULAR,
            _ if self.is_socket() => Self::TCP,
            _ => self,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct ClassSet(u32);

impl ClassSet {
    /// Every class that a descriptor can have.
    pub const DESCRIPTORS: Self = Self::of(&[
        Class::REGULAR,
        Class::DIRECTORY,
        Class::DEVICE,
        Class::PSEUDO,
        Class::TCP,
        Class::UDP,
        Class::UNIX,
        Class::OTHER_SOCKET,
        Class::PIPE,
        Class::EVENTFD,
    ]);
    pub const EMPTY: Self = Self(0);

    pub const fn of(classes: &[Class]) -> Self {
        match classes {
            [] => Self::EMPTY,
            [first, rest @ ..] => Self(1 << first.0 | Self::of(rest).0),
        }
    }

    pub const fn contains(self, class: Class) -> bool {
        (self.0 >> (class.0 as u32 % u32::BITS)) & 1 != 0
    }

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub const fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub const fn set(&mut self, class: Class, on: bool) {
        self.0 = self.0 & !(1 << class.0) | (on as u32) << class.0;
    }
}

code! {
    /// What a wait was doing.
    Op {
        READ, RECVFROM, RECVMSG, RECVMMSG,
        WRITE, SENDTO, SENDMSG, SENDMMSG,
        OPEN, CREATE, CLOSE, SYNC, CHSIZE, ALLOCATE, RENAME, DELETE,
        CONNECT, ACCEPT, SUBMIT, REAP, IDLE,
        LOCK, TRY_LOCK, TIMED_LOCK, READ_LOCK, WRITE_LOCK, TRY_READ_LOCK, TRY_WRITE_LOCK, UNLOCK,
        WAIT, TIMED_WAIT, SIGNAL, JOIN, DESTROY, CALL,
        SEND, RECEIVE, FAULT, STOP,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
    Sync,
    Misc,
}

impl Direction {
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Sync, Self::Misc];

    pub const fn moves_bytes(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

impl Op {
    pub const fn is_trylock(self) -> bool {
        matches!(self, Self::TRY_LOCK | Self::TRY_READ_LOCK | Self::TRY_WRITE_LOCK)
    }

    pub const fn direction(self) -> Direction {
        match self {
            Self::READ | Self::RECVFROM | Self::RECVMSG | Self::RECVMMSG => Direction::Read,
            Self::WRITE | Self::SENDTO | Self::SENDMSG | Self::SENDMMSG => Direction::Write,
            Self::SYNC => Direction::Sync,
            _ => Direction::Misc,
        }
    }
}

code! {
    /// Where a call keeps its object. `first` and `second` are argument numbers in [`Call`].
    Shape {
        IGNORED,
        /// No object.
        PLAIN,
        /// Descriptor `first`; `second` is the size asked for.
        DESCRIPTOR,
        /// Into descriptor `first` from descriptor `second`.
        TRANSFER,
        /// Opens path `first`, with flags `second`.
        OPEN,
        /// Opens path `first`, with the `struct open_how` at `second`.
        OPEN_HOW,
        /// The file that is mapped at address `first`.
        MAPPED,
        /// Path `first`, below directory descriptor 0 unless `first` is 0; flags `second`.
        PATH,
        FLOCK, FCNTL,
        /// The System V object whose id is `first`.
        IPC,
        /// The POSIX message queue with descriptor `first`.
        QUEUE,
        FUTEX,
        /// `futex_wait`, whose timeout is `second`.
        FUTEX_WAIT,
        /// `futex_waitv`, whose timeout is `second`.
        FUTEX_WAITV,
        /// Resumes the call that a signal broke.
        RESTART,
        /// No wait: may map code.
        MMAP,
        /// No wait: may change the user.
        SETUID,
    }
}

impl Shape {
    pub const fn is_wait(self) -> bool {
        !matches!(self, Self::IGNORED | Self::MMAP | Self::SETUID)
    }

    pub const fn opens(self) -> bool {
        matches!(self, Self::OPEN | Self::OPEN_HOW)
    }
}

/// Whether an `open` with these flags may make a file.
pub const fn creates(open_flags: u64) -> bool {
    const O_CREAT: u64 = 0o100;
    const O_TMPFILE: u64 = 0o20_000_000;
    open_flags & (O_CREAT | O_TMPFILE) != 0
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Call {
    pub shape: Shape,
    pub op: Op,
    /// Used when no descriptor tells better.
    pub class: Class,
    pub first: u8,
    pub second: u8,
    /// The argument that holds the `MSG_` flags of a receive.
    pub message_flags: u8,
    /// For a sleep in the call that is no wait of its class.
    pub operand: Operand,
    pub padding: u8,
}

code! {
    /// What a call's first arguments name.
    Operand {
        NONE,
        DESCRIPTOR,
        PATH,
        /// A directory's descriptor, and a path below it.
        PATH_AT,
    }
}

/// The number of a 64-bit system call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct CallNumber(pub u16);

impl CallNumber {
    /// Outside any call, or in a 32-bit one.
    pub const UNKNOWN: Self = Self(u16::MAX);
}

/// An argument number that reads as zero.
pub const NO_ARG: u8 = 6;
pub const MAX_CALLS: usize = 512;
pub type CallTable = [Call; MAX_CALLS];

code! {
    /// The futex operation behind a wait.
    FutexCommand { NONE, WAIT, WAIT_BITSET, LOCK_PI, WAIT_REQUEUE_PI, WAITV }
}

impl FutexCommand {
    /// Decodes the `op` argument of `futex(2)`. Anything that does not wait is `NONE`.
    pub const fn from_op(op: u64) -> Self {
        const FUTEX_WAIT: u64 = 0;
        const FUTEX_LOCK_PI: u64 = 6;
        const FUTEX_WAIT_BITSET: u64 = 9;
        const FUTEX_WAIT_REQUEUE_PI: u64 = 11;
        const FUTEX_LOCK_PI2: u64 = 13;
        const COMMAND_MASK: u64 = 0x7f;
        match op & COMMAND_MASK {
            FUTEX_WAIT => Self::WAIT,
            FUTEX_WAIT_BITSET => Self::WAIT_BITSET,
            FUTEX_LOCK_PI | FUTEX_LOCK_PI2 => Self::LOCK_PI,
            FUTEX_WAIT_REQUEUE_PI => Self::WAIT_REQUEUE_PI,
            _ => Self::NONE,
        }
    }

    /// Only semaphores and conditions wait on a zero, and they have no owner to read.
    #[inline(always)]
    pub fn is_ownerless(self, expected: u64) -> bool {
        expected as u32 == 0 && self != Self::LOCK_PI
    }
}
