//! Copies of a stack that come in records of their own.

use collector_common::{CallNumber, Kind, Mode, StackCopy, Tid, Token, Wait};

use super::{Sampled, StackSample};

/// The stack of a thread that is falling asleep, ahead of its wait.
pub struct SleepStack<'a> {
    /// Of the wait.
    pub sequence: u32,
    pub stack: StackSample<'a>,
}

/// The sampling clock found a thread on a CPU.
pub struct CpuSample<'a> {
    pub mode: Mode,
    pub call: CallNumber,
    /// The file of that call, or of a page fault.
    pub object: Token,
    pub stack: StackSample<'a>,
}

/// The stack of a thread that is waking another, ahead of that one's wait.
pub struct WakerStack<'a> {
    pub woken: Tid,
    pub stack: StackSample<'a>,
}

impl<'a> WakerStack<'a> {
    pub(super) fn decode(header: &StackCopy, bytes: &'a [u8]) -> Self {
        Self { woken: Tid(header.number), stack: sample(header, bytes) }
    }
}

fn sample<'a>(header: &StackCopy, bytes: &'a [u8]) -> StackSample<'a> {
    let StackCopy { pid, tid, time, registers, code_epoch, call_site, .. } = *header;
    StackSample {
        pid,
        tid,
        time: Some(time).filter(|it| it.0 != 0),
        registers,
        bytes,
        is_whole: true,
        is_at_return: false,
        is_interrupted: header.kind == Kind::CPU_SAMPLE && header.mode != Mode::CALL,
        kind: header.kind,
        lock: Some(header.futex).filter(|it| it.0 != 0),
        sampled: Sampled::ByProbe { call_site: Some(call_site).filter(|it| it.0 != 0), code_epoch },
    }
}

impl<'a> SleepStack<'a> {
    pub(super) fn decode(header: &StackCopy, bytes: &'a [u8]) -> Self {
        Self { sequence: header.number, stack: sample(header, bytes) }
    }

    /// The stack that the agent has read from a thread in this wait.
    pub fn live(wait: &Wait, bytes: &'a [u8]) -> Self {
        let Wait { pid, tid, registers, sequence, .. } = *wait;
        let futex = if wait.class.is_synch() { wait.lock().word } else { Default::default() };
        let header = StackCopy { pid, tid, registers, futex, ..StackCopy::default() };
        Self { sequence, stack: StackSample { sampled: Sampled::Live, ..sample(&header, bytes) } }
    }
}

impl<'a> CpuSample<'a> {
    pub(super) fn decode(header: &StackCopy, bytes: &'a [u8]) -> Self {
        let number = u16::try_from(header.number).ok().filter(|_| header.mode == Mode::CALL);
        let call = number.map_or(CallNumber::UNKNOWN, CallNumber);
        Self { mode: header.mode, call, object: header.object, stack: sample(header, bytes) }
    }
}
