//! Waits: system calls, futex waits, and the lock calls that uprobes see.

use collector_common::{
    self as wire, Address, CallNumber, CallSiteId, Class, FutexCommand, Generation, KernelAddress,
    LockMemory, Nanos, Op, Pid, Registers, SleepFlags, Tid, Token, UNKNOWN_RESULT, WaitFlags,
};
use nix::libc;

use super::Waker;
use crate::store::Outcome;

/// What every wait has.
#[derive(Clone, Copy)]
pub struct Wait<'a> {
    pub pid: Pid,
    pub tid: Tid,
    pub class: Class,
    pub op: Op,
    /// Of the setup under which it began.
    pub generation: Generation,
    /// Start and end, if it was timed.
    pub times: Option<(Nanos, Nanos)>,
    /// The time spent asleep.
    pub blocked: Nanos,
    /// The probes have counted that time as idle.
    pub is_counted_idle: bool,
    /// The call that slept.
    pub call: CallNumber,
    pub kernel_function: Option<KernelAddress>,
    pub outcome: Outcome,
    /// The last to wake it.
    pub waker: Option<Waker>,
    /// Whether its waker ended it by giving up what it was waiting for.
    pub was_handed_over: bool,
    /// An unlock or a destroy, which is not counted as a wait.
    pub is_release: bool,
    /// A uprobe saw the library function that made the call.
    pub is_from_library: bool,
    pub stack: StackSample<'a>,
}

#[derive(Clone, Copy)]
pub struct StackSample<'a> {
    pub pid: Pid,
    pub tid: Tid,
    /// When it was taken, if that is known.
    pub time: Option<Nanos>,
    pub registers: Registers,
    /// The top of the user stack. It is empty if the probes knew the call site.
    pub bytes: &'a [u8],
    /// The copy is meant for a stack trace.
    pub is_whole: bool,
    /// Taken by a uprobe, with the registers set as if its function had returned.
    pub is_at_return: bool,
    pub sampled: Sampled,
    /// The thread was running its own code.
    pub is_interrupted: bool,
    /// The kind of its record.
    pub kind: wire::Kind,
    /// An address within the lock that the thread waits for.
    pub lock: Option<Address>,
}

impl StackSample<'_> {
    /// The probes knew that the sleep was for the GIL, and did not read its frames.
    pub fn lacks_frames(&self) -> bool {
        matches!(self.sampled, Sampled::Ahead { call_site: Some(site), .. } if site.lacks_frames())
    }
}

#[derive(Clone, Copy)]
pub enum Sampled {
    /// By the probes, for this record.
    ByProbe { call_site: Option<CallSiteId>, code_epoch: u32 },
    /// By the probes, when the thread fell asleep. Any copy came in an earlier record.
    Ahead { call_site: Option<CallSiteId>, sequence: u32 },
    /// By the agent, from a thread that is still waiting.
    Live,
}

pub enum WaitEvent<'a> {
    Syscall(SyscallEvent<'a>),
    Lock(LockEvent<'a>),
}

/// Any wait but one on a futex or a lock in memory.
pub struct SyscallEvent<'a> {
    pub wait: Wait<'a>,
    pub object: ObjectRef,
    /// Asked for while the wait lasts, then moved.
    pub bytes: Option<u64>,
    /// The other descriptor of a transfer, such as `sendfile`.
    pub far_end: Option<Token>,
}

/// How to find the name of what a call is on. Only a wait in progress needs more than a token.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ObjectRef {
    Token(Token),
    /// The address of a path in the caller's memory.
    Path(Address),
    Descriptor {
        fd: i32,
        class: Class,
    },
    /// An address within a mapped file.
    Mapped(Address),
    /// The id of a System V semaphore set or message queue.
    Ipc(u32),
    None,
}

pub struct LockEvent<'a> {
    pub wait: Wait<'a>,
    pub call: LockCall,
    /// Counts the thread's waits.
    pub sequence: u32,
    /// The `sequence` of the first wait of the same acquisition.
    pub chain: u32,
    /// Counts the thread's records that did not fit in the ring.
    pub dropped: u32,
    /// The lock's layout is glibc's, as far as a uprobe can tell.
    pub is_glibc: bool,
    /// The scheduler probe saw the sleep, and no probe saw the call around it.
    pub is_from_scheduler: bool,
}

#[derive(Clone, Copy)]
pub enum LockCall {
    Futex(FutexWait),
    /// A call that a uprobe saw. `memory` is that of a mutex that is being unlocked.
    Probed {
        lock: Address,
        cond_mutex: Address,
        memory: LockMemory,
    },
}

#[derive(Clone, Copy)]
pub struct FutexWait {
    pub command: FutexCommand,
    pub word: Address,
    /// The value that the word must hold for the thread to sleep.
    pub expected: u32,
    /// The memory from `word` on.
    pub memory: LockMemory,
    /// The lock of the probed call that this wait is part of, and that has been counted already.
    pub within: Option<Address>,
}

impl LockEvent<'_> {
    pub fn futex(&self) -> Option<&FutexWait> {
        if let LockCall::Futex(futex) = &self.call { Some(futex) } else { None }
    }

    pub fn is_counted(&self) -> bool {
        self.futex().is_some_and(|it| it.within.is_some())
    }
}

#[inline(always)]
pub(super) fn outcome(class: Class, op: Op, result: i64) -> Outcome {
    const MAX_ERRNO: i64 = 4095;
    // The kernel's private ERESTART codes, which a program sees as EINTR or not at all.
    const RESTARTS: std::ops::RangeInclusive<i32> = 512..=516;
    let errno = if (-MAX_ERRNO..0).contains(&result) { -result as i32 } else { 0 };
    match errno {
        _ if result == UNKNOWN_RESULT => Outcome::UNKNOWN,
        0 if class == Class::POLL && result == 0 => Outcome::TIMEOUT,
        0 if class.is_synch() && op.is_trylock() => Outcome::UNKNOWN,
        libc::ETIMEDOUT if class.is_synch() => Outcome::TIMEOUT,
        _ if RESTARTS.contains(&errno) => Outcome::INTERRUPTED,
        _ => Outcome(errno),
    }
}

impl<'a> WaitEvent<'a> {
    #[inline(always)]
    pub(super) fn finished(record: &wire::Wait, stack: &'a [u8]) -> Self {
        let call_site = Some(record.call_site).filter(|it| it.0 != 0);
        let sampled = if record.sleep.contains(SleepFlags::FROM_SCHEDULER) {
            Sampled::Ahead { call_site, sequence: record.sequence }
        } else {
            Sampled::ByProbe { call_site, code_epoch: record.code_epoch }
        };
        Self::decode(record, stack, sampled)
    }

    /// The wait in a thread's slot as of `now`, with the thread's stack and the memory at its futex.
    pub fn in_progress(
        mut record: wire::Wait,
        now: Nanos,
        stack: &'a [u8],
        wants_trace: bool,
        memory: LockMemory,
    ) -> Self {
        (record.end, record.wake) = (now, wire::Wake::default());
        record.flags.set(WaitFlags::WHOLE_STACK, wants_trace);
        if record.class.is_synch() {
            record.lock_mut().memory = memory;
        }
        Self::decode(&record, stack, Sampled::Live)
    }

    #[inline(always)]
    fn decode(record: &wire::Wait, stack: &'a [u8], sampled: Sampled) -> Self {
        let wire::Wait { pid, tid, class, op, generation, flags, registers, .. } = *record;
        let is_probed = class.is_synch() && record.futex == FutexCommand::NONE;
        let times = flags.contains(WaitFlags::TIMED).then_some((record.start, record.end));
        // With no result, only the kind of waker tells a hand-over from a timeout or a signal.
        let has_succeeded = record.result == 0 || record.result == UNKNOWN_RESULT;
        let wait = Wait {
            pid,
            tid,
            class,
            op,
            generation,
            times,
            blocked: record.blocked,
            is_counted_idle: record.sleep.contains(SleepFlags::IDLE),
            call: record.call,
            kernel_function: Some(record.kernel_function).filter(|it| it.0 != 0),
            outcome: outcome(class, op, record.result),
            waker: Waker::decode(&record.wake, class, record.io().object != Token(0)),
            was_handed_over: has_succeeded && (class.is_synch() || class.is_file_lock()),
            is_release: flags.contains(WaitFlags::RELEASE),
            is_from_library: flags.contains(WaitFlags::FROM_LIBRARY),
            stack: StackSample {
                pid,
                tid,
                time: times.map(|(_, end)| end),
                registers,
                bytes: stack,
                is_whole: flags.contains(WaitFlags::WHOLE_STACK),
                is_at_return: is_probed,
                sampled,
                is_interrupted: false,
                kind: wire::Kind::WAIT,
                lock: class
                    .is_synch()
                    .then(|| if is_probed { record.lock().lock } else { record.lock().word }),
            },
        };
        if !class.is_synch() {
            return Self::Syscall(SyscallEvent::decode(record, wait));
        }
        let wire::LockDetail { word, lock, cond_mutex, expected, memory } = *record.lock();
        let call = if is_probed {
            LockCall::Probed { lock, cond_mutex, memory }
        } else {
            let within = flags.contains(WaitFlags::COUNTED).then_some(lock);
            LockCall::Futex(FutexWait {
                command: record.futex,
                word,
                expected: expected as u32,
                memory,
                within,
            })
        };
        let wire::Wait { sequence, chain, dropped, .. } = *record;
        let is_glibc = !flags.contains(WaitFlags::NOT_GLIBC);
        let is_from_scheduler = record.sleep.contains(SleepFlags::FROM_SCHEDULER);
        Self::Lock(LockEvent { wait, call, sequence, chain, dropped, is_glibc, is_from_scheduler })
    }

    pub fn wait(&self) -> &Wait<'a> {
        match self {
            Self::Syscall(event) => &event.wait,
            Self::Lock(event) => &event.wait,
        }
    }

    /// Whether it is a call that a family's uprobes have counted.
    pub fn is_probed_call(&self) -> bool {
        let wait = self.wait();
        wait.is_from_library || wait.stack.is_at_return && !wait.is_release
    }
}

impl<'a> SyscallEvent<'a> {
    #[inline]
    fn decode(record: &wire::Wait, wait: Wait<'a>) -> Self {
        let wire::IoDetail { object, far_end, address, bytes, .. } = *record.io();
        let object = match (object, address) {
            (Token(1..), _) => ObjectRef::Token(object),
            _ if record.flags.contains(WaitFlags::BY_PATH) => ObjectRef::Path(address),
            _ if record.fd >= 0 => {
                ObjectRef::Descriptor { fd: record.fd, class: record.other_class }
            }
            _ if matches!(record.class, Class::SEMAPHORE | Class::MESSAGE) => {
                ObjectRef::Ipc(address.0 as u32)
            }
            (_, Address(1..)) => ObjectRef::Mapped(address),
            _ => ObjectRef::None,
        };
        let bytes = record.flags.contains(WaitFlags::SIZED).then_some(bytes);
        Self { wait, object, bytes, far_end: Some(far_end).filter(|it| it.0 != 0) }
    }
}
