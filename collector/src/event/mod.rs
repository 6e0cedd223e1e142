//! The ring buffer's records as typed events. Nothing else reads a record's flags or unions.

mod compact;
mod futex_sleep;
mod names;
mod stack;
mod task;
mod wait;
mod wake;

use std::fmt;

use bytemuck::Pod;
use collector_common::{
    self as wire, GoroutineEvent, Kind, Request, RuntimeFrame, Span, SpanFlags, StackCopy,
    ThreadContext, ThreadTimes,
};

pub use self::{
    compact::{CompactEvent, CompactSleep, SleepKey},
    futex_sleep::FutexSleep,
    names::{CodeKind, CodeMapping, ObjectName},
    stack::{CpuSample, SleepStack, WakerStack},
    task::{TaskEvent, TaskEventKind},
    wait::{
        FutexWait, LockCall, LockEvent, ObjectRef, Sampled, StackSample, SyscallEvent, Wait,
        WaitEvent,
    },
    wake::{Waker, WakerSite},
};

pub enum Event<'a> {
    Compact(CompactEvent<'a>),
    Sleep(CompactSleep<'a>),
    FutexSleep(FutexSleep<'a>),
    Wait(WaitEvent<'a>),
    Function(FunctionEvent<'a>),
    Name(ObjectName),
    Code(CodeMapping),
    Task(TaskEvent),
    SleepStack(SleepStack<'a>),
    CpuSample(CpuSample<'a>),
    WakerStack(WakerStack<'a>),
    Times(&'a ThreadTimes),
    Request(&'a Request),
    Context(&'a ThreadContext, &'a [RuntimeFrame]),
    Goroutine(&'a GoroutineEvent),
}

/// A thread has hit a probe on a function that the user has named.
pub struct FunctionEvent<'a> {
    pub span: &'a Span,
    /// The statement that the function was given.
    pub text: Option<&'a [u8]>,
}

/// A record of an unknown kind, or one that is too short for its kind.
#[derive(Debug, PartialEq, Eq)]
pub struct UnknownRecord {
    kind: Option<u8>,
    len: usize,
}

impl fmt::Display for UnknownRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot decode a record of {} bytes from the probes", self.len)?;
        self.kind.map_or(Ok(()), |kind| write!(f, ", of kind {kind}"))
    }
}

#[inline(always)]
fn split<T: Pod>(bytes: &[u8]) -> Option<(&T, &[u8])> {
    let (head, rest) = bytes.split_at_checked(size_of::<T>())?;
    Some((bytemuck::try_from_bytes(head).ok()?, rest))
}

impl<'a> Event<'a> {
    /// `bytes` are aligned to a word.
    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, UnknownRecord> {
        Self::known(bytes).ok_or(UnknownRecord { kind: bytes.first().copied(), len: bytes.len() })
    }

    #[inline(always)]
    fn known(bytes: &'a [u8]) -> Option<Self> {
        Some(match Kind(*bytes.first()?) {
            Kind::COMPACT_WAIT => Self::Compact(CompactEvent::decode(bytes)?),
            Kind::COMPACT_SLEEP => {
                let sleep = split::<wire::CompactSleep>(bytes)?.0;
                Self::Sleep(CompactSleep(sleep))
            }
            Kind::FUTEX_SLEEP => Self::FutexSleep(FutexSleep(split(bytes)?.0)),
            Kind::WAIT => {
                let (wait, stack) = split::<wire::Wait>(bytes)?;
                Self::Wait(WaitEvent::finished(wait, stack.get(..wait.stack_len.into())?))
            }
            Kind::FILE_NAME => {
                let (header, components) = split(bytes)?;
                Self::Name(ObjectName::of_file(header, components))
            }
            Kind::SOCKET_NAME => Self::Name(ObjectName::of_socket(split(bytes)?.0)),
            Kind::MAPPING | Kind::PROGRAM => {
                let (header, components) = split(bytes)?;
                Self::Code(CodeMapping::decode(header, components))
            }
            Kind::SPAN => {
                let (span, text) = split::<Span>(bytes)?;
                let text = text.get(..span.text_len.into())?;
                let text = span.flags.contains(SpanFlags::TEXT).then_some(text);
                Self::Function(FunctionEvent { span, text })
            }
            kind @ (Kind::SLEEP_STACK | Kind::CPU_SAMPLE | Kind::WAKER_STACK) => {
                let (header, stack) = split::<StackCopy>(bytes)?;
                let stack = stack.get(..header.len.into())?;
                match kind {
                    Kind::SLEEP_STACK => Self::SleepStack(SleepStack::decode(header, stack)),
                    Kind::CPU_SAMPLE => Self::CpuSample(CpuSample::decode(header, stack)),
                    _ => Self::WakerStack(WakerStack::decode(header, stack)),
                }
            }
            Kind::THREAD_TIMES => Self::Times(split(bytes)?.0),
            Kind::THREAD_CONTEXT => {
                let (context, frames) = split::<ThreadContext>(bytes)?;
                let frames =
                    frames.get(..usize::from(context.count) * size_of::<RuntimeFrame>())?;
                Self::Context(context, bytemuck::try_cast_slice(frames).ok()?)
            }
            Kind::GOROUTINE => Self::Goroutine(split(bytes)?.0),
            Kind::REQUEST => Self::Request(split(bytes)?.0),
            _ => Self::Task(TaskEvent::decode(split(bytes)?.0)?),
        })
    }
}

impl<'a> CompactEvent<'a> {
    /// The fast path of [`Event::decode`]. `None` for any other record.
    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let record = split::<wire::CompactWait>(bytes)?.0;
        (record.kind == Kind::COMPACT_WAIT).then_some(Self(record))
    }
}
