//! A cgroup of the unified hierarchy, with all those below it.

use std::{
    fs,
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, bail, ensure};
use collector_common::Pid;
use nix::sys::statfs::{CGROUP_SUPER_MAGIC, CGROUP2_SUPER_MAGIC, statfs};

/// Where systemd mounts it, alone or beside the old hierarchies.
const MOUNTS: [&str; 2] = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"];

#[derive(Clone)]
pub struct Cgroup {
    pub directory: PathBuf,
    pub id: u64,
}

impl Cgroup {
    /// Takes its directory, or its name as `/proc/PID/cgroup` has it.
    pub fn find(name: &Path) -> Result<Self> {
        let find = || {
            ensure!(!name.as_os_str().is_empty(), "its name is empty");
            let below =
                MOUNTS.map(|mount| Path::new(mount).join(name.strip_prefix("/").unwrap_or(name)));
            let candidates = || [name].into_iter().chain(below.iter().map(PathBuf::as_path));
            let of = |kind| {
                candidates().find(|it| {
                    it.is_dir() && statfs(*it).is_ok_and(|it| it.filesystem_type() == kind)
                })
            };
            match (of(CGROUP2_SUPER_MAGIC), of(CGROUP_SUPER_MAGIC)) {
                (Some(directory), _) => {
                    Ok(Self { id: directory.metadata()?.ino(), directory: directory.into() })
                }
                (None, Some(_)) => {
                    bail!("it is in a version 1 hierarchy; give one of the unified hierarchy")
                }
                (None, None) => bail!("there is no such cgroup"),
            }
        };
        find().with_context(|| format!("cannot trace the cgroup {}", name.display()))
    }

    /// The one that has taken its place, as when a service restarts.
    pub fn successor(&self) -> Option<Self> {
        let id = Some(self.directory.metadata().ok()?.ino()).filter(|&id| id != self.id)?;
        Some(Self { id, ..self.clone() })
    }

    pub fn processes(&self) -> Vec<Pid> {
        let (mut directories, mut pids) = (vec![self.directory.clone()], Vec::new());
        while let Some(directory) = directories.pop() {
            let list = fs::read_to_string(directory.join("cgroup.procs")).unwrap_or_default();
            // Those outside our pid namespace are listed as 0.
            pids.extend(
                list.lines().filter_map(|pid| pid.parse().ok()).filter(|&pid| pid != 0).map(Pid),
            );
            let entries = fs::read_dir(directory).into_iter().flatten().flatten();
            directories.extend(
                entries.filter(|it| it.file_type().is_ok_and(|it| it.is_dir())).map(|it| it.path()),
            );
        }
        pids.sort_unstable();
        pids.dedup();
        pids
    }
}
