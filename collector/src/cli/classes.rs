//! What an instrument is called for people, and the section of the report in which it belongs.

use crate::instrument::{IoKind, Resource, WaitClass};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Findings,
    Deadlock,
    States,
    Classes,
    Programs,
    Cpu,
    Contenders,
    Locks,
    Holds,
    Futexes,
    Files,
    Sockets,
    Pipes,
    Others,
    Requests,
    Functions,
    Statements,
    SetApart,
    Blocked,
    Gaps,
    Lost,
}

impl Section {
    pub const fn key(self) -> &'static str {
        match self {
            Self::Findings => "finding",
            Self::Deadlock => "deadlock",
            Self::States => "state",
            Self::Classes => "class",
            Self::Programs => "program",
            Self::Cpu => "cpu",
            Self::Contenders => "contender",
            Self::Requests => "io_uring",
            Self::Locks => "lock",
            Self::Holds => "hold",
            Self::Futexes => "futex",
            Self::Files => "file",
            Self::Sockets => "socket",
            Self::Pipes => "pipe",
            Self::Others => "other",
            Self::Functions => "function",
            Self::Statements => "statement",
            Self::SetApart => "set_apart",
            Self::Blocked => "blocked",
            Self::Gaps => "gap",
            Self::Lost => "lost",
        }
    }
}

pub fn class_of(instrument: &str) -> (&'static str, Section) {
    let class = WaitClass::of(instrument);
    let section = match class.resource {
        Resource::Condition | Resource::Event => Section::SetApart,
        Resource::Lock => Section::Locks,
        Resource::Futex => Section::Futexes,
        Resource::Io(IoKind::File) => Section::Files,
        Resource::Io(IoKind::Socket) => Section::Sockets,
        Resource::Io(IoKind::Pipe) => Section::Pipes,
        Resource::Io(IoKind::Other) => Section::Others,
        Resource::Function => Section::Functions,
    };
    (class.title, section)
}

/// Whether threads with nothing to do spend their time in it.
pub fn is_idle(instrument: &str) -> bool {
    WaitClass::of(instrument).is_set_apart()
}

/// `mutex hot_lock`, `mutex (no symbol)`, `file lock (flock)`
pub fn short_name(instrument: &str) -> String {
    match instrument.splitn(5, '/').collect::<Vec<_>>()[..] {
        ["wait", "synch", kind, "pthread" | "os", "anonymous"] => format!("{kind} (no symbol)"),
        ["wait", "synch", "mutex", "libc", "internal"] => "mutex (inside libc)".to_owned(),
        ["wait", "synch", "join", ..] => "join".to_owned(),
        ["wait", "synch", kind, _, symbol] => format!("{kind} {symbol}"),
        ["wait", "runtime", "frames", "lock"] => "lock (no symbol)".to_owned(),
        ["wait", "runtime", "frames", purpose] => format!("parked ({purpose})"),
        ["wait", "runtime", "python", "gil"] => "the GIL".to_owned(),
        ["wait", "runtime", "postgres", kind, event] => format!("{kind} {event}"),
        ["wait", "runtime", runtime, kind] => format!("{runtime} {kind}"),
        ["wait", "lock", "file", _, call] => format!("file lock ({call})"),
        ["wait", "memory", "os", "fault"] => "page fault".to_owned(),
        ["wait", "ipc", "os", "semaphore"] => "System V semaphore".to_owned(),
        ["wait", "ipc", "os", "message"] => "message queue".to_owned(),
        ["wait", "kernel", "os", "other"] => "kernel (no known call)".to_owned(),
        ["wait", "kernel", "os", call] => call.to_owned(),
        _ => instrument.trim_start_matches("wait/").to_owned(),
    }
}

/// The same with a LOCK_NAME: `mutex Account::mu`, or `mutex in deposit`.
pub fn lock_name(instrument: &str, name: Option<&str>) -> String {
    let short = short_name(instrument);
    short
        .strip_suffix("(no symbol)")
        .zip(name)
        .map_or(short.clone(), |(kind, name)| format!("{kind}{name}"))
}
