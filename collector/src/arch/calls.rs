//! The system calls that are waits. To add one, add a row. An architecture may lack some of a row's names.

use std::sync::LazyLock;

use collector_common::{Call, CallNumber, CallTable, Class, MAX_CALLS, NO_ARG, Op, Operand, Shape};
use syscalls::Sysno;

const fn call(shape: Shape, op: Op, class: Class, first: u8, second: u8) -> Call {
    Call {
        shape,
        op,
        class,
        first,
        second,
        message_flags: NO_ARG,
        operand: Operand::NONE,
        padding: 0,
    }
}

const fn plain(class: Class, op: Op) -> Call {
    call(Shape::PLAIN, op, class, NO_ARG, NO_ARG)
}

const fn on_fd(op: Op) -> Call {
    call(Shape::DESCRIPTOR, op, Class::REGULAR, 0, NO_ARG)
}

/// Descriptor, buffer, size.
const fn sized(op: Op) -> Call {
    call(Shape::DESCRIPTOR, op, Class::REGULAR, 0, 2)
}

const fn with_message_flags(call: Call, argument: u8) -> Call {
    Call { message_flags: argument, ..call }
}

const fn transfer(to: u8, from: u8) -> Call {
    call(Shape::TRANSFER, Op::WRITE, Class::REGULAR, to, from)
}

const fn open(op: Op, path: u8, flags: u8) -> Call {
    call(Shape::OPEN, op, Class::REGULAR, path, flags)
}

const fn by_path(op: Op, path: u8) -> Call {
    call(Shape::PATH, op, Class::REGULAR, path, NO_ARG)
}

const fn futex(shape: Shape, timeout: u8) -> Call {
    call(shape, Op::WAIT, Class::FUTEX, 0, timeout)
}

const fn special(shape: Shape) -> Call {
    call(shape, Op::IDLE, Class::SLEEP, NO_ARG, NO_ARG)
}

#[rustfmt::skip]
const ROWS: &[(&str, Call)] = &[
    ("futex", futex(Shape::FUTEX, 3)),
    ("futex_wait", futex(Shape::FUTEX_WAIT, 4)),
    ("futex_waitv", futex(Shape::FUTEX_WAITV, 3)),

    ("read pread64 getdents getdents64", sized(Op::READ)),
    ("readv preadv preadv2", on_fd(Op::READ)),
    ("write pwrite64", sized(Op::WRITE)),
    ("writev pwritev pwritev2", on_fd(Op::WRITE)),
    ("sendfile", transfer(0, 1)),
    // It copies, and takes nothing from its source.
    ("tee", call(Shape::DESCRIPTOR, Op::WRITE, Class::REGULAR, 1, 2)),
    ("splice copy_file_range", transfer(2, 0)),

    ("open", open(Op::OPEN, 0, 1)),
    ("openat", open(Op::OPEN, 1, 2)),
    ("openat2", call(Shape::OPEN_HOW, Op::OPEN, Class::REGULAR, 1, 2)),
    ("creat", open(Op::CREATE, 0, NO_ARG)),
    ("close", on_fd(Op::CLOSE)),
    ("fsync fdatasync sync_file_range syncfs", on_fd(Op::SYNC)),
    ("sync", plain(Class::REGULAR, Op::SYNC)),
    ("msync", call(Shape::MAPPED, Op::SYNC, Class::REGULAR, 0, NO_ARG)),
    ("ftruncate", on_fd(Op::CHSIZE)),
    ("truncate", by_path(Op::CHSIZE, 0)),
    ("fallocate", on_fd(Op::ALLOCATE)),
    ("rename", by_path(Op::RENAME, 0)),
    ("renameat renameat2", by_path(Op::RENAME, 1)),
    ("unlink", by_path(Op::DELETE, 0)),
    ("unlinkat", call(Shape::PATH, Op::DELETE, Class::REGULAR, 1, 2)),
    ("rmdir", call(Shape::PATH, Op::DELETE, Class::DIRECTORY, 0, NO_ARG)),

    ("connect", on_fd(Op::CONNECT)),
    ("accept accept4", on_fd(Op::ACCEPT)),
    ("recvfrom", with_message_flags(sized(Op::RECVFROM), 3)),
    ("recvmsg", with_message_flags(on_fd(Op::RECVMSG), 2)),
    ("recvmmsg", with_message_flags(on_fd(Op::RECVMMSG), 3)),
    ("sendto", sized(Op::SENDTO)),
    ("sendmsg", on_fd(Op::SENDMSG)),
    ("sendmmsg", on_fd(Op::SENDMMSG)),

    ("io_uring_enter", plain(Class::IO_URING, Op::SUBMIT)),
    ("io_submit", plain(Class::AIO, Op::SUBMIT)),
    ("io_getevents io_pgetevents", plain(Class::AIO, Op::REAP)),

    ("flock", call(Shape::FLOCK, Op::LOCK, Class::FLOCK, 0, NO_ARG)),
    ("fcntl", call(Shape::FCNTL, Op::LOCK, Class::FCNTL, 0, NO_ARG)),

    ("semop semtimedop", call(Shape::IPC, Op::WAIT, Class::SEMAPHORE, 0, NO_ARG)),
    ("msgsnd", call(Shape::IPC, Op::SEND, Class::MESSAGE, 0, NO_ARG)),
    ("msgrcv", call(Shape::IPC, Op::RECEIVE, Class::MESSAGE, 0, NO_ARG)),
    ("mq_timedsend", call(Shape::QUEUE, Op::SEND, Class::MESSAGE, 0, NO_ARG)),
    ("mq_timedreceive", call(Shape::QUEUE, Op::RECEIVE, Class::MESSAGE, 0, NO_ARG)),

    ("poll ppoll select pselect6", plain(Class::POLL, Op::IDLE)),
    ("epoll_wait epoll_pwait epoll_pwait2", plain(Class::POLL, Op::IDLE)),
    ("nanosleep clock_nanosleep", plain(Class::SLEEP, Op::IDLE)),
    ("pause rt_sigsuspend rt_sigtimedwait", plain(Class::SLEEP, Op::IDLE)),
    ("wait4 waitid", plain(Class::CHILD, Op::IDLE)),

    ("restart_syscall", special(Shape::RESTART)),
    ("mmap", special(Shape::MMAP)),
    ("setuid setreuid setresuid", special(Shape::SETUID)),
];

/// What names the object of a sleep in a call that is no wait of a class. `execve` is left out, since
/// it replaces the memory that holds its path.
#[rustfmt::skip]
const OPERANDS: &[(Operand, &str)] = &[
    (Operand::DESCRIPTOR, "
        ioctl fcntl flock fstat fstatfs lseek fchmod fchown fchdir fadvise64 readahead fgetxattr
        fsetxattr flistxattr fremovexattr bind listen shutdown getsockopt setsockopt vmsplice"),
    (Operand::PATH, "
        stat lstat statfs access chdir chroot mkdir mknod link readlink chmod chown lchown utime
        utimes umount2 getxattr lgetxattr setxattr lsetxattr listxattr llistxattr removexattr
        lremovexattr"),
    (Operand::PATH_AT, "
        newfstatat fstatat statx faccessat faccessat2 mkdirat mknodat linkat readlinkat fchmodat
        fchownat utimensat futimesat name_to_handle_at"),
];

pub fn row(number: CallNumber) -> Call {
    TABLE.get(usize::from(number.0)).copied().unwrap_or_default()
}

pub fn name(number: CallNumber) -> Option<&'static str> {
    // The kernel has one name for this call on every architecture, and the library has two.
    Sysno::new(number.0.into())
        .map(|it| if it.name() == "fstatat" { "newfstatat" } else { it.name() })
}

fn numbers(names: &str) -> impl Iterator<Item = usize> {
    names.split_whitespace().filter_map(|name| Some(name.parse::<Sysno>().ok()?.id() as usize))
}

pub static TABLE: LazyLock<CallTable> = LazyLock::new(|| {
    let mut table = [Call::default(); MAX_CALLS];
    for &(names, call) in ROWS {
        numbers(names).for_each(|number| table[number] = call);
    }
    for &(operand, names) in OPERANDS {
        numbers(names).for_each(|number| table[number].operand = operand);
    }
    table
});

#[cfg(test)]
mod tests {
    use syscalls::{aarch64::Sysno as Arm, x86_64::Sysno as Intel};

    use super::{OPERANDS, ROWS};

    #[test]
    fn every_name_is_a_call_of_some_architecture() {
        let rows = ROWS.iter().map(|it| it.0).chain(OPERANDS.iter().map(|it| it.1));
        for name in rows.flat_map(str::split_whitespace) {
            let is_known = name.parse::<Intel>().is_ok() || name.parse::<Arm>().is_ok();
            assert!(is_known, "{name}");
        }
    }
}
