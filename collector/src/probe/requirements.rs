//! What the probes need from the machine, and how to mend each lack.

use std::{fs, os::unix::fs::MetadataExt as _, path::Path};

use anyhow::{Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::arch;

pub const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";

pub struct Check {
    pub name: &'static str,
    pub found: String,
    /// What to do, if the check failed.
    pub remedy: Option<&'static str>,
}

impl Check {
    fn new(name: &'static str, met: bool, texts: [&str; 2], remedy: &'static str) -> Self {
        let found = texts[usize::from(!met)].to_owned();
        Self { name, found, remedy: (!met).then_some(remedy) }
    }
}

/// Everything that the kernel probes need.
pub fn checks() -> [Check; 5] {
    // First, since every other check opens a file.
    [open_files(), kernel(), btf(), privileges(), pid_namespace()]
}

pub fn ensure_met() -> Result<()> {
    for check in checks() {
        if let Some(remedy) = check.remedy {
            bail!("cannot load eBPF probes: {}; {remedy}", check.found);
        }
    }
    Ok(())
}

/// Takes all that we may have, since each of the targets' libraries is kept open.
pub fn raise_open_file_limit() -> u64 {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default();
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    most
}

fn open_files() -> Check {
    // For the maps, the programs, their links and the listeners, with a few to spare.
    const FEWEST: u64 = 64;
    let limit = raise_open_file_limit();
    Check::new(
        "open files",
        limit >= FEWEST,
        [
            &format!("up to {limit}"),
            &format!("the limit on open files is {limit}, and it takes {FEWEST}"),
        ],
        "raise it with ulimit -n, or LimitNOFILE= in a service",
    )
}

fn release() -> (String, (u32, u32)) {
    let names = nix::sys::utsname::uname();
    let release = names.map(|it| it.release().to_string_lossy().into_owned()).unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    (release, version)
}

/// Whether a raw tracepoint's program may run with preemption on. 6.18 is the last known not to.
pub(super) fn preempts_probes() -> bool {
    release().1 > (6, 18)
}

/// Whether the system-call probes see every call.
pub fn preemption() -> Check {
    let paranoia = fs::read_to_string("/proc/sys/kernel/perf_event_paranoid").unwrap_or_default();
    // Debian's and Ubuntu's kernels have levels above 2, which CAP_PERFMON does not pass.
    let may_use_perf =
        paranoia.trim().parse().is_ok_and(|it: i32| it <= 2) || lacking(&[SYS_ADMIN]).is_empty();
    Check::new(
        "preemption",
        !preempts_probes() || may_use_perf && super::perf::tracepoint_id("sys_enter").is_ok(),
        ["off while a system-call probe runs", "this kernel may skip probes, which loses waits"],
        "run as root, or mount tracefs and keep kernel.perf_event_paranoid below 3",
    )
}

fn kernel() -> Check {
    let (release, version) = release();
    let found = format!("Linux {release} on {}", std::env::consts::ARCH);
    let remedy = "use Linux 5.15 or later on x86-64, or 6.1 or later on arm64";
    Check::new("kernel", version >= arch::OLDEST_KERNEL, [&found, &found], remedy)
}

fn btf() -> Check {
    Check::new(
        "BTF",
        Path::new(BTF_PATH).exists(),
        [BTF_PATH, &format!("{BTF_PATH} is missing")],
        "use a kernel built with CONFIG_DEBUG_INFO_BTF=y, and mount /sys",
    )
}

/// Each with its bit.
type Capability = (&'static str, u32);

const SYS_ADMIN: Capability = ("CAP_SYS_ADMIN", 21);

/// CAP_SYS_ADMIN stands in for those that were split from it.
fn lacking(wanted: &[Capability]) -> Vec<&'static str> {
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    // With no `/proc` nothing is known to be lacking, and another check names the cause.
    let held = status.map_or(u64::MAX, |status| status.capeff);
    let has = |bit: u32| held >> bit & 1 != 0;
    let lacks = |&&(_, bit): &&Capability| {
        !(has(bit) || bit >= 38 && has(SYS_ADMIN.1) || bit == 2 && has(1))
    };
    wanted.iter().filter(lacks).map(|&(name, _)| name).collect()
}

fn capabilities(
    name: &'static str,
    wanted: &[Capability],
    gives: &str,
    remedy: &'static str,
) -> Check {
    let lacking = lacking(wanted);
    let lack = format!("this user lacks {}", lacking.join(" and "));
    Check::new(name, lacking.is_empty(), [gives, &lack], remedy)
}

fn privileges() -> Check {
    let wanted = [("CAP_BPF", 39), ("CAP_PERFMON", 38)];
    capabilities(
        "privileges",
        &wanted,
        "may load eBPF programs",
        "run as root, for example with sudo",
    )
}

/// Without these, the targets of other users have their totals but no names.
pub fn inspection() -> Check {
    capabilities(
        "inspection",
        &[("CAP_SYS_PTRACE", 19), ("CAP_DAC_READ_SEARCH", 2)],
        "may read other users' processes",
        "run as root; until then their locks have no kinds or lines, and waits in progress are incomplete",
    )
}

pub fn deleted_files() -> Check {
    capabilities(
        "deleted files",
        &[("CAP_CHECKPOINT_RESTORE", 40)],
        "may read a library that has been deleted or replaced",
        "run as root; until then such a library has no names",
    )
}

/// Its inode, unless it is the initial one.
pub(super) fn own_pid_namespace() -> Option<u32> {
    const INITIAL: u64 = 0xefff_fffc;
    let inode = fs::metadata("/proc/self/ns/pid").ok()?.ino();
    (inode != INITIAL).then_some(inode as u32)
}

/// Another namespace's `/proc` would show the wrong process for each pid.
fn pid_namespace() -> Check {
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    let ours = status.is_ok_and(|it| it.nspid.is_none_or(|ids| ids.len() == 1));
    let which = match own_pid_namespace() {
        Some(_) => "a container's: only its own processes can be traced",
        None => "the host's",
    };
    Check::new(
        "pid namespace",
        ours,
        [which, "/proc is missing, or belongs to another pid namespace"],
        "mount this namespace's own: mount -t proc proc /proc",
    )
}

pub fn uprobes() -> Check {
    if Path::new("/sys/bus/event_source/devices/uprobe").exists() {
        let remedy =
            "only --uprobes and --instrument need it, and only on some kernels: run as root";
        return capabilities("uprobes", &[SYS_ADMIN], "available", remedy);
    }
    let remedy =
        "only --uprobes and --instrument need them: use a kernel built with CONFIG_UPROBE_EVENTS=y";
    Check::new("uprobes", false, ["", "not in this kernel"], remedy)
}
