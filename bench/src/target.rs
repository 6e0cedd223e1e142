//! What a tracer is aimed at.

use std::{fs, os::unix::fs::MetadataExt as _, path::PathBuf, process::Command};

use anyhow::{Context as _, Result};

use crate::lab::{Lab, wait_until};

#[derive(Clone, Copy)]
pub enum Target<'a> {
    Pid(u32),
    /// For a server of many processes.
    Cgroup(&'a Cgroup),
}

impl Target<'_> {
    pub fn options(self) -> [String; 2] {
        match self {
            Self::Pid(pid) => ["--pid".to_owned(), pid.to_string()],
            Self::Cgroup(cgroup) => ["--cgroup".to_owned(), cgroup.path.display().to_string()],
        }
    }

    /// A test in bpftrace's language.
    pub fn predicate(self) -> String {
        match self {
            Self::Pid(pid) => format!("pid == {pid}"),
            Self::Cgroup(cgroup) => format!("cgroup == {}", cgroup.id),
        }
    }

    /// With commas.
    pub fn pids(self) -> Result<String> {
        Ok(match self {
            Self::Pid(pid) => pid.to_string(),
            Self::Cgroup(cgroup) => cgroup.read("cgroup.procs")?.trim().replace('\n', ","),
        })
    }
}

/// Removed when it is dropped, which must be after its processes are.
pub struct Cgroup {
    pub path: PathBuf,
    pub id: u64,
}

impl Cgroup {
    pub fn new() -> Result<Self> {
        let mounts = fs::read_to_string("/proc/self/mounts")?;
        let unified = mounts.lines().find(|line| line.contains(" cgroup2 "));
        let root = unified.and_then(|it| it.split(' ').nth(1)).context("cgroup2 is not mounted")?;
        let path = PathBuf::from(root).join(format!("waitscope-bench-{}", std::process::id()));
        fs::create_dir(&path)?;
        Ok(Self { id: fs::metadata(&path)?.ino(), path })
    }

    /// Runs its arguments in the cgroup.
    pub fn command(&self, lab: &Lab) -> Result<Command> {
        let mut command = lab.command("sh")?;
        command.args(["-c", r#"echo $$ > "$0/cgroup.procs" && exec "$@""#]).arg(&self.path);
        Ok(command)
    }

    fn read(&self, file: &str) -> Result<String> {
        Ok(fs::read_to_string(self.path.join(file))?)
    }

    /// In nanoseconds.
    pub fn cpu(&self) -> Result<f64> {
        let stat = self.read("cpu.stat")?;
        let micros = stat.lines().find_map(|line| line.strip_prefix("usage_usec "));
        Ok(micros.context("cpu.stat has no usage")?.parse::<f64>()? * 1e3)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::write(self.path.join("cgroup.kill"), "1");
        let _ = wait_until("the cgroup is empty", || fs::remove_dir(&self.path).is_ok());
    }
}
