//! What each sleep was for, from its instrument, its call and its frames.

use collector_common::{Class, Direction, Op};

use crate::{
    analysis::graph::{Edge, Kind},
    arch,
    instrument::{self, IoKind, LockIdentity, Meaning, RuntimeWait, SynchKind},
    store::{Hint, InstrumentLabel, Object, Sleep, WakerKind},
};

/// These wait for a signal, and not for a time.
const PAUSES: &[&str] = &["pause", "rt_sigsuspend", "rt_sigtimedwait"];

/// Drivers wait for their next event in `ioctl`, and `vfork` waits for the child.
const OTHER_EVENTS: &[&str] =
    &["ioctl", "vfork", "clone", "clone3", "syslog", "bpf", "io_uring_register"];

/// With the word for it. `None` for a function of the user's, which holds other waits.
pub fn classify(
    sleep: &Sleep,
    instrument: &InstrumentLabel,
    waker: Option<WakerKind>,
) -> Option<(Kind, &'static str)> {
    let call = arch::calls::name(sleep.call).unwrap_or("a system call");
    let futex = Kind::Futex { is_contended: sleep.hint == Hint::Contended };
    Some(match instrument.kind {
        instrument::Kind::Function(_) => return None,
        _ if sleep.hint == Hint::Retry => (Kind::Lock, "file lock"),
        instrument::Kind::FileLock => (Kind::Lock, "file lock"),
        instrument::Kind::Join => (Kind::Event, "join"),
        instrument::Kind::Synch(kind) => match kind {
            SynchKind::Mutex if instrument.id == instrument::InstrumentId::LIBC_INTERNAL => {
                (Kind::Lock, "libc lock")
            }
            SynchKind::Mutex => (Kind::Lock, "mutex"),
            SynchKind::Rwlock => (Kind::Lock, "read-write lock"),

            SynchKind::Futex => (futex, "futex"),
            SynchKind::Sem => (futex, "semaphore"),
            SynchKind::Cond => (Kind::Event, "condition variable"),
            SynchKind::Barrier => (Kind::Event, "barrier"),
        },
        _ => (of_call(sleep, instrument, call, waker == Some(WakerKind::Disk)), call),
    })
}

/// Applies what the frames say of the edge's call site.
pub fn refine(edge: &mut Edge, wait: &RuntimeWait) {
    // A page fault or a write keeps its cause, whatever it was on the way to.
    if edge.kind.is_cause() {
        return;
    }
    edge.title = wait.title.as_deref().map(Into::into);
    edge.kind = match wait.meaning {
        Meaning::Native => edge.kind,
        Meaning::Lock(identity) => {
            if identity != LockIdentity::Address {
                (edge.object, edge.address) = (None, None);
            }
            (edge.what, edge.group) =
                ("lock", edge.place.filter(|_| identity == LockIdentity::CallSite));
            Kind::Lock
        }
        Meaning::Idle => Kind::Work,
        Meaning::Sleep => Kind::Sleep,
        Meaning::Event | Meaning::Channel | Meaning::Future | Meaning::Parked => {
            edge.what = wait
                .meaning
                .name()
                .filter(|_| wait.meaning != Meaning::Parked)
                .unwrap_or(edge.what);
            Kind::Event
        }
    };
}

fn of_call(sleep: &Sleep, instrument: &InstrumentLabel, call: &str, is_by_disk: bool) -> Kind {
    let direction = sleep.op.direction();
    let is_client = matches!(&sleep.object, Object::Io(label, _) if label.is_client());
    match instrument.id.kernel_class().unwrap_or(Class::OTHER_CALL) {
        // Opening a FIFO waits for its other end.
        Class::REGULAR
            if sleep.op == Op::OPEN && !is_by_disk && matches!(sleep.object, Object::None) =>
        {
            Kind::Event
        }
        Class::REGULAR | Class::DIRECTORY => Kind::File,
        Class::DEVICE | Class::PSEUDO if direction == Direction::Read && !is_by_disk => Kind::Work,
        Class::DEVICE | Class::PSEUDO => Kind::File,
        Class::AIO if is_by_disk => Kind::File,
        Class::PIPE if direction != Direction::Misc => {
            Kind::Pipe { is_write: direction == Direction::Write }
        }
        _ if instrument.kind == instrument::Kind::Io(IoKind::Socket) => match direction {
            Direction::Write => Kind::Peer { is_send: true },
            _ if is_client || sleep.op == Op::CONNECT => Kind::Peer { is_send: false },
            _ if sleep.op == Op::ACCEPT => Kind::Work,
            _ => Kind::Event,
        },
        Class::POLL => Kind::Poll { is_epoll: call.starts_with("epoll") },
        Class::SLEEP if !PAUSES.contains(&call) => Kind::Sleep,
        Class::SEMAPHORE => Kind::Futex { is_contended: false },
        Class::FAULT => Kind::Fault,
        Class::STOPPED => Kind::Stopped,
        Class::OTHER_CALL if is_by_disk || !OTHER_EVENTS.contains(&call) => Kind::Kernel,
        _ => Kind::Event,
    }
}
