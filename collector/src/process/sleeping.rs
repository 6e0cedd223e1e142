//! The wait of a thread that was asleep before the probes came, put together from `/proc`.

use std::{ffi::CString, mem::MaybeUninit, os::unix::ffi::OsStringExt as _};

use collector_common::{
    Address, Call, Class, Flags, FutexCommand, NO_ARG, Op, Pid, Registers, Shape, Tid, Wait,
};
use nix::libc;

use super::proc;
use crate::arch;

/// Has no start, and names no file or socket: `fd` or `detail` leads to that.
pub fn wait_of(pid: Pid, tid: Tid) -> Option<Wait> {
    let line = proc::read(pid, &format!("task/{tid}/syscall")).ok()?;
    let (number, rest) = line.split_once(' ')?;
    let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    let words: Vec<_> = rest.split_whitespace().map(hex).collect::<Option<_>>()?;
    let (arguments, &[sp, ip]) = words.split_first_chunk::<6>()? else { return None };
    // An io_uring worker never leaves the kernel, and shows the call of the thread that made it.
    // The number of a 32-bit call means something else.
    if proc::read_memory(tid, Address(ip.checked_sub(2)?), 2) != arch::SYSTEM_CALL {
        return None;
    }
    let call = *arch::calls::TABLE.get(number.parse::<usize>().ok()?)?;
    let mut wait = Wait {
        class: call.class,
        op: call.op,
        pid,
        tid,
        fd: -1,
        registers: Registers { ip: Address(ip), sp: Address(sp), bp: Address(0) },
        ..Wait::default()
    };
    decode(&mut wait, call, arguments)?;
    Some(wait)
}

fn decode(wait: &mut Wait, call: Call, arguments: &[u64; 6]) -> Option<()> {
    let argument = |number: u8| arguments.get(usize::from(number)).copied().unwrap_or(0);
    let (first, second, tid) = (argument(call.first), argument(call.second), wait.tid);
    let mut futex = |command, word, value| {
        (wait.futex, wait.object, wait.detail) = (command, word, value);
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
        Shape::OPEN | Shape::PATH => (wait.flags, wait.detail) = (Flags::BY_PATH, first),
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
            (wait.fd, wait.bytes) = (first as i32, second);
            wait.class = class_of(wait.pid, wait.fd)?;
            wait.other_class = wait.class;
            wait.flags.set(Flags::SIZED, call.shape == Shape::DESCRIPTOR && call.second != NO_ARG);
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
        _ if ["anon_inode:", "/proc/", "/sys/"].iter().any(|it| name.starts_with(it)) => {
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
    let known =
        [("TCP", Class::TCP), ("MPTCP", Class::TCP), ("UDP", Class::UDP), ("UNIX", Class::UNIX)];
    let found = known.into_iter().find(|(prefix, _)| protocol.starts_with(prefix.as_bytes()));
    found.map_or(Class::OTHER_SOCKET, |(_, class)| class)
}
