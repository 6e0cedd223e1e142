//! Who holds which `flock` and `fcntl` locks, from `/proc/locks` and `/proc/PID/fdinfo`.

use std::fs;

use collector_common::Pid;

use super::proc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockFamily {
    Flock,
    /// `F_SETLK`, which belongs to a process.
    Posix,
    /// `F_OFD_SETLK`, which belongs to an open file, as a `flock` does.
    OpenFile,
}

/// A lock, or a request for one, as the kernel prints it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KernelLock {
    pub family: LockFamily,
    pub exclusive: bool,
    /// Who took it, which the kernel does not say of an open file's lock.
    pid: Option<Pid>,
    /// `major:minor:inode`
    file: String,
    start: u64,
    end: String,
}

impl KernelLock {
    fn parse(fields: &[&str]) -> Option<Self> {
        let [family, _, mode, pid, file, start, end] = *fields else { return None };
        Some(Self {
            family: match family {
                "FLOCK" => LockFamily::Flock,
                "POSIX" => LockFamily::Posix,
                "OFDLCK" => LockFamily::OpenFile,
                _ => return None,
            },
            exclusive: mode == "WRITE",
            pid: pid.parse().ok().filter(|&pid| pid != 0).map(Pid),
            file: file.to_owned(),
            start: start.parse().ok()?,
            end: end.to_owned(),
        })
    }
}

/// What a blocked thread has asked for.
#[derive(Clone, Copy, Debug)]
pub struct LockRequest {
    pub pid: Pid,
    pub fd: i32,
    pub family: LockFamily,
    /// Its first byte, if the arguments alone tell.
    pub start: Option<u64>,
}

/// The text of `/proc/locks`.
pub struct LockTable(String);

impl LockTable {
    pub fn read() -> Self {
        Self(fs::read_to_string("/proc/locks").unwrap_or_default())
    }

    /// The lock that the request waits behind, if there is just one that it can be.
    fn blocker(&self, request: &LockRequest, inode: u64) -> Option<KernelLock> {
        let is_request = |it: &KernelLock| {
            it.family == request.family
                && it.pid.is_none_or(|pid| pid == request.pid)
                && it.file.ends_with(&format!(":{inode}"))
                && request.start.is_none_or(|start| start == it.start)
        };
        let (mut held, mut found) = (None, Vec::new());
        // Each lock is followed by the requests that wait behind it, marked with an arrow.
        for line in self.0.lines() {
            match &line.split_whitespace().collect::<Vec<_>>()[..] {
                [_, "->", rest @ ..]
                    if KernelLock::parse(rest).is_some_and(|it| is_request(&it)) =>
                {
                    found.push(held.clone());
                }
                [_, "->", ..] | [] => {}
                [_, rest @ ..] => held = KernelLock::parse(rest),
            }
        }
        found.dedup();
        found.pop().filter(|_| found.is_empty())?
    }

    /// The one process other than `asker` that has a lock on the file, or else the one that has an
    /// exclusive lock.
    fn other_holder(&self, inode: u64, asker: Pid) -> Option<Pid> {
        let parse =
            |line: &str| KernelLock::parse(&line.split_whitespace().skip(1).collect::<Vec<_>>());
        let is_in_the_way =
            |it: &KernelLock| it.file.ends_with(&format!(":{inode}")) && it.pid != Some(asker);
        let locks: Vec<_> = self.0.lines().filter_map(parse).filter(is_in_the_way).collect();
        let only = |exclusive: bool| {
            let mut pids = locks.iter().filter(|it| it.exclusive || !exclusive).map(|it| it.pid);
            pids.next().filter(|&first| pids.all(|it| it == first))?
        };
        only(false).or_else(|| only(true))
    }

    /// The processes that hold what the request waits for. There are several if they share the
    /// open file. `targets` are looked at first.
    pub fn holders(&self, request: &LockRequest, targets: &[Pid]) -> Vec<Pid> {
        let inode = descriptor_info(request.pid, request.fd)
            .lines()
            .find_map(|line| line.strip_prefix("ino:")?.trim().parse().ok());
        let Some(lock) = inode.and_then(|inode| self.blocker(request, inode)) else {
            return Vec::new();
        };
        if lock.family == LockFamily::Posix {
            return lock.pid.into_iter().collect();
        }
        // The process that took it may have passed the file on and ended, as flock(1) does.
        let search = |pids: &[Pid]| find_holders(&lock, request, pids).filter(|it| !it.is_empty());
        search(lock.pid.as_slice())
            .or_else(|| search(targets))
            .or_else(|| search(&proc::processes()))
            .unwrap_or_default()
    }
}

/// Who keeps `asker` from locking the file, if that is plain and the process still runs.
pub fn lock_holder(inode: u64, asker: Pid) -> Option<Pid> {
    LockTable::read().other_holder(inode, asker).filter(|&pid| !proc::has_ended(pid))
}

/// `None` if there are too many descriptors to look at while the ring waits.
fn find_holders(lock: &KernelLock, request: &LockRequest, pids: &[Pid]) -> Option<Vec<Pid>> {
    const MOST_DESCRIPTORS: usize = 20_000;
    let path = proc::descriptor_name(request.pid, request.fd)?;
    // In another mount namespace the directory may differ.
    let has_name = |other: &str| other.rsplit('/').next() == path.rsplit('/').next();
    let mut all = pids.iter().flat_map(|&pid| proc::descriptors(pid).map(move |it| (pid, it)));
    let mut holders: Vec<_> = (all.by_ref().take(MOST_DESCRIPTORS))
        .filter(|(pid, (fd, name))| {
            (*pid, *fd as i32) != (request.pid, request.fd) && has_name(name)
        })
        .filter(|(pid, (fd, _))| locks_through(*pid, *fd as i32).contains(lock))
        .map(|(pid, _)| pid)
        .collect();
    holders.dedup();
    all.next().is_none().then_some(holders)
}

fn descriptor_info(pid: Pid, fd: i32) -> String {
    proc::read(Pid(proc::anchor(pid).0), &format!("fdinfo/{fd}")).unwrap_or_default()
}

fn locks_through(pid: Pid, fd: i32) -> Vec<KernelLock> {
    let info = descriptor_info(pid, fd);
    let lines = info.lines().filter_map(|line| line.strip_prefix("lock:"));
    lines
        .filter_map(|line| KernelLock::parse(&line.split_whitespace().skip(1).collect::<Vec<_>>()))
        .collect()
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HeldLock {
    pub path: String,
    pub lock: KernelLock,
}

/// The locks that the process holds through its descriptors.
pub fn held_by(pid: Pid) -> Vec<HeldLock> {
    let files = proc::descriptors(pid)
        .filter(|(_, name)| name.starts_with('/') || name.starts_with("memfd:"));
    files
        .flat_map(|(fd, path)| {
            let locks = locks_through(pid, fd as i32).into_iter();
            locks.map(move |lock| HeldLock { path: path.clone(), lock })
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_with_no_pid_is_told_by_its_range() {
        let table = LockTable(
            "1: POSIX  ADVISORY  WRITE 70 fe:00:12 0 9\n\
             1: -> OFDLCK ADVISORY  WRITE -1 fe:00:12 5 5\n\
             2: POSIX  ADVISORY  WRITE 71 fe:00:12 10 EOF\n\
             2: -> OFDLCK ADVISORY  READ -1 fe:00:12 20 20\n"
                .to_owned(),
        );
        let holder = |start| {
            let request = LockRequest { pid: Pid(9), fd: 3, family: LockFamily::OpenFile, start };
            table.blocker(&request, 12).and_then(|it| it.pid)
        };
        assert_eq!([Some(5), Some(20), None].map(holder), [Some(Pid(70)), Some(Pid(71)), None]);
    }
}
