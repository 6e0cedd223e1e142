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
pub(super) const MOUNTS: [&str; 2] = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"];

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

    /// That of a systemd unit. A name with no type is a service's.
    pub fn of_unit(unit: &str) -> Result<Self> {
        let names = [unit.to_owned(), format!("{unit}.service")];
        Self::only(&format!("the unit {unit}"), |name| names.iter().any(|it| it == name))
    }

    /// That of a container whose id begins with `prefix`.
    pub fn of_container(prefix: &str) -> Result<Self> {
        ensure!(
            !prefix.is_empty() && prefix.bytes().all(|it| it.is_ascii_hexdigit()),
            "--container takes an id or its first digits, as `docker ps` shows them, not '{prefix}'"
        );
        let has_prefix = |id: &str| id.starts_with(&prefix.to_ascii_lowercase());
        Self::only(&format!("the container {prefix}"), |name| {
            container_id(name).is_some_and(has_prefix)
        })
    }

    fn only(what: &str, is_named: impl Fn(&str) -> bool) -> Result<Self> {
        let is_unified =
            |it: &&str| statfs(*it).is_ok_and(|it| it.filesystem_type() == CGROUP2_SUPER_MAGIC);
        let mount = MOUNTS.into_iter().find(is_unified);
        let mount =
            mount.with_context(|| format!("cannot trace {what}: cgroup v2 is not mounted"))?;
        let (mut directories, mut found) = (subdirectories(Path::new(mount)), Vec::new());
        while let Some(directory) = directories.pop() {
            if directory.file_name().and_then(|it| it.to_str()).is_some_and(&is_named) {
                found.push(directory);
            } else {
                directories.extend(subdirectories(&directory));
            }
        }
        found.sort();
        match &found[..] {
            [] => bail!("cannot trace {what}: it has no cgroup, so it is not running"),
            [only] => Self::find(only),
            several => {
                let names: Vec<_> =
                    several.iter().map(|it| it.to_string_lossy().replacen(mount, "", 1)).collect();
                bail!("{what} is ambiguous; choose with --cgroup: {}", names.join(", "))
            }
        }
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
            directories.extend(subdirectories(&directory));
        }
        pids.sort_unstable();
        pids.dedup();
        pids
    }
}

fn subdirectories(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter(|it| it.file_type().is_ok_and(|it| it.is_dir())).map(|it| it.path()).collect()
}

/// From the name that Docker, Podman, containerd or CRI-O gives a container's cgroup.
fn container_id(name: &str) -> Option<&str> {
    const DIGITS: usize = 64;
    let id = name.trim_end_matches(".scope").rsplit(['-', ':']).next()?;
    // conmon is the monitor that runs beside a container.
    (id.len() == DIGITS && id.bytes().all(|it| it.is_ascii_hexdigit()) && !name.contains("conmon"))
        .then_some(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_runtimes_name_holds_the_id_and_a_monitors_does_not() {
        let id = "0123456789abcdef".repeat(4);
        let found = |name: &str| container_id(&name.replace("ID", &id)) == Some(&id);
        let names = "ID docker-ID.scope libpod-ID.scope libpod-ID crio-ID.scope crio-ID \
            cri-containerd-ID.scope kubepods-pod1_2.slice:cri-containerd:ID nerdctl-ID.scope";
        assert!(names.split(' ').all(found));
        assert!(!["libpod-conmon-ID.scope", "crio-conmon-ID.scope", "ID0"].into_iter().any(found));
    }
}
