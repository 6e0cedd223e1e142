//! All that the agent's logic reads under `/proc` and from a target's memory, so that tests can put
//! a fake in its place.

use std::collections::HashMap;

use anyhow::Result;
use bytemuck::Pod;
use collector_common::{Address, ListedThread, Nanos, Pid, Registers, Tid, Wait};

use super::{
    file_locks::{self, LockRequest},
    proc::{self, Mapping, Status},
    quota, sleeping,
    sockets::{self, Connection},
};

/// Declares each method once, with the function that implements it for [`Proc`].
macro_rules! procfs {
    ($($(#[$doc:meta])* $module:ident::$name:ident($($argument:ident: $type:ty),*) -> $result:ty;)+) => {
        pub trait Procfs: Send {
            $($(#[$doc])* fn $name(&self, $($argument: $type),*) -> $result;)+
        }

        impl Procfs for Proc {
            $(fn $name(&self, $($argument: $type),*) -> $result {
                $module::$name($($argument),*)
            })+
        }
    };
}

/// The real `/proc`.
pub struct Proc;

procfs! {
    proc::processes() -> Vec<Pid>;
    proc::status(pid: Pid) -> Option<Status>;
    proc::has_ended(pid: Pid) -> bool;
    proc::was_born_at(pid: Pid, birth: Nanos) -> bool;
    proc::ensure_traceable(pid: Pid) -> Result<()>;
    proc::live_threads(pid: Pid) -> Vec<Tid>;
    proc::thread_name(pid: Pid, tid: Tid) -> Option<String>;
    proc::wait_channel(pid: Pid, tid: Tid) -> Option<String>;
    proc::program(pid: Pid) -> Option<String>;
    proc::cgroup(pid: Pid) -> Option<String>;
    proc::file_mappings(pid: Pid) -> Vec<Mapping>;
    proc::descriptor_name(pid: Pid, fd: i32) -> Option<String>;
    proc::read_memory(tid: Tid, address: Address, len: usize) -> Vec<u8>;
    proc::cpu_time(pid: Pid) -> Option<Nanos>;
    quota::cpu_quota(pid: Pid) -> Option<(String, f64)>;
    sockets::connection(pid: Pid, inode: u64) -> Option<Connection>;
    file_locks::lock_holder(inode: u64, asker: Pid) -> Option<Pid>;
    proc::is_out_of_descriptors() -> bool;
    sleeping::wait_of(pid: Pid, tid: Tid, listed: Option<&ListedThread>) -> Option<Wait>;
    sleeping::is_at(pid: Pid, tid: Tid, registers: &Registers) -> bool;
    sleeping::lock_request(pid: Pid, tid: Tid) -> Option<LockRequest>;
}

impl dyn Procfs + '_ {
    /// All the processes that run below these, but for this one.
    pub fn descendants(&self, roots: &[Pid]) -> Vec<Pid> {
        let mut children = HashMap::<_, Vec<_>>::new();
        let others = self
            .processes()
            .into_iter()
            .filter(|it| it.0 != std::process::id() && !roots.contains(it));
        for status in others.filter_map(|pid| self.status(pid)).filter(|it| !it.ended) {
            children.entry(status.parent).or_default().push(status.pid);
        }
        let (mut parents, mut found) = (roots.to_vec(), Vec::new());
        while let Some(parent) = parents.pop() {
            let below = children.remove(&parent).unwrap_or_default();
            parents.extend(&below);
            found.extend(below);
        }
        found
    }

    pub fn read<T: Pod>(&self, tid: Tid, address: Address) -> Option<T> {
        bytemuck::try_pod_read_unaligned(&self.read_memory(tid, address, size_of::<T>())).ok()
    }

    pub fn mapping_at(&self, pid: Pid, address: Address) -> Option<Mapping> {
        self.file_mappings(pid).into_iter().find(|it| it.range.contains(&address.0))
    }
}
