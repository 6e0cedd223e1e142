//! What `/proc` says of a process. Nothing here stops it or writes to it.

use std::{
    fs,
    io::{self, IoSliceMut},
    ops::Range,
    os::unix::ffi::OsStrExt as _,
    path::PathBuf,
};

use anyhow::{Context as _, Result, bail, ensure};
use collector_common::{Address, Nanos, Pid, Tid, Uid};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};

use super::Location;
use crate::{arch::PAGE_SIZE, text};

pub(super) fn path(pid: Pid, rest: &str) -> PathBuf {
    PathBuf::from(format!("/proc/{pid}/{rest}"))
}

/// A thread that still has the process's memory and files. The main thread may have ended first.
pub fn anchor(pid: Pid) -> Tid {
    let works = |tid: &Tid| fs::read_link(path(Pid(tid.0), "exe")).is_ok();
    let main = pid.main_thread();
    Some(main).filter(works).or_else(|| threads(pid).into_iter().find(works)).unwrap_or(main)
}

/// For what is empty under a main thread that has ended.
pub(super) fn live_path(pid: Pid, rest: &str) -> PathBuf {
    path(Pid(anchor(pid).0), rest)
}

pub fn root(pid: Pid) -> PathBuf {
    live_path(pid, "root")
}

/// Names in these files are the target's own bytes, which need not be UTF-8.
pub(super) fn read(pid: Pid, rest: &str) -> io::Result<String> {
    fs::read(path(pid, rest)).map(|bytes| text::from_bytes(&bytes))
}

fn link(pid: Pid, rest: &str) -> Option<String> {
    let target = text::from_bytes(fs::read_link(live_path(pid, rest)).ok()?.as_os_str().as_bytes());
    Some(target.strip_suffix(" (deleted)").unwrap_or(&target).to_owned())
}

fn numbered(directory: PathBuf) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

pub struct Status {
    pub pid: Pid,
    pub parent: Pid,
    pub uid: Uid,
    /// No thread of it runs any more.
    pub ended: bool,
}

pub fn status(pid: Pid) -> Option<Status> {
    let status = read(pid, "status").ok()?;
    let field = |name: &str| {
        status.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()
    };
    let number = |name| field(name)?.parse().ok();
    Some(Status {
        pid: Pid(number("Tgid:")?),
        parent: Pid(number("PPid:")?),
        uid: Uid(number("Uid:")?),
        ended: matches!(field("State:")?, "Z" | "X") && number("Threads:")? <= 1,
    })
}

pub fn has_ended(pid: Pid) -> bool {
    status(pid).is_none_or(|status| status.ended)
}

/// Says why `pid` cannot be a target.
pub fn ensure_traceable(pid: Pid) -> Result<()> {
    let check = || {
        let Some(status) = status(pid) else { bail!("no such process") };
        ensure!(status.pid == pid, "it is a thread; use --pid {}", status.pid);
        ensure!(!status.ended, "it has already ended");
        ensure!(pid.0 != std::process::id(), "it is this agent");
        const PF_KTHREAD: u64 = 0x0020_0000;
        let flags = stat_field(pid, 9).and_then(|flags| flags.parse::<u64>().ok());
        ensure!(flags.unwrap_or(0) & PF_KTHREAD == 0, "it is a kernel thread");
        Ok(())
    };
    check().with_context(|| format!("cannot attach to pid {pid}"))
}

pub fn threads(pid: Pid) -> Vec<Tid> {
    numbered(path(pid, "task")).map(Tid).collect()
}

/// Without a main thread that has ended, which stays listed.
pub fn live_threads(pid: Pid) -> Vec<Tid> {
    let ended = stat_field(pid, 3).is_none_or(|state| state == "Z");
    threads(pid).into_iter().filter(|&tid| !(ended && tid == pid.main_thread())).collect()
}

pub fn processes() -> Vec<Pid> {
    numbered("/proc".into()).map(Pid).collect()
}

/// As proc(5) numbers them.
fn stat_field(pid: Pid, number: usize) -> Option<String> {
    let stat = read(pid, "stat").ok()?;
    Some(stat.rsplit_once(')')?.1.split_whitespace().nth(number - 3)?.to_owned())
}

/// Whether the process that now has this pid is the one that began then, to within a tick.
pub fn was_born_at(pid: Pid, birth: Nanos) -> bool {
    // A time namespace shifts what we are shown, but not what the probes see.
    let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    let shifted =
        offsets.split_whitespace().any(|word| word.parse::<i64>().is_ok_and(|it| it != 0));
    let ticks = birth.0 / (1_000_000_000 / procfs::ticks_per_second());
    stat_field(pid, 22).is_some_and(|start| shifted || start.parse() == Ok(ticks))
}

pub fn thread_name(pid: Pid, tid: Tid) -> Option<String> {
    let name = read(pid, &format!("task/{tid}/comm")).ok()?;
    Some(name.strip_suffix('\n').unwrap_or(&name).to_owned())
}

pub fn program(pid: Pid) -> Option<String> {
    link(pid, "exe")
}

/// In the unified hierarchy or systemd's, whichever says more.
pub fn cgroup(pid: Pid) -> Option<String> {
    let lines = read(pid, "cgroup").ok()?;
    let paths =
        lines.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "" | "name=systemd", path] => Some(path),
            _ => None,
        });
    Some(paths.max_by_key(|path| path.len()).unwrap_or("/").to_owned())
}

pub struct Mapping {
    pub code: Range<u64>,
    pub offset: u64,
    pub inode: u64,
    pub path: Vec<u8>,
}

impl Mapping {
    pub fn links(&self, pid: Pid) -> [Location; 2] {
        let mapped = format!("map_files/{:x}-{:x}", self.code.start, self.code.end);
        let pid = Pid(anchor(pid).0);
        [&mapped, "exe"].map(|link| Location::Link(path(pid, link)))
    }
}

/// The files whose code the process has mapped.
pub fn code_mappings(pid: Pid) -> Vec<Mapping> {
    let maps = fs::read(live_path(pid, "maps")).unwrap_or_default();
    let parse = |line: &[u8]| {
        let (head, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
        let fields: Vec<_> = str::from_utf8(head).ok()?.split_whitespace().collect();
        let [range, access, offset, _, inode] = fields[..] else { return None };
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = range.split_once('-').filter(|_| access.contains('x'))?;
        Some(Mapping {
            code: hex(start)?..hex(end)?,
            offset: hex(offset)?,
            inode: inode.parse().ok()?,
            path: path.to_vec(),
        })
    };
    maps.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// As much as can be read of `len` bytes.
pub fn read_memory(tid: Tid, address: Address, len: usize) -> Vec<u8> {
    // A piece is read whole or not at all, so each stays within one page.
    let (mut at, end) = (address.0 as usize, (address.0 as usize).saturating_add(len));
    let mut pieces = Vec::new();
    while at < end {
        let len = (PAGE_SIZE - at % PAGE_SIZE).min(end - at);
        pieces.push(RemoteIoVec { base: at, len });
        at += len;
    }
    let mut bytes = vec![0; len];
    let target = nix::unistd::Pid::from_raw(tid.0 as i32);
    let read = process_vm_readv(target, &mut [IoSliceMut::new(&mut bytes)], &pieces);
    bytes.truncate(read.unwrap_or(0));
    bytes
}

pub fn read_words<const N: usize>(tid: Tid, address: Address) -> Option<[u32; N]> {
    bytemuck::try_pod_read_unaligned(&read_memory(tid, address, 4 * N)).ok()
}

/// `None` if the process has gone.
pub fn shares_our_pids(pid: Pid) -> Option<bool> {
    Some(fs::read_link(live_path(pid, "ns/pid")).ok()? == fs::read_link("/proc/self/ns/pid").ok()?)
}

/// The id that a thread has in its own pid namespace, and so in its locks.
pub fn inner_tid(pid: Pid, tid: Tid) -> Option<Tid> {
    let status = read(pid, &format!("task/{tid}/status")).ok()?;
    let ids = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
    ids.split_whitespace().last()?.parse().ok().map(Tid)
}

pub fn descriptor_name(pid: Pid, fd: i32) -> Option<String> {
    link(pid, &format!("fd/{fd}"))
}

/// The process whose lock keeps `pid` waiting on descriptor `fd`, if there is just one.
pub fn file_lock_holder(all_locks: &str, pid: Pid, fd: i32) -> Option<Pid> {
    let info = read(Pid(anchor(pid).0), &format!("fdinfo/{fd}")).ok()?;
    let inode = format!(":{}", info.lines().find_map(|line| line.strip_prefix("ino:"))?.trim());
    let (mut holder, mut found) = (None, Vec::new());
    // Each lock is followed by the requests that wait behind it, marked with an arrow.
    for line in all_locks.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "->", _, _, _, waiter, file, ..]
                if waiter.parse() == Ok(pid.0) && file.ends_with(&inode) =>
            {
                found.push(holder);
            }
            [_, "->", ..] => {}
            [_, _, _, _, owner, ..] => holder = owner.parse().ok().map(Pid),
            _ => holder = None,
        }
    }
    found.dedup();
    if let [only] = found[..] { only } else { None }
}

/// The text that [`file_lock_holder`] reads.
pub fn all_file_locks() -> String {
    fs::read_to_string("/proc/locks").unwrap_or_default()
}

/// Each open descriptor, with the name of what it refers to.
pub fn descriptors(pid: Pid) -> impl Iterator<Item = (u32, String)> {
    let pid = Pid(anchor(pid).0);
    numbered(path(pid, "fd")).filter_map(move |fd| Some((fd, link(pid, &format!("fd/{fd}"))?)))
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileLock {
    pub path: String,
    /// Taken with flock rather than fcntl.
    pub whole_file: bool,
    pub exclusive: bool,
    /// As the kernel prints it: who took it, on which inode, and which bytes.
    pub identity: String,
}

/// The locks that the process holds through its descriptors.
pub fn file_locks(pid: Pid) -> Vec<FileLock> {
    let (mut locks, pid) = (Vec::new(), Pid(anchor(pid).0));
    for (fd, path) in descriptors(pid).filter(|(_, path)| path.starts_with('/')) {
        let info = read(pid, &format!("fdinfo/{fd}")).unwrap_or_default();
        for line in info.lines().filter_map(|line| line.strip_prefix("lock:")) {
            let fields: Vec<_> = line.split_whitespace().collect();
            if let [_, family @ ("FLOCK" | "POSIX" | "OFDLCK"), _, mode, rest @ ..] = &fields[..] {
                locks.push(FileLock {
                    path: path.clone(),
                    whole_file: *family == "FLOCK",
                    exclusive: *mode == "WRITE",
                    identity: rest.join(" "),
                });
            }
        }
    }
    locks
}
