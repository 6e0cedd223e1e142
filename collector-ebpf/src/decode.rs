//! Reads from a thread's registers what its system call waits for.

use collector_common::{
    Address, Call, Class, ClassSet, FutexCommand, Kind, Loss, NO_ARG, Op, Shape, Slot, Token, Wait,
    WaitFlags, creates, mix,
};

use crate::{
    arch::{Regs, resumed_call},
    descriptor::file_of,
    kernel::{offset, opaque, read_user},
    maps::{self, lose},
    object::Object,
    path,
    scratch::Scratch,
    slot,
    task::Task,
    vma, within,
};

/// Whether the wait's instrument wants it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Decoded {
    Enabled,
    Disabled,
}

/// The call's row in the table. `restart_syscall` has that of the call that it resumes.
#[inline(always)]
pub fn row(task: Task, regs: Regs, number: u64) -> Call {
    let call = maps::call(number);
    if call.shape == Shape::RESTART { maps::call(resumed_call(task, regs)) } else { call }
}

/// Fills in the wait that [`slot::prepare`] has cleared. `None` if this call is no wait after all.
#[inline(always)]
pub fn arguments(
    slot: &mut Slot,
    task: Task,
    regs: Regs,
    call: Call,
    scratch: Scratch,
) -> Option<Decoded> {
    let (first, second) = (regs.arg(call.first), regs.arg(call.second));
    match call.shape {
        Shape::PLAIN => {}
        Shape::FUTEX => {
            let command = FutexCommand::from_op(regs.arg(1));
            futex(slot, command, first, regs.arg(2), second)?;
        }
        Shape::FUTEX_WAIT => futex(slot, FutexCommand::WAIT_BITSET, first, regs.arg(1), second)?,
        Shape::FUTEX_WAITV => {
            // The wait goes by the first of its futexes.
            let [value, word] = read_user::<[u64; 2]>(first).0;
            futex(slot, FutexCommand::WAITV, word, value, second)?;
        }
        Shape::OPEN => return Some(open(slot, first, second)),
        Shape::OPEN_HOW => return Some(open(slot, first, read_user(second).0)),
        Shape::MAPPED => on_mapping(slot, first, scratch),
        Shape::PATH => by_path(slot, first, second),
        Shape::IPC => slot.wait.io_mut().address = Address(u64::from(first as u32)),
        Shape::QUEUE => {
            slot.wait.fd = first as i32;
            on_other_descriptor(slot, first as i32, scratch);
        }
        _ => {
            slot.wait.fd = first as i32;
            slot.wait.io_mut().bytes = second;
            if !describe(slot, regs, call)? {
                return Some(Decoded::Disabled);
            }
            if !on_descriptor(task, slot, scratch)
                || call.shape == Shape::TRANSFER && !with_source(slot, second as i32, scratch)
            {
                return None;
            }
        }
    }
    Some(apply_flags(slot))
}

#[inline(always)]
pub fn apply_flags(slot: &mut Slot) -> Decoded {
    let class = slot::governing_class(slot);
    if slot.config.enabled.contains(class) || slot.wait.flags.contains(WaitFlags::RELEASE) {
        slot.wait.flags.set(WaitFlags::TIMED, slot.config.timed.contains(class));
        return Decoded::Enabled;
    }
    Decoded::Disabled
}

/// A thread that had to wait for a glibc mutex always makes a `FUTEX_WAKE` when it unlocks. So two
/// waits on one lock with none between them belong to one acquisition, and get the same `chain`.
#[inline(always)]
fn futex(
    slot: &mut Slot,
    command: FutexCommand,
    word: u64,
    value: u64,
    timeout: u64,
) -> Option<()> {
    let last_word = core::mem::take(&mut slot.chain_word).0;
    if command == FutexCommand::NONE {
        return None;
    }
    let wait = &mut slot.wait;
    // A writer goes from one word of an rwlock to the word before it.
    if last_word.wrapping_sub(word) > size_of::<u32>() as u64 {
        wait.chain = wait.sequence;
    }
    slot.chain_word = Address(word);
    futex_arguments(wait, command, word, value, timeout);
    if command.is_ownerless(value) {
        clear_lock_memory(wait);
    } else {
        wait.lock_mut().memory = read_user(word).0;
    }
    if slot.call.flags.contains(WaitFlags::COUNTED) {
        within::join_counted_call(slot);
    }
    Some(())
}

#[inline(always)]
pub fn futex_arguments(
    wait: &mut Wait,
    command: FutexCommand,
    word: u64,
    value: u64,
    timeout: u64,
) {
    wait.futex = command;
    wait.op = if timeout == 0 { Op::WAIT } else { Op::TIMED_WAIT };
    let lock = wait.lock_mut();
    (lock.word, lock.expected) = (Address(word), value);
}

#[inline(always)]
pub fn clear_lock_memory(wait: &mut Wait) {
    // Plain zeros would become a call of `memset`.
    wait.lock_mut().memory.iter_mut().for_each(|it| *it = opaque(0) as u32);
}

/// The class is not known until the call returns, so the clock runs if any class wants it.
#[inline(always)]
fn open(slot: &mut Slot, path: u64, flags: u64) -> Decoded {
    if !slot.config.enabled.meets(ClassSet::DESCRIPTORS) {
        return Decoded::Disabled;
    }
    if creates(flags) {
        slot.wait.op = Op::CREATE;
    }
    slot.wait.io_mut().address = Address(path);
    slot.wait.flags = WaitFlags::BY_PATH;
    slot.wait.flags.set(WaitFlags::TIMED, slot.config.timed.meets(ClassSet::DESCRIPTORS));
    Decoded::Enabled
}

#[inline(always)]
fn by_path(slot: &mut Slot, path: u64, flags: u64) {
    const AT_REMOVEDIR: u64 = 0x200;
    if flags & AT_REMOVEDIR != 0 {
        slot.wait.class = Class::DIRECTORY;
    }
    slot.wait.io_mut().address = Address(path);
    slot.wait.flags = WaitFlags::BY_PATH;
}

/// Reads what a call on a descriptor asks for. `None` if that is no wait, and false if no
/// instrument can want it.
#[inline(always)]
fn describe(slot: &mut Slot, regs: Regs, call: Call) -> Option<bool> {
    if call.shape == Shape::FLOCK || call.shape == Shape::FCNTL {
        slot.wait.op = if call.shape == Shape::FLOCK { flock(regs)? } else { fcntl(regs)? };
        Some(slot.config.enabled.contains(call.class))
    } else {
        let sized = call.shape == Shape::DESCRIPTOR && call.second != NO_ARG;
        slot.wait.flags.set(WaitFlags::SIZED, sized);
        Some(slot.config.enabled.meets(ClassSet::DESCRIPTORS))
    }
}

#[inline(always)]
fn flock(regs: Regs) -> Option<Op> {
    // LOCK_SH, LOCK_EX, LOCK_NB and LOCK_UN are 1, 2, 4 and 8.
    match regs.arg(1) as u32 {
        1 => Some(Op::READ_LOCK),
        2 => Some(Op::WRITE_LOCK),
        5 => Some(Op::TRY_READ_LOCK),
        6 => Some(Op::TRY_WRITE_LOCK),
        8 | 12 => Some(Op::UNLOCK),
        _ => None,
    }
}

#[inline(always)]
fn fcntl(regs: Regs) -> Option<Op> {
    // F_SETLK and F_OFD_SETLK, then F_SETLKW and F_OFD_SETLKW.
    let blocks = match regs.arg(1) as u32 {
        6 | 37 => false,
        7 | 38 => true,
        _ => return None,
    };
    // F_RDLCK, F_WRLCK and F_UNLCK are 0, 1 and 2.
    let (kind, known) = read_user::<i16>(regs.arg(2));
    if !known {
        // The kernel will fault the page in, and the exit probe looks again.
        return Some(if blocks { Op::LOCK } else { Op::TRY_LOCK });
    }
    match (kind, blocks) {
        (0, true) => Some(Op::READ_LOCK),
        (0, false) => Some(Op::TRY_READ_LOCK),
        (1, true) => Some(Op::WRITE_LOCK),
        (1, false) => Some(Op::TRY_WRITE_LOCK),
        (2, _) => Some(Op::UNLOCK),
        _ => None,
    }
}

/// Decodes an `fcntl` lock whose request could not be read on entry.
#[inline(always)]
pub fn fcntl_again(regs: Regs) -> Option<Op> {
    let op = fcntl(regs)?;
    if op == Op::LOCK || op == Op::TRY_LOCK {
        lose(Loss::ARGUMENT);
    }
    Some(op)
}

/// Finds the object behind `wait.fd` and makes sure that the agent has its name.
#[inline(always)]
fn on_descriptor(task: Task, slot: &mut Slot, scratch: Scratch) -> bool {
    let mut object = Object::behind(task, slot.wait.fd, scratch);
    let is_lock = slot.wait.class.is_file_lock();
    let wanted = if is_lock { ClassSet::DESCRIPTORS } else { slot.config.enabled };
    if !object.identify(wanted, false) {
        return false;
    }
    slot.unnamed = u8::from(!object.named);
    let wait = &mut slot.wait;
    wait.io_mut().object = object.token;
    wait.other_class = object.class;
    if !is_lock {
        wait.class = object.class;
    }
    wait.flags.set(WaitFlags::RELEASE, wait.op == Op::UNLOCK);
    true
}

/// Anonymous memory leaves the wait with no object.
#[inline(never)]
fn on_mapping(slot: &mut Slot, address: u64, scratch: Scratch) {
    let mut object = Object::new(vma::file_at(address), -1, scratch);
    if object.identify(slot.config.enabled, false) {
        (slot.wait.io_mut().object, slot.wait.class) = (object.token, object.class);
    }
}

/// A transfer is one wait. It belongs to the destination, unless that is only a pipe in between.
#[inline(never)]
fn with_source(slot: &mut Slot, fd: i32, scratch: Scratch) -> bool {
    let wait = &mut slot.wait;
    let mut source = Object::behind(Task::current(), fd, scratch);
    if !source.identify(slot.config.enabled, false) {
        return false;
    }
    wait.io_mut().far_end = source.token;
    wait.other_class = source.class;
    if wait.class == Class::PIPE && source.class != Class::PIPE {
        let io = wait.io_mut();
        core::mem::swap(&mut io.object, &mut io.far_end);
        core::mem::swap(&mut wait.class, &mut wait.other_class);
        wait.fd = source.fd;
        wait.op = Op::READ;
    }
    if !slot.config.enabled.contains(wait.other_class) {
        wait.io_mut().far_end = Token(0);
    }
    true
}

/// Gives the wait the file behind `fd` as its object, and leaves its class as it is.
#[inline(never)]
fn on_other_descriptor(slot: &mut Slot, fd: i32, scratch: Scratch) {
    if slot.config.enabled.contains(slot.wait.class) {
        let mut object = Object::behind(Task::current(), fd, scratch);
        object.identify(ClassSet::DESCRIPTORS, false);
        slot.wait.io_mut().object = object.token;
    }
}

/// Names the wait by the path that is argument `number`. Call once the kernel has faulted the text in.
#[inline(never)]
pub fn name_by_path(slot: &mut Slot, regs: Regs, number: u8, scratch: Scratch) {
    const AT_FDCWD: i32 = -100;
    let directory = if number == 0 { AT_FDCWD } else { regs.arg(0) as i32 };
    let Some(record) = path::start(Kind::FILE_NAME, scratch) else {
        return;
    };
    let wait = &mut slot.wait;
    let Some(absolute) = record.add_user_string(wait.io().address.0) else {
        return lose(Loss::ARGUMENT);
    };
    let fs = Task::current().0.plain().follow(offset!(task_fs));
    let base = if absolute {
        fs.at(offset!(fs_root))
    } else if directory == AT_FDCWD {
        fs.at(offset!(fs_pwd))
    } else {
        file_of(Task::current(), directory).at(offset!(file_path))
    };
    let token = Token(mix(0, u64::from(wait.tid.0) << 32 | u64::from(wait.sequence)) | 1);
    wait.io_mut().object = token;
    record.header.class = if wait.class == Class::OTHER_CALL { Class::REGULAR } else { wait.class };
    record.header.token = token;
    record.send(base);
}
