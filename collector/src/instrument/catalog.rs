//! The built-in instruments, and the classes that all instruments fall into. To add either, add a row.

use std::collections::BTreeSet;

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
        match self {
            Self::Mutex => "mutex",
            Self::Rwlock => "rwlock",
            Self::Cond => "cond",
            Self::Sem => "sem",
            Self::Barrier => "barrier",
            Self::Futex => "futex",
        }
    }

    pub fn instrument_name(self, module: &str, symbol: &str) -> String {
        format!("wait/synch/{}/{module}/{symbol}", self.name())
    }

    /// The instrument for the objects of this kind that have no symbol.
    pub const fn anonymous(self) -> InstrumentId {
        match self {
            Self::Mutex => const { id_of("wait/synch/mutex/pthread/anonymous") },
            Self::Rwlock => const { id_of("wait/synch/rwlock/pthread/anonymous") },
            Self::Cond => const { id_of("wait/synch/cond/pthread/anonymous") },
            Self::Sem => const { id_of("wait/synch/sem/pthread/anonymous") },
            Self::Barrier => const { id_of("wait/synch/barrier/pthread/anonymous") },
            Self::Futex => const { id_of("wait/synch/futex/os/anonymous") },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IoKind {
    File,
    Socket,
    Pipe,
    /// The object of a page fault, of IPC, or of a call that is no I/O.
    Other,
}

impl IoKind {
    pub const ALL: [Self; 4] = [Self::File, Self::Socket, Self::Pipe, Self::Other];
    /// Those that have summary tables of their own.
    pub const DESCRIPTORS: [Self; 3] = [Self::File, Self::Socket, Self::Pipe];

    pub const fn name(self) -> &'static str {
        ["file", "socket", "pipe", "object"][self as usize]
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

    /// The first component of an instrument's name.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wait => "wait",
            Self::Stage => "stage",
            Self::Statement => "statement",
        }
    }
}

impl Kind {
    pub const fn tier(self) -> Tier {
        if let Self::Function(tier) = self { tier } else { Tier::Wait }
    }

    /// Whether the probes see only a futex call, so that the agent has to pick the instrument.
    pub const fn is_synch(self) -> bool {
        matches!(self, Self::Synch(_) | Self::Join)
    }
}

/// Whether the time in a class of waits means that a thread had nothing to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Idleness {
    /// The thread was held up.
    Busy,
    /// Mostly threads waiting for work, though such a wait can hold a thread up. The commands set
    /// this time apart, while the `sys` views count it, as MySQL's do.
    UsuallyIdle,
    /// The commands set this time apart, and the `sys` views leave it out.
    Idle,
}

/// What the threads in a class of waits are waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Lock,
    /// A raw futex, which may be a lock or a parked thread.
    Futex,
    Io(IoKind),
    Condition,
    /// A timer, a thread's or child's exit, or one of several descriptors.
    Event,
    /// A function given with `--instrument`. Its time includes that of the waits inside it.
    Function,
}

/// A class of instruments. It is found by name, because a snapshot holds nothing else.
#[derive(Debug, PartialEq, Eq)]
pub struct WaitClass {
    /// How its instruments' names begin.
    prefix: &'static str,
    /// What a report calls it.
    pub title: &'static str,
    pub resource: Resource,
    pub idleness: Idleness,
}

const fn class(
    prefix: &'static str,
    title: &'static str,
    resource: Resource,
    idleness: Idleness,
) -> WaitClass {
    WaitClass { prefix, title, resource, idleness }
}

/// How the name of each other system call's instrument begins.
pub const OTHER_CALLS: &str = "wait/kernel/os/";

/// How the commands name a wait that only its frames tell from others. No table has such a name.
pub const BY_FRAMES: &str = "wait/runtime/frames/";

#[rustfmt::skip]
const CLASSES: &[WaitClass] = {
    use {Idleness::{Busy, Idle, UsuallyIdle}, Resource::{Condition, Event, Futex, Io, Lock}};
    &[
        class("wait/synch/mutex/", "mutexes", Lock, Busy),
        class("wait/synch/rwlock/", "read-write locks", Lock, Busy),
        class("wait/synch/sem/", "semaphores", Lock, Busy),
        class("wait/synch/barrier/", "barriers", Lock, Busy),
        class("wait/lock/file/", "file locks", Lock, Busy),
        class("wait/runtime/frames/lock", "futex locks", Lock, Busy),
        class(BY_FRAMES, "parked threads", Event, UsuallyIdle),
        class("wait/runtime/go/", "goroutines' locks", Lock, Busy),
        class("wait/runtime/", "the runtime's locks", Lock, Busy),
        class("wait/synch/futex/", "other futexes", Futex, Busy),
        class("wait/io/file/", "file I/O", Io(IoKind::File), Busy),
        class("wait/io/socket/", "socket I/O", Io(IoKind::Socket), Busy),
        class("wait/io/pipe/", "pipe I/O", Io(IoKind::Pipe), Busy),
        class("wait/memory/os/", "page faults", Io(IoKind::Other), Busy),
        class("wait/ipc/os/semaphore", "System V semaphores", Io(IoKind::Other), Busy),
        class("wait/ipc/os/message", "message queues", Io(IoKind::Other), Busy),
        class("wait/kernel/os/stopped", "stopped", Io(IoKind::Other), Busy),
        class(OTHER_CALLS, "other system calls", Io(IoKind::Other), Busy),
        class("wait/synch/cond/", "condition waits", Condition, UsuallyIdle),
        class("wait/synch/join/", "joining threads", Event, UsuallyIdle),
        // An event loop or a completion thread idles in these calls, as in epoll.
        class("wait/io/async/", "io_uring and AIO", Event, UsuallyIdle),
        class("wait/idle/poll", "poll, select and epoll", Event, Idle),
        class("wait/idle/sleep", "sleeping", Event, Idle),
        class("wait/idle/child", "waiting for children", Event, Idle),
    ]
};

/// The class of every name that matches no other.
const FUNCTIONS: WaitClass = class("", "functions", Resource::Function, Idleness::Busy);

impl WaitClass {
    pub fn of(instrument: &str) -> &'static Self {
        CLASSES.iter().find(|class| instrument.starts_with(class.prefix)).unwrap_or(&FUNCTIONS)
    }

    /// Whether the commands keep its time apart from the time that held threads up.
    pub fn is_set_apart(&self) -> bool {
        self.idleness != Idleness::Busy
    }

    /// The paths, such as `wait/idle`, under which the [`Idleness::Idle`] instruments are named.
    /// SQL treats all that is under one as idle, a user's own instruments included.
    pub fn idle_paths() -> BTreeSet<&'static str> {
        let idle = CLASSES.iter().filter(|class| class.idleness == Idleness::Idle);
        idle.filter_map(|class| Some(class.prefix.rsplit_once('/')?.0)).collect()
    }
}

pub struct Builtin {
    pub name: &'static str,
    pub kind: Kind,
    /// The class by which the probes report it. `None` if only the agent can tell it.
    kernel_class: Option<Class>,
    pub about: &'static str,
}

const fn row(
    name: &'static str,
    kind: Kind,
    kernel_class: Option<Class>,
    about: &'static str,
) -> Builtin {
    Builtin { name, kind, kernel_class, about }
}

const FILE: Kind = Kind::Io(IoKind::File);
const SOCKET: Kind = Kind::Io(IoKind::Socket);
const PIPE: Kind = Kind::Io(IoKind::Pipe);
const OTHER: Kind = Kind::Io(IoKind::Other);

/// A row's index is its [`InstrumentId`], which also orders the rows of some tables.
#[rustfmt::skip]
pub const BUILTINS: &[Builtin] = &[
    row("wait/synch/futex/os/anonymous", Kind::Synch(SynchKind::Futex), Some(Class::FUTEX), "A futex with no symbol that is no pthread object (Rust, Go, C++ atomics), or whose kind cannot be told"),
    row("wait/synch/mutex/pthread/anonymous", Kind::Synch(SynchKind::Mutex), Some(Class::MUTEX), "A pthread mutex with no symbol, as on the heap or a stack"),
    row("wait/synch/rwlock/pthread/anonymous", Kind::Synch(SynchKind::Rwlock), Some(Class::RWLOCK), "A pthread read-write lock with no symbol"),
    row("wait/synch/cond/pthread/anonymous", Kind::Synch(SynchKind::Cond), Some(Class::COND), "A pthread condition variable with no symbol"),
    row("wait/synch/sem/pthread/anonymous", Kind::Synch(SynchKind::Sem), Some(Class::SEM), "A POSIX semaphore with no symbol"),
    row("wait/io/file/os/regular", FILE, Some(Class::REGULAR), "Regular files; also any open that fails, and a rename or unlink of anything"),
    row("wait/io/file/os/directory", FILE, Some(Class::DIRECTORY), "Opening, listing, syncing and removing directories"),
    row("wait/io/file/os/device", FILE, Some(Class::DEVICE), "Block and character devices, terminals included"),
    row("wait/io/file/os/pseudo", FILE, Some(Class::PSEUDO), "/proc, /sys and the like, and descriptors such as timerfd and inotify"),
    row("wait/io/socket/os/tcp", SOCKET, Some(Class::TCP), "TCP sockets"),
    row("wait/io/socket/os/udp", SOCKET, Some(Class::UDP), "UDP sockets"),
    row("wait/io/socket/os/unix", SOCKET, Some(Class::UNIX), "Unix sockets"),
    row("wait/io/socket/os/other", SOCKET, Some(Class::OTHER_SOCKET), "Netlink, raw and other sockets"),
    row("wait/io/pipe/os/pipe", PIPE, Some(Class::PIPE), "Pipes and FIFOs"),
    row("wait/io/pipe/os/eventfd", PIPE, Some(Class::EVENTFD), "Event descriptors"),
    row("wait/io/async/os/io_uring", Kind::Async, Some(Class::IO_URING), "Time in io_uring_enter, which both submits and reaps"),
    row("wait/io/async/os/aio", Kind::Async, Some(Class::AIO), "Time in io_submit and io_getevents"),
    row("wait/lock/file/os/flock", Kind::FileLock, Some(Class::FLOCK), "Taking a file lock with flock"),
    row("wait/lock/file/os/fcntl", Kind::FileLock, Some(Class::FCNTL), "Taking a record lock with fcntl or lockf"),
    row("wait/idle/poll", Kind::Idle, Some(Class::POLL), "epoll, poll and select"),
    row("wait/idle/sleep", Kind::Idle, Some(Class::SLEEP), "Sleeping, or waiting for a signal"),
    row("wait/idle/child", Kind::Idle, Some(Class::CHILD), "Waiting for a child process"),
    row("wait/synch/mutex/libc/internal", Kind::Synch(SynchKind::Mutex), None, "The C library's own locks: malloc, stdio and the loader"),
    row("wait/synch/join/pthread/thread", Kind::Join, None, "Waiting for a thread to end"),
    row("wait/synch/barrier/pthread/anonymous", Kind::Synch(SynchKind::Barrier), None, "A pthread barrier with no symbol"),
    row("wait/memory/os/fault", OTHER, Some(Class::FAULT), "A page fault that slept, outside any system call"),
    row("wait/ipc/os/semaphore", OTHER, Some(Class::SEMAPHORE), "System V semaphores"),
    row("wait/ipc/os/message", OTHER, Some(Class::MESSAGE), "System V and POSIX message queues"),
    row("wait/kernel/os/stopped", OTHER, Some(Class::STOPPED), "Stopped by a signal or a debugger, or frozen"),
    row("wait/kernel/os/other", OTHER, Some(Class::OTHER_CALL), "A sleep in no call, or in one that has no name here. Any other call gets `wait/kernel/os/CALL` when it first sleeps"),
];

/// For constants only: a name that has no row fails the build.
const fn id_of(name: &str) -> InstrumentId {
    let mut index = 0;
    while !BUILTINS[index].name.as_bytes().eq_ignore_ascii_case(name.as_bytes()) {
        index += 1;
    }
    InstrumentId(index as u32)
}

/// Indexed by [`Class`].
const BY_KERNEL_CLASS: [Option<InstrumentId>; Class::ALL.len()] = {
    let (mut ids, mut index) = ([None; _], 0);
    while index < BUILTINS.len() {
        if let Some(class) = BUILTINS[index].kernel_class {
            assert!(ids[class.0 as usize].is_none(), "two instruments have the same kernel class");
            ids[class.0 as usize] = Some(InstrumentId(index as u32));
        }
        index += 1;
    }
    ids
};

impl InstrumentId {
    pub const LIBC_INTERNAL: Self = id_of("wait/synch/mutex/libc/internal");
    pub const OTHER_CALL: Self = id_of("wait/kernel/os/other");
    pub const JOIN: Self = id_of("wait/synch/join/pthread/thread");

    /// `None` for [`Class::ANY_SYNCH`], which is only a filter, and for a number that is no class.
    #[inline]
    pub fn of_class(class: Class) -> Option<Self> {
        *BY_KERNEL_CLASS.get(usize::from(class.0))?
    }

    /// The inverse of [`Self::of_class`].
    pub fn kernel_class(self) -> Option<Class> {
        self.builtin()?.kernel_class
    }

    pub fn builtin(self) -> Option<&'static Builtin> {
        BUILTINS.get(self.index())
    }

    pub const fn index(self) -> usize {
        self.0 as usize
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
        Op::CALL if matches!(kind, Kind::Io(_)) => "syscall",
        Op::CALL => "call",
        Op::SEND => "send",
        Op::RECEIVE => "receive",
        Op::FAULT => "fault",
        Op::STOP => "stop",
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

    #[test]
    fn every_kernel_class_but_the_filter_has_one_instrument() {
        for class in (0..=u8::MAX).map(Class) {
            let expected = Class::ALL.contains(&class) && class != Class::ANY_SYNCH;
            let back = InstrumentId::of_class(class).and_then(InstrumentId::kernel_class);
            assert_eq!(back, expected.then_some(class));
        }
        assert_eq!(InstrumentId::JOIN.kernel_class(), None);
        assert_eq!(InstrumentId(BUILTINS.len() as u32).kernel_class(), None);
    }

    #[test]
    fn each_builtin_has_a_class_that_agrees_with_its_kind() {
        for Builtin { name, kind, .. } in BUILTINS {
            let class = WaitClass::of(name);
            assert_ne!(class.resource, Resource::Function, "{name}");
            assert_eq!(class.idleness == Idleness::Idle, *kind == Kind::Idle, "{name}");
            if let Kind::Io(io) = *kind {
                assert_eq!(class.resource, Resource::Io(io), "{name}");
            }
        }
    }

    #[test]
    fn a_condition_wait_is_set_apart_though_sql_does_not_call_it_idle() {
        assert!(WaitClass::of("wait/synch/cond/shop/ready").is_set_apart());
        assert!(!WaitClass::of("wait/synch/mutex/shop/hot").is_set_apart());
        assert_eq!(WaitClass::of("stage/shop/parse").resource, Resource::Function);
        assert_eq!(WaitClass::idle_paths(), BTreeSet::from(["wait/idle"]));
    }
}
