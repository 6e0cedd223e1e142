//! The records of threads and processes that start, change and end.

use bytemuck::{Pod, Zeroable};

use crate::{
    Address, CallNumber, InnerTid, Kind, NamespaceId, Nanos, Pid, Registers, SavedRegisters, Tid,
    Uid, flags,
};

pub const TASK_COMM_LEN: usize = 16;

flags! {
    TaskFlags {
        /// The last thread of its process has exited.
        const LAST = 1;
        /// The other threads of its process are exiting too.
        const GROUP_EXIT = 1 << 1;
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Task {
    pub kind: Kind,
    pub flags: TaskFlags,
    pub padding: [u8; 6],
    pub uid: Uid,
    pub pid: Pid,
    pub tid: Tid,
    /// Who forked.
    pub parent_pid: Pid,
    pub parent_tid: Tid,
    /// The id that the thread had before its `exec`, or zero if that is not known.
    pub former_tid: Tid,
    pub identity: Identity,
    pub user_ids: UserIds,
    pub name: [u8; TASK_COMM_LEN],
}

/// Tells a thread, its process and its program from earlier ones with the same ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Identity {
    /// The task's `start_boottime`.
    pub thread_birth: Nanos,
    pub process_birth: Nanos,
    /// The task's `self_exec_id`, which grows with each `exec`.
    pub exec_id: u64,
}

/// How a program's own locks refer to a thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct UserIds {
    /// `clear_child_tid`: the futex that the kernel wakes when the thread ends.
    pub tid_address: Address,
    /// Its `pthread_t`.
    pub thread_pointer: Address,
    pub namespace: NamespaceId,
    pub inner: InnerTid,
}

/// A thread, as the task iterator reports it.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ListedThread {
    pub pid: Pid,
    pub tid: Tid,
    pub identity: Identity,
    pub user_ids: UserIds,
    pub registers: Registers,
    pub saved: SavedRegisters,
    /// The call that it is in. For `restart_syscall`, the one that it resumes.
    pub call: CallNumber,
    /// By a signal, a debugger or a freezer.
    pub is_stopped: u8,
    pub padding: [u8; 5],
}
