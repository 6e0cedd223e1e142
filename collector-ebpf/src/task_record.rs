//! Sends the record that describes a thread to the agent.

use aya_ebpf::helpers::bpf_get_current_uid_gid;
use collector_common::{self as common, Kind, Slot, TaskFlags, Uid};

use crate::{
    kernel::{offset, opaque},
    ring,
    task::Task,
};

#[inline(always)]
fn fill(record: &mut common::Task, kind: Kind, task: Task) {
    let current = Task::current();
    (record.kind, record.flags) = (kind, TaskFlags::empty());
    record.uid = Uid(bpf_get_current_uid_gid() as u32);
    (record.pid, record.tid) = (task.pid(), task.tid());
    (record.parent_pid, record.parent_tid) = (current.pid(), current.tid());
    record.identity = task.identity();
    record.user_ids = task.user_ids();
    task.0.plain().at(offset!(task_comm)).copy_to(&mut record.name);
}

#[inline(always)]
pub fn push(kind: Kind, task: Task, finish: impl FnOnce(&mut common::Task)) {
    ring::push_lifecycle_in_place(|record| {
        fill(record, kind, task);
        finish(record);
    });
}

/// Registers the current thread with the agent, before its first wait. Then no wait is charged to
/// an earlier owner of its id, even if the ring has lost that one's exit and this one's fork.
#[inline(always)]
pub fn register_thread(slot: &mut Slot) -> bool {
    let sent = opaque(send_registration()) != 0;
    slot.registered = sent.into();
    sent
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_registration() -> u64 {
    ring::push_in_place(|record| fill(record, Kind::REGISTER, Task::current())).into()
}

#[inline(never)]
pub fn changed_user() {
    push(Kind::SETUID, Task::current(), |_| ());
}
