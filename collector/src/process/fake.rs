//! A [`Procfs`] whose processes a test sets. They map no files.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
};

use anyhow::{Context as _, Result};
use collector_common::{Address, ListedThread, Nanos, Pid, Registers, Tid, Uid, Wait};

use super::{
    file_locks::LockRequest,
    proc::{Mapping, Status},
    procfs::Procfs,
    sockets::Connection,
};

#[derive(Clone, Default)]
pub struct FakeProcess {
    pub name: String,
    pub parent: Pid,
    pub birth: Nanos,
    pub threads: Vec<Tid>,
}

#[derive(Clone, Default)]
pub struct FakeProc(Arc<Mutex<BTreeMap<Pid, FakeProcess>>>);

impl FakeProc {
    pub fn all(&self) -> MutexGuard<'_, BTreeMap<Pid, FakeProcess>> {
        self.0.lock().unwrap()
    }

    fn get(&self, pid: Pid) -> Option<FakeProcess> {
        self.all().get(&pid).cloned()
    }
}

impl Procfs for FakeProc {
    fn processes(&self) -> Vec<Pid> {
        self.all().keys().copied().collect()
    }

    fn status(&self, pid: Pid) -> Option<Status> {
        Some(Status { pid, parent: self.get(pid)?.parent, uid: Uid(0), ended: false })
    }

    fn has_ended(&self, pid: Pid) -> bool {
        self.get(pid).is_none()
    }

    fn was_born_at(&self, pid: Pid, birth: Nanos) -> bool {
        self.get(pid).is_some_and(|it| it.birth == birth)
    }

    fn ensure_traceable(&self, pid: Pid) -> Result<()> {
        self.get(pid).map(drop).context("no such process")
    }

    fn live_threads(&self, pid: Pid) -> Vec<Tid> {
        self.get(pid).unwrap_or_default().threads
    }

    fn thread_name(&self, pid: Pid, _: Tid) -> Option<String> {
        Some(self.get(pid)?.name)
    }

    fn program(&self, pid: Pid) -> Option<String> {
        Some(format!("/bin/{}", self.get(pid)?.name))
    }

    fn cgroup(&self, pid: Pid) -> Option<String> {
        self.get(pid).map(|_| "/".to_owned())
    }

    fn file_mappings(&self, _: Pid) -> Vec<Mapping> {
        Vec::new()
    }

    fn descriptor_name(&self, _: Pid, _: i32) -> Option<String> {
        None
    }

    fn read_memory(&self, _: Tid, _: Address, _: usize) -> Vec<u8> {
        Vec::new()
    }

    fn cpu_time(&self, _: Pid) -> Option<Nanos> {
        None
    }

    fn cpu_quota(&self, _: Pid) -> Option<(String, f64)> {
        None
    }

    fn connection(&self, _: Pid, _: u64) -> Option<Connection> {
        None
    }

    fn lock_holder(&self, _: u64, _: Pid) -> Option<Pid> {
        None
    }

    fn is_out_of_descriptors(&self) -> bool {
        false
    }

    fn wait_channel(&self, _: Pid, _: Tid) -> Option<String> {
        None
    }

    fn wait_of(&self, _: Pid, _: Tid, _: Option<&ListedThread>) -> Option<Wait> {
        None
    }

    fn is_at(&self, _: Pid, _: Tid, _: &Registers) -> bool {
        false
    }

    fn lock_request(&self, _: Pid, _: Tid) -> Option<LockRequest> {
        None
    }
}
