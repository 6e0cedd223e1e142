//! The CPU quota on a process, under either version of cgroups.

use std::{fs, path::Path};

use collector_common::Pid;

use super::{cgroup::MOUNTS, proc};

/// The cgroup with the tightest quota, among the process's own and those above it, and the CPUs
/// that it allows.
pub fn cpu_quota(pid: Pid) -> Option<(String, f64)> {
    let lines = proc::read(pid, "cgroup").ok()?;
    let mut quotas = Vec::new();
    for line in lines.lines() {
        let [_, controllers, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let mounts = match controllers {
            "" => MOUNTS.map(String::from).into(),
            _ if controllers.split(',').any(|it| it == "cpu") => {
                vec![format!("{}/{controllers}", MOUNTS[0])]
            }
            _ => continue,
        };
        for cgroup in Path::new(path).ancestors().filter_map(Path::to_str) {
            let found = mounts.iter().find_map(|mount| cpus_of(&format!("{mount}{cgroup}")));
            quotas.extend(found.map(|cpus| (cgroup.to_owned(), cpus)));
        }
    }
    quotas.into_iter().min_by(|a, b| a.1.total_cmp(&b.1))
}

fn cpus_of(directory: &str) -> Option<f64> {
    let read = |file| fs::read_to_string(format!("{directory}/{file}")).ok();
    let text = read("cpu.max")
        .or_else(|| Some(read("cpu.cfs_quota_us")? + &read("cpu.cfs_period_us")?))?;
    // With no quota, the first is `max` or -1.
    let mut numbers = text.split_whitespace().map(|it| it.parse::<u64>().ok());
    Some(numbers.next()?? as f64 / numbers.next()??.max(1) as f64)
}
