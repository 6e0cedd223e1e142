//! Attaches a program to a `raw_syscalls` tracepoint through `perf_event_open`.
//!
//! aya's own attach needs tracefs to be mounted, which it is not in most containers.

use std::{
    fs::{self, File},
    io,
    os::fd::{AsRawFd as _, BorrowedFd, FromRawFd as _, OwnedFd},
};

use anyhow::{Context as _, Result};
use perf_event_open_sys::{bindings, ioctls, perf_event_open};
use rustix::{
    fs::{Mode, OFlags, openat},
    mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen},
};

const MOUNT_POINTS: [&str; 2] = ["/sys/kernel/tracing", "/sys/kernel/debug/tracing"];

/// The kernel's id for the tracepoint. If tracefs is not mounted, this takes `CAP_SYS_ADMIN`.
pub fn tracepoint_id(name: &str) -> Result<u64> {
    let path = format!("events/raw_syscalls/{name}/id");
    let mounted =
        MOUNT_POINTS.iter().find_map(|it| fs::read_to_string(format!("{it}/{path}")).ok());
    let text = mounted.map_or_else(|| read_unmounted(&path), Ok).context("cannot read tracefs")?;
    Ok(text.trim().parse()?)
}

/// Through a detached mount, which is in no mount namespace and goes with its descriptor.
fn read_unmounted(path: &str) -> io::Result<String> {
    let context = fsopen("tracefs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::MOUNT_ATTR_RDONLY)?;
    io::read_to_string(File::from(openat(root, path, OFlags::CLOEXEC, Mode::empty())?))
}

/// The program runs on every CPU, until the descriptor is closed.
pub fn attach(program: BorrowedFd<'_>, name: &str) -> Result<OwnedFd> {
    let checked =
        |result: i32| if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) };
    let mut attributes = bindings::perf_event_attr::default();
    attributes.size = size_of_val(&attributes) as u32;
    attributes.type_ = bindings::PERF_TYPE_TRACEPOINT;
    attributes.config = tracepoint_id(name)?;
    // The program runs all the same, and the kernel is spared counting the event.
    attributes.set_disabled(1);
    let (any_pid, cpu, no_group, flags) = (-1, 0, -1, bindings::PERF_FLAG_FD_CLOEXEC.into());
    // SAFETY: the attributes are as large as they say, and the new descriptor has no other owner.
    let event = unsafe {
        OwnedFd::from_raw_fd(checked(perf_event_open(
            &mut attributes,
            any_pid,
            cpu,
            no_group,
            flags,
        ))?)
    };
    // SAFETY: the request takes a descriptor, and no pointer.
    checked(unsafe { ioctls::SET_BPF(event.as_raw_fd(), program.as_raw_fd() as u32) })?;
    Ok(event)
}
