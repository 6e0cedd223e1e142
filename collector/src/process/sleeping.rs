//! The wait of a thread that was asleep before the probes came, put together from `/proc`.

use std::{ffi::CString, mem::MaybeUninit, os::unix::ffi::OsStringExt as _};

use collector_common::{
    Address, Call, CallNumber, Class, FutexCommand, ListedThread, NO_ARG, Op, Operand, Pid,
    Registers, Shape, Tid, Wait, WaitFlags, creates,
};
use nix::libc;

use super::{
    file_locks::{LockFamily, LockRequest},
    proc,
};
use crate::{arch, text};

/// Where a thread is asleep.
struct Sleep {
    /// `None` outside any call.
    number: Option<CallNumber>,
    arguments: [u64; 6],
    sp: u64,
    ip: u64,
}

fn sleep(pid: Pid, tid: Tid) -> Option<Sleep> {
    let line = proc::read(pid, &format!("task/{tid}/syscall")).ok()?;
    let (number, rest) = line.split_once(' ')?;
    let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    let words: Vec<_> = rest.split_whitespace().map(hex).collect::<Option<_>>()?;
    let (arguments, &[sp, ip]) = words.split_last_chunk::<2>()?;
    // An io_uring worker never leaves the kernel, and shows the call of the thread that made it.
    let instruction = Address(ip.checked_sub(arch::SYSTEM_CALL.len() as u64)?);
    let Ok(arguments) = arguments.try_into() else {
        return Some(Sleep { number: None, arguments: [0; _], sp, ip });
    };
    // The number of a 32-bit call means something else.
    let is_native =
        proc::read_memory(tid, instruction, arch::SYSTEM_CALL.len()) == arch::SYSTEM_CALL;
    let number = CallNumber(number.parse().ok().filter(|_| is_native)?);
    Some(Sleep { number: Some(number), arguments, sp, ip })
}

/// Whether the thread is asleep in a call that it made with these registers.
pub fn is_at(pid: Pid, tid: Tid, registers: &Registers) -> bool {
    sleep(pid, tid).is_some_and(|it| (it.sp, it.ip) == (registers.sp.0, registers.ip.0))
}

/// The file lock that the thread is waiting for.
pub fn lock_request(pid: Pid, tid: Tid) -> Option<LockRequest> {
    let Sleep { number, arguments: [fd, command, request, ..], .. } = sleep(pid, tid)?;
    let family = match (arch::calls::row(number?).shape, command as i32) {
        (Shape::FLOCK, _) => LockFamily::Flock,
        (Shape::FCNTL, libc::F_SETLKW) => LockFamily::Posix,
        (Shape::FCNTL, libc::F_OFD_SETLKW) => LockFamily::OpenFile,
        _ => return None,
    };
    let range = || {
        // A `struct flock`: the type and the origin, then the start and the length.
        let [head, start, len]: [i64; 3] =
            bytemuck::cast(proc::read_words::<6>(tid, Address(request))?);
        let is_absolute = (head >> 16) as i16 == libc::SEEK_SET as i16;
        is_absolute.then(|| start.saturating_add(len.min(0)) as u64)
    };
    let start = if family == LockFamily::Flock { None } else { range() };
    Some(LockRequest { pid, fd: fd as i32, family, start })
}

/// It has no start time, and no token for its file or socket. `listed` has what `/proc` does not
/// show, and holds if the thread has not moved since.
pub fn wait_of(pid: Pid, tid: Tid, listed: Option<&ListedThread>) -> Option<Wait> {
    let Sleep { number, arguments, sp, ip } = sleep(pid, tid)?;
    let listed = listed.filter(|it| (it.registers.ip.0, it.registers.sp.0) == (ip, sp));
    let registers = Registers {
        // Outside a call it is at its instruction, and the unwinder looks just before it.
        ip: Address(ip.wrapping_add(number.is_none().into())),
        sp: Address(sp),
        ..listed.map(|it| it.registers).unwrap_or_default()
    };
    let plain = |class, op| Wait {
        class,
        op,
        pid,
        tid,
        fd: -1,
        registers,
        call: CallNumber::UNKNOWN,
        ..Wait::default()
    };
    if listed.is_some_and(|it| it.is_stopped != 0) {
        return Some(plain(Class::STOPPED, Op::STOP));
    }
    let Some(mut number) = number else { return Some(plain(Class::FAULT, Op::FAULT)) };
    if arch::calls::row(number).shape == Shape::RESTART {
        number = listed.map_or(number, |it| it.call);
    }
    let call = arch::calls::row(number);
    let mut wait = Wait { call: number, ..plain(call.class, call.op) };
    // A descriptor that is being closed has left the table.
    if call.op == Op::CLOSE || decode(&mut wait, call, &arguments).is_none() {
        wait = Wait { call: number, ..plain(Class::OTHER_CALL, Op::CALL) };
        decode_operand(&mut wait, call.operand, &arguments);
    }
    Some(wait)
}

fn decode_operand(wait: &mut Wait, operand: Operand, arguments: &[u64; 6]) {
    let path = arguments[usize::from(operand == Operand::PATH_AT)];
    if operand == Operand::DESCRIPTOR {
        (wait.fd, wait.other_class) = (arguments[0] as i32, wait.class);
    } else if operand != Operand::NONE && path != 0 {
        (wait.flags, wait.io_mut().address) = (WaitFlags::BY_PATH, Address(path));
    }
}

fn decode(wait: &mut Wait, call: Call, arguments: &[u64; 6]) -> Option<()> {
    let argument = |number: u8| arguments.get(usize::from(number)).copied().unwrap_or(0);
    let (first, second, tid) = (argument(call.first), argument(call.second), wait.tid);
    let mut futex = |command, word, value| {
        wait.futex = command;
        (wait.lock_mut().word, wait.lock_mut().expected) = (Address(word), value);
        wait.op = if second == 0 { Op::WAIT } else { Op::TIMED_WAIT };
        (command != FutexCommand::NONE).then_some(())
    };
    match call.shape {
        Shape::PLAIN => {}
        Shape::FUTEX => futex(FutexCommand::from_op(arguments[1]), first, arguments[2])?,
        Shape::FUTEX_WAIT => futex(FutexCommand::WAIT_BITSET, first, arguments[1])?,
        Shape::FUTEX_WAITV => {
            let [value, word]: [u64; 2] =
                bytemuck::cast(proc::read_words::<4>(tid, Address(first))?);
            futex(FutexCommand::WAITV, word, value)?;
        }
        Shape::MAPPED | Shape::IPC => wait.io_mut().address = Address(first),
        Shape::QUEUE => (wait.fd, wait.other_class) = (first as i32, wait.class),
        Shape::OPEN | Shape::OPEN_HOW | Shape::PATH => {
            (wait.flags, wait.io_mut().address) = (WaitFlags::BY_PATH, Address(first));
            let open_flags = match call.shape {
                Shape::OPEN => second,
                Shape::OPEN_HOW => proc::read_words::<1>(tid, Address(second))?[0].into(),
                _ => 0,
            };
            if creates(open_flags) {
                wait.op = Op::CREATE;
            }
        }
        Shape::FLOCK | Shape::FCNTL => {
            (wait.fd, wait.other_class) = (first as i32, class_of(wait.pid, first as i32)?);
            let shared = if call.shape == Shape::FLOCK {
                arguments[1] as i32 == libc::LOCK_SH
            } else {
                [libc::F_SETLKW, libc::F_OFD_SETLKW]
                    .contains(&(arguments[1] as i32))
                    .then_some(())?;
                proc::read_words::<1>(tid, Address(arguments[2]))?[0] & 0xffff
                    == libc::F_RDLCK as u32
            };
            wait.op = if shared { Op::READ_LOCK } else { Op::WRITE_LOCK };
        }
        Shape::DESCRIPTOR | Shape::TRANSFER => {
            (wait.fd, wait.io_mut().bytes) = (first as i32, second);
            wait.class = class_of(wait.pid, wait.fd)?;
            wait.other_class = wait.class;
            wait.flags
                .set(WaitFlags::SIZED, call.shape == Shape::DESCRIPTOR && call.second != NO_ARG);
        }
        _ => return None,
    }
    Some(())
}

fn class_of(pid: Pid, fd: i32) -> Option<Class> {
    let name = proc::descriptor_name(pid, fd)?;
    let link =
        CString::new(proc::live_path(pid, &format!("fd/{fd}")).into_os_string().into_vec()).ok()?;
    let mut status = MaybeUninit::<libc::statx>::zeroed();
    // SAFETY: the path ends in a NUL, and all zeros is a valid `statx`. Without DONT_SYNC we could
    // hang on the very file server that the target is waiting for.
    let mode = unsafe {
        let flags = libc::AT_STATX_DONT_SYNC;
        libc::statx(libc::AT_FDCWD, link.as_ptr(), flags, libc::STATX_TYPE, status.as_mut_ptr());
        status.assume_init().stx_mode
    };
    Some(match u32::from(mode) & libc::S_IFMT {
        libc::S_IFSOCK => socket_class(&link),
        libc::S_IFIFO => Class::PIPE,
        libc::S_IFCHR | libc::S_IFBLK => Class::DEVICE,
        libc::S_IFDIR => Class::DIRECTORY,
        _ if name == "anon_inode:[eventfd]" => Class::EVENTFD,
        _ if name.starts_with("memfd:") => Class::REGULAR,
        _ if !name.starts_with('/') || name.starts_with("/proc/") || name.starts_with("/sys/") => {
            Class::PSEUDO
        }
        _ => Class::REGULAR,
    })
}

fn socket_class(link: &CString) -> Class {
    let mut protocol = [0u8; 32];
    // SAFETY: both names end in a NUL, and the length is the buffer's.
    unsafe {
        let name = c"system.sockprotoname".as_ptr();
        libc::getxattr(link.as_ptr(), name, protocol.as_mut_ptr().cast(), protocol.len());
    }
    match text::from_c_string(&protocol).trim_end_matches("v6") {
        "TCP" | "MPTCP" => Class::TCP,
        "UDP" => Class::UDP,
        "UNIX" | "UNIX-STREAM" => Class::UNIX,
        _ => Class::OTHER_SOCKET,
    }
}
