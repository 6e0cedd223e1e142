//! What `/proc` says of a process. Nothing here stops it or writes to it.

use std::{
    fs,
    io::{self, IoSliceMut},
    ops::Range,
    os::unix::{ffi::OsStrExt as _, fs::MetadataExt as _},
    path::PathBuf,
};

use anyhow::{Context as _, Result, bail, ensure};
use collector_common::{Address, Nanos, Pid, Tid, Uid};
use nix::{
    libc,
    sys::{
        stat::makedev,
        uio::{RemoteIoVec, process_vm_readv},
    },
};

use super::FileLocation;
use crate::{arch::SMALLEST_PAGE, clock, text};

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

#[derive(Clone, Copy)]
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
    status(pid).map_or_else(|| !is_out_of_descriptors(), |status| status.ended)
}

/// Nothing under `/proc` can be read meanwhile.
pub fn is_out_of_descriptors() -> bool {
    let error = fs::File::open("/").err().and_then(|error| error.raw_os_error());
    matches!(error, Some(libc::EMFILE | libc::ENFILE))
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

/// Of all its threads.
pub fn cpu_time(pid: Pid) -> Option<Nanos> {
    let ticks = |field| stat_field(pid, field)?.parse::<u64>().ok();
    Some(Nanos((ticks(14)? + ticks(15)?) * (1_000_000_000 / ::procfs::ticks_per_second())))
}

/// With spaces between the arguments.
pub fn command_line(pid: Pid) -> Option<String> {
    Some(read(pid, "cmdline").ok()?.replace('\0', " ").trim_end().to_owned())
}

/// As proc(5) numbers them.
fn stat_field(pid: Pid, number: usize) -> Option<String> {
    let stat = read(pid, "stat").ok()?;
    Some(stat.rsplit_once(')')?.1.split_whitespace().nth(number - 3)?.to_owned())
}

/// Whether the process that now has this pid is the one that began then, to within a tick.
pub fn was_born_at(pid: Pid, birth: Nanos) -> bool {
    let ticks =
        clock::as_shown_since_boot(birth).0 / (1_000_000_000 / ::procfs::ticks_per_second());
    stat_field(pid, 22).is_some_and(|start| start.parse() == Ok(ticks))
}

pub fn thread_name(pid: Pid, tid: Tid) -> Option<String> {
    let name = read(pid, &format!("task/{tid}/comm")).ok()?;
    Some(name.strip_suffix('\n').unwrap_or(&name).to_owned())
}

/// The kernel function in which the thread sleeps.
pub fn wait_channel(pid: Pid, tid: Tid) -> Option<String> {
    read(pid, &format!("task/{tid}/wchan")).ok().filter(|it| !it.is_empty() && it != "0")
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

/// A part of a file in a process's memory.
#[derive(Clone, Debug, Default)]
pub struct Mapping {
    pub range: Range<u64>,
    pub offset: u64,
    pub device: u64,
    pub inode: u64,
    pub path: Vec<u8>,
    pub executable: bool,
    pub writable: bool,
    pub shared: bool,
}

impl Mapping {
    pub fn name(&self) -> String {
        file_name(&text::from_bytes(&self.path)).to_owned()
    }

    pub fn links(&self, pid: Pid) -> [FileLocation; 2] {
        let mapped = format!("map_files/{:x}-{:x}", self.range.start, self.range.end);
        let pid = Pid(anchor(pid).0);
        [&mapped, "exe"].map(|link| FileLocation::Link(path(pid, link)))
    }
}

pub fn file_mappings(pid: Pid) -> Vec<Mapping> {
    let maps = fs::read(live_path(pid, "maps")).unwrap_or_default();
    let parse = |line: &[u8]| {
        // Shared memory that has been given a name shows as `[anon_shmem:NAME]`.
        let (head, path) = line.split_at(line.iter().position(|byte| b"/[".contains(byte))?);
        let fields: Vec<_> = str::from_utf8(head).ok()?.split_whitespace().collect();
        let [range, access, offset, device, inode] = fields[..] else { return None };
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let ((start, end), (major, minor)) = (range.split_once('-')?, device.split_once(':')?);
        let mapping = Mapping {
            range: hex(start)?..hex(end)?,
            offset: hex(offset)?,
            device: makedev(hex(major)?, hex(minor)?),
            inode: inode.parse().ok()?,
            path: path.to_vec(),
            executable: access.contains('x'),
            writable: access.contains('w'),
            shared: access.contains('s'),
        };
        (mapping.device != 0).then_some(mapping)
    };
    maps.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// As much as can be read of `len` bytes.
pub fn read_memory(tid: Tid, address: Address, len: usize) -> Vec<u8> {
    // A piece is read whole or not at all, so each stays within one page.
    let (mut at, end) = (address.0 as usize, (address.0 as usize).saturating_add(len));
    let mut pieces = Vec::new();
    while at < end {
        let len = (SMALLEST_PAGE - at % SMALLEST_PAGE).min(end - at);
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

pub fn descriptor_name(pid: Pid, fd: i32) -> Option<String> {
    link(pid, &format!("fd/{fd}")).map(|it| file_name(&it).to_owned())
}

/// A memfd lies in no directory, although `/proc` shows it below the root.
fn file_name(shown: &str) -> &str {
    let path = shown.strip_suffix(" (deleted)").unwrap_or(shown);
    if path.starts_with("/memfd:") { &path[1..] } else { path }
}

/// Each open descriptor, with the name of what it refers to.
pub fn descriptors(pid: Pid) -> impl Iterator<Item = (u32, String)> {
    let pid = Pid(anchor(pid).0);
    numbered(path(pid, "fd")).filter_map(move |fd| Some((fd, descriptor_name(pid, fd as i32)?)))
}

/// Another process that has this pipe open for reading.
pub fn reader_of_pipe(pipe: &str, writer: Pid) -> Option<Pid> {
    const MOST_DESCRIPTORS: usize = 100_000;
    let is_readable = |pid, fd: u32| {
        let link = fs::symlink_metadata(path(pid, &format!("fd/{fd}")));
        link.is_ok_and(|it| it.mode() & libc::S_IRUSR != 0)
    };
    let others = processes().into_iter().filter(|&pid| pid != writer);
    let open = others.flat_map(|pid| descriptors(pid).map(move |it| (pid, it)));
    let mut open = open.take(MOST_DESCRIPTORS);
    open.find(|(pid, (fd, name))| name == pipe && is_readable(*pid, *fd)).map(|it| it.0)
}
