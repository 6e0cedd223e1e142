//! What the probes need from the machine, and how to mend each lack.

use std::{fs, os::unix::fs::MetadataExt as _, path::Path};

use anyhow::{Result, bail};

use crate::arch;

pub const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";
const OLDEST_KERNEL: (u32, u32) = (5, 15);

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
pub fn checks() -> [Check; 4] {
    [kernel(), btf(), privileges(), pid_namespace()]
}

pub fn ensure_met() -> Result<()> {
    for check in checks() {
        if let Some(remedy) = check.remedy {
            bail!("cannot load eBPF probes: {}; {remedy}", check.found);
        }
    }
    Ok(())
}

fn kernel() -> Check {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    let found = format!("Linux {} on {}", release.trim(), std::env::consts::ARCH);
    let met = version >= OLDEST_KERNEL && std::env::consts::ARCH == arch::NAME;
    Check::new("kernel", met, [&found, &found], "use Linux 5.15 or later on x86-64")
}

fn btf() -> Check {
    Check::new(
        "BTF",
        Path::new(BTF_PATH).exists(),
        [BTF_PATH, &format!("{BTF_PATH} is missing")],
        "use a kernel built with CONFIG_DEBUG_INFO_BTF=y, and mount /sys",
    )
}

fn privileges() -> Check {
    const SYS_ADMIN: u64 = 1 << 21;
    const PERFMON_AND_BPF: u64 = 1 << 38 | 1 << 39;
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    let held = status.map_or(0, |status| status.capeff);
    Check::new(
        "privileges",
        held & SYS_ADMIN != 0 || held & PERFMON_AND_BPF == PERFMON_AND_BPF,
        ["may load eBPF programs", "this user lacks CAP_BPF and CAP_PERFMON"],
        "run as root, for example with sudo",
    )
}

/// The probes see the pids of the initial namespace. Any other's would pick the wrong process.
fn pid_namespace() -> Check {
    const INITIAL: u64 = 0xefff_fffc;
    Check::new(
        "pid namespace",
        fs::metadata("/proc/self/ns/pid").map_or(true, |namespace| namespace.ino() == INITIAL),
        ["the host's", "this is a container's pid namespace"],
        "run on the host, or share its pids (docker run --pid=host)",
    )
}

pub fn uprobes() -> Check {
    Check::new(
        "uprobes",
        Path::new("/sys/bus/event_source/devices/uprobe").exists(),
        ["available", "not in this kernel"],
        "only --uprobes needs them: use a kernel built with CONFIG_UPROBE_EVENTS=y",
    )
}
