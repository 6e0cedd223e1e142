//! The instruments that always exist. To add one, add a row.

use bytemuck::{Pod, Zeroable};
use collector_common::{Class, Op};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct InstrumentId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SynchKind {
    Mutex,
    Rwlock,
    Cond,
    Sem,
    Barrier,
    Futex,
}

impl SynchKind {
    pub const ALL: [Self; 6] =
        [Self::Mutex, Self::Rwlock, Self::Cond, Self::Sem, Self::Barrier, Self::Futex];

    pub const fn name(self) -> &'static str {
        ["mutex", "rwlock", "cond", "sem", "barrier", "futex"][self as usize]
    }

    pub fn instrument_name(self, module: &str, symbol: &str) -> String {
        format!("wait/synch/{}/{module}/{symbol}", self.name())
    }

    pub fn anonymous(self) -> InstrumentId {
        InstrumentId::first(|row| row.kind == Kind::Synch(self))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IoKind {
    File,
    Socket,
    Pipe,
}

impl IoKind {
    pub const ALL: [Self; 3] = [Self::File, Self::Socket, Self::Pipe];

    pub const fn object_type(self) -> &'static str {
        ["FILE", "SOCKET", "PIPE"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Synch(SynchKind),
    Join,
    Io(IoKind),
    Async,
    FileLock,
    Idle,
    /// A function that the user has named.
    Function(Tier),
}

/// Waits nest in stages, and stages in statements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Wait,
    Stage,
    Statement,
}

impl Tier {
    pub const ALL: [Self; 3] = [Self::Wait, Self::Stage, Self::Statement];

    /// As it begins an instrument's name.
    pub const fn name(self) -> &'static str {
        ["wait", "stage", "statement"][self as usize]
    }
}

impl Kind {
    pub const fn tier(self) -> Tier {
        if let Self::Function(tier) = self { tier } else { Tier::Wait }
    }

    /// Whether the kernel sees only a futex, and leaves the rest to the agent.
    pub const fn is_synch(self) -> bool {
        matches!(self, Self::Synch(_) | Self::Join)
    }
}

pub struct Builtin {
    pub name: &'static str,
    pub kind: Kind,
    pub about: &'static str,
}

const fn row(name: &'static str, kind: Kind, about: &'static str) -> Builtin {
    Builtin { name, kind, about }
}

const FILE: Kind = Kind::Io(IoKind::File);
const SOCKET: Kind = Kind::Io(IoKind::Socket);
const PIPE: Kind = Kind::Io(IoKind::Pipe);

/// The first rows are the kernel's classes, in the order of [`Class`].
#[rustfmt::skip]
pub const BUILTINS: &[Builtin] = &[
    row("wait/synch/futex/os/anonymous", Kind::Synch(SynchKind::Futex), "A futex with no symbol that is no pthread object (Rust, Go, C++ atomics), or whose kind cannot be told"),
    row("wait/synch/mutex/pthread/anonymous", Kind::Synch(SynchKind::Mutex), "A pthread mutex with no symbol, as on the heap or a stack"),
    row("wait/synch/rwlock/pthread/anonymous", Kind::Synch(SynchKind::Rwlock), "A pthread read-write lock with no symbol"),
    row("wait/synch/cond/pthread/anonymous", Kind::Synch(SynchKind::Cond), "A pthread condition variable with no symbol"),
    row("wait/synch/sem/pthread/anonymous", Kind::Synch(SynchKind::Sem), "A POSIX semaphore with no symbol"),
    row("wait/io/file/os/regular", FILE, "Regular files; also any open that fails, and a rename or unlink of anything"),
    row("wait/io/file/os/directory", FILE, "Opening, listing, syncing and removing directories"),
    row("wait/io/file/os/device", FILE, "Block and character devices, terminals included"),
    row("wait/io/file/os/pseudo", FILE, "/proc, /sys and the like, and descriptors such as timerfd and inotify"),
    row("wait/io/socket/os/tcp", SOCKET, "TCP sockets"),
    row("wait/io/socket/os/udp", SOCKET, "UDP sockets"),
    row("wait/io/socket/os/unix", SOCKET, "Unix sockets"),
    row("wait/io/socket/os/other", SOCKET, "Netlink, raw and other sockets"),
    row("wait/io/pipe/os/pipe", PIPE, "Pipes and FIFOs"),
    row("wait/io/pipe/os/eventfd", PIPE, "Event descriptors"),
    row("wait/io/async/os/io_uring", Kind::Async, "Time in io_uring_enter, which both submits and reaps"),
    row("wait/io/async/os/aio", Kind::Async, "Time in io_submit and io_getevents"),
    row("wait/lock/file/os/flock", Kind::FileLock, "Taking a file lock with flock"),
    row("wait/lock/file/os/fcntl", Kind::FileLock, "Taking a record lock with fcntl or lockf"),
    row("wait/idle/poll", Kind::Idle, "epoll, poll and select"),
    row("wait/idle/sleep", Kind::Idle, "Sleeping, or waiting for a signal"),
    row("wait/idle/child", Kind::Idle, "Waiting for a child process"),

    row("wait/synch/mutex/libc/internal", Kind::Synch(SynchKind::Mutex), "The C library's own locks: malloc, stdio and the loader"),
    row("wait/synch/join/pthread/thread", Kind::Join, "Waiting for a thread to end"),
    row("wait/synch/barrier/pthread/anonymous", Kind::Synch(SynchKind::Barrier), "A pthread barrier with no symbol"),
];

impl InstrumentId {
    pub const LIBC_INTERNAL: Self = Self(Class::ANY_SYNCH.0 as u32);
    pub const JOIN: Self = Self(Self::LIBC_INTERNAL.0 + 1);

    /// `None` for the gate, and for a number that is no class.
    pub fn of_class(class: Class) -> Option<Self> {
        (class.0 < Class::ANY_SYNCH.0).then_some(Self(class.0.into()))
    }

    pub fn builtin(self) -> Option<&'static Builtin> {
        BUILTINS.get(self.index())
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    fn first(test: impl Fn(&Builtin) -> bool) -> Self {
        Self(BUILTINS.iter().position(test).unwrap_or_default() as u32)
    }
}

/// The OPERATION column.
pub fn operation_name(op: Op, kind: Kind) -> &'static str {
    match op {
        Op::READ if kind == SOCKET => "recv",
        Op::WRITE if kind == SOCKET => "send",
        Op::READ => "read",
        Op::WRITE => "write",
        Op::RECVFROM => "recvfrom",
        Op::RECVMSG | Op::RECVMMSG => "recvmsg",
        Op::SENDTO => "sendto",
        Op::SENDMSG | Op::SENDMMSG => "sendmsg",
        Op::OPEN => "open",
        Op::CREATE => "create",
        Op::CLOSE => "close",
        Op::SYNC => "sync",
        Op::CHSIZE => "chsize",
        Op::ALLOCATE => "allocate",
        Op::RENAME => "rename",
        Op::DELETE => "delete",
        Op::CONNECT => "connect",
        Op::ACCEPT => "accept",
        Op::SUBMIT => "submit",
        Op::REAP => "reap",
        Op::IDLE => "idle",
        Op::LOCK => "lock",
        Op::TRY_LOCK => "try_lock",
        Op::TIMED_LOCK => "timed_lock",
        Op::READ_LOCK => "read_lock",
        Op::WRITE_LOCK => "write_lock",
        Op::TRY_READ_LOCK => "try_read_lock",
        Op::TRY_WRITE_LOCK => "try_write_lock",
        Op::TIMED_WAIT => "timed_wait",
        Op::SIGNAL => "signal",
        Op::JOIN => "join",
        Op::CALL => "call",
        _ => "wait",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_id_names_its_row() {
        let name = |id: InstrumentId| id.builtin().unwrap().name;
        let of = |class| name(InstrumentId::of_class(class).unwrap());
        assert_eq!(of(Class::FUTEX), "wait/synch/futex/os/anonymous");
        assert_eq!(of(Class::EVENTFD), "wait/io/pipe/os/eventfd");
        assert_eq!(of(Class::CHILD), "wait/idle/child");
        assert_eq!(name(InstrumentId::LIBC_INTERNAL), "wait/synch/mutex/libc/internal");
        assert_eq!(name(InstrumentId::JOIN), "wait/synch/join/pthread/thread");
        for kind in SynchKind::ALL {
            assert!(name(kind.anonymous()).ends_with("/anonymous"));
            assert!(name(kind.anonymous()).contains(kind.name()));
        }
    }
}
