//! The source of every wait that is not on a futex or a lock in memory.
//!
//! Hooks: `sys_enter` and `sys_exit`, for the calls in `arch::calls`; the scheduler source's for any
//! other sleep. Output: `wait/io/*`, `wait/lock/file/*`, `wait/idle/*`, `wait/ipc/*`, `wait/memory/*`
//! and `wait/kernel/*`. The same programs report futex waits to the lock source.

mod sleepers;

use std::cell::OnceCell;

use collector_common::{Class, ClassSet, Direction, Loss, MAX_PATH, Op, Pid, Tid, Token};

pub use self::sleepers::Sleepers;
use super::observe::{apply_flags, observe};
use crate::{
    arch,
    component::{Annotator, Context, Declaration, Role},
    event::{ObjectRef, SyscallEvent},
    instrument::{InstrumentId, IoKind},
    process::{Origin, file_locks::LockTable},
    store::{
        AggregateId, Counter, InProgress, IoObject, Observed, Outcome, SocketAddress, Subject,
    },
    text,
};

pub const DECLARATION: Declaration = Declaration {
    programs: &[("sys_enter", Role::BeginsCalls), ("sys_exit", Role::EndsCalls)],
    instruments: ClassSet::DESCRIPTORS.or(ClassSet::of(&[
        Class::IO_URING,
        Class::AIO,
        Class::FLOCK,
        Class::FCNTL,
        Class::POLL,
        Class::SLEEP,
        Class::CHILD,
        Class::SEMAPHORE,
        Class::MESSAGE,
    ])),
    losses: &[
        (Loss::RING_EVENT, Counter::RingEvents),
        (Loss::SLOT, Counter::Slots),
        (Loss::COMPAT_CALL, Counter::CompatCalls),
        (Loss::ARGUMENT, Counter::Arguments),
    ],
};

/// The classes whose objects have no summaries of their own, even if they are files.
const NOT_IO: ClassSet =
    ClassSet::of(&[Class::SEMAPHORE, Class::MESSAGE, Class::FAULT, Class::OTHER_CALL]);

fn observe_call(
    cx: &mut Context,
    annotator: &mut impl Annotator,
    event: &SyscallEvent<'_>,
) -> Option<(Observed, Origin)> {
    let wait = &event.wait;
    let call = (wait.class == Class::OTHER_CALL).then(|| arch::calls::name(wait.call));
    let instrument = match call.flatten() {
        Some(name) => cx.writer.register_call(name),
        None => InstrumentId::of_class(wait.class)?,
    };
    let site = annotator.call_site(cx, wait);
    Some((
        Observed { bytes: event.bytes, ..observe(cx, annotator, wait, instrument, site) },
        site.origin,
    ))
}

/// The object of a wait of one of [`NOT_IO`], which has the name of `file` if that is given.
fn other_object(
    cx: &Context,
    event: &SyscallEvent<'_>,
    instrument: InstrumentId,
    file: Option<&IoObject>,
) -> Option<IoObject> {
    let name = match (event.object, event.wait.class) {
        (ObjectRef::Ipc(id), Class::SEMAPHORE) => &format!("semid:{id}"),
        (ObjectRef::Ipc(id), _) => &format!("msqid:{id}"),
        _ => file?.name(),
    };
    Some(cx.writer.io_object(IoKind::Other, instrument, name, None))
}

/// A wait that has been recorded.
pub struct Taken {
    pub observed: Observed,
    pub origin: Origin,
    /// Only if the wait slept, was a try on a lock, or was on a connection that the target made.
    pub object: Option<IoObject>,
    /// What it joined, if another like it need only be added there.
    pub aggregate: Option<AggregateId>,
}

pub fn take(
    cx: &mut Context,
    annotator: &mut impl Annotator,
    event: &SyscallEvent<'_>,
) -> Option<Taken> {
    let (mut observed, origin) = observe_call(cx, annotator, event)?;
    let token = if let ObjectRef::Token(token) = event.object { Some(token) } else { None };
    let mut object = token.and_then(|token| annotator.object(token));
    if event.wait.is_release {
        if let Some(file) = object.filter(|_| observed.outcome == Outcome::OK) {
            cx.writer.release(file, event.wait.pid, observed.instrument);
        }
        return None;
    }
    let lacks_name = token.is_some() && object.is_none();
    let mut other;
    if NOT_IO.contains(event.wait.class) {
        observed = apply_flags(cx, &event.wait, observed)?;
        other = other_object(cx, event, observed.instrument, object.as_deref());
        object = other.as_mut();
    }
    let aggregate =
        cx.writer.record(&observed, object.as_deref_mut().map_or(Subject::None, Subject::Io));
    let is_wanted = observed.slept() || observed.op.is_trylock();
    let object = object.filter(|it| is_wanted || it.label.is_client()).cloned();
    if lacks_name {
        cx.lose(Counter::Names);
    }
    if let (Some(far_end), Some(bytes @ 1..)) = (event.far_end, event.bytes) {
        take_far_end(cx, annotator, &observed, far_end, bytes);
    }
    Some(Taken { observed, origin, object, aggregate: aggregate.filter(|_| !lacks_name) })
}

fn take_far_end(
    cx: &mut Context,
    annotator: &mut impl Annotator,
    near: &Observed,
    token: Token,
    bytes: u64,
) {
    let direction = if near.op == Op::READ { Direction::Write } else { Direction::Read };
    match annotator.object(token) {
        Some(object) => cx.writer.record_bytes(near.tid, object, direction, bytes),
        None => cx.lose(Counter::Names),
    }
}

/// The name of what a wait in progress is on. Read it while the thread is known to be in the wait.
pub fn read_object(
    cx: &Context,
    annotator: &mut impl Annotator,
    event: &SyscallEvent<'_>,
) -> Option<IoObject> {
    let (pid, class) = (event.wait.pid, event.wait.class);
    let (class, name) = match event.object {
        ObjectRef::Token(token) => return annotator.object(token).cloned(),
        ObjectRef::Path(at) => {
            (class, text::from_c_string(&cx.proc.read_memory(event.wait.tid, at, MAX_PATH)))
        }
        ObjectRef::Descriptor { fd, class } => {
            let name = cx.proc.descriptor_name(pid, fd)?;
            let address = (class == Class::TCP).then(|| tcp_address(cx, pid, fd, &name));
            return cx.io_object(class, &name, address.flatten());
        }
        ObjectRef::Mapped(address) => (class, cx.proc.mapping_at(pid, address)?.name()),
        ObjectRef::Ipc(_) | ObjectRef::None => return None,
    };
    cx.io_object(class, &name, None)
}

/// `name` is `socket:[INODE]`.
fn tcp_address(cx: &Context, pid: Pid, fd: i32, name: &str) -> Option<SocketAddress> {
    let inode = name.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()?;
    let found = cx.proc.connection(pid, inode)?;
    let (local, peer) = (Some(found.local), Some(found.peer));
    Some(SocketAddress { pid, fd, local, peer, path: None, is_client: found.is_client })
}

/// Finds who holds the file locks that threads are waiting for. It reads `/proc/locks` at most once.
pub struct FileLockHolders {
    targets: Vec<Pid>,
    table: OnceCell<LockTable>,
}

impl FileLockHolders {
    pub fn new(targets: Vec<Pid>) -> Self {
        Self { targets, table: OnceCell::new() }
    }

    /// The kernel knows the process. The thread is the one that took the lock, or its only one.
    fn find(&self, cx: &Context, pid: Pid, waiter: &Observed, file: &IoObject) -> Option<Tid> {
        let request = cx.proc.lock_request(pid, waiter.tid)?;
        let holders = self.table.get_or_init(LockTable::read).holders(&request, &self.targets);
        let takers =
            holders.iter().filter_map(|&pid| cx.writer.grantee(file, pid, waiter.instrument));
        let threads: Vec<_> = holders.iter().flat_map(|&pid| cx.proc.live_threads(pid)).collect();
        let only = if let [only] = threads[..] { Some(only) } else { None };
        takers.chain(only).find(|&tid| tid != waiter.tid)
    }
}

/// A wait in progress and its object, given what [`read_object`] found. `None` if it is disabled.
pub fn observe_waiting(
    cx: &mut Context,
    annotator: &mut impl Annotator,
    event: &SyscallEvent<'_>,
    object: Option<IoObject>,
) -> Option<(Observed, Option<IoObject>)> {
    let (observed, _) = observe_call(cx, annotator, event)?;
    // The probes begin an open while any class is enabled, and never saw a wait from before the attach.
    let observed = apply_flags(cx, &event.wait, observed)?;
    if NOT_IO.contains(event.wait.class) {
        return Some((observed, other_object(cx, event, observed.instrument, object.as_ref())));
    }
    Some((observed, object))
}

/// The row of a wait in progress.
pub fn describe(
    cx: &mut Context,
    annotator: &mut impl Annotator,
    event: &SyscallEvent<'_>,
    object: Option<IoObject>,
    holders: &FileLockHolders,
) -> Option<InProgress> {
    let (observed, mut object) = observe_waiting(cx, annotator, event, object)?;
    let file = object.as_ref().filter(|_| event.wait.class.is_file_lock());
    let blocker = file.and_then(|file| holders.find(cx, event.wait.pid, &observed, file));
    let row = cx.writer.describe(&observed, &object.as_mut().map_or(Subject::None, Subject::Io))?;
    Some(InProgress { blocker, ..row })
}
