//! Threads and processes that start, change and end, and the code that they map.
//!
//! All of it goes through the ring, in order with the waits, so that a process can be understood
//! after it is gone.

use aya_ebpf::{
    helpers::{bpf_get_current_uid_gid, generated},
    macros::btf_tracepoint,
    programs::BtfTracePointContext,
};
use aya_log_ebpf::{debug, warn};
use collector_common::{Address, Flags, Kind, Loss, Pid, TargetState, Task, Tid, Uid};

use crate::{
    arch::Regs,
    descriptor::file_of,
    kernel::{Pointer, current, offset, pointer_arg},
    maps::{self, MUTED, SLOTS, TARGETS, lose},
    path, ring,
};

#[inline(always)]
fn describe(kind: Kind, task: Pointer) -> Task {
    let (parent_pid, parent_tid) = current();
    Task {
        kind,
        uid: Uid(bpf_get_current_uid_gid() as u32),
        pid: task.read(offset!(task_pid)),
        tid: task.read(offset!(task_tid)),
        parent_pid,
        parent_tid,
        name: task.read(offset!(task_comm)),
        ..Task::default()
    }
}

#[inline(always)]
fn push(task: &Task) {
    ring::push_lifecycle(bytemuck::bytes_of(task));
}

#[btf_tracepoint(function = "sched_process_fork")]
fn sched_process_fork(context: BtfTracePointContext) -> i32 {
    if !maps::is_traced(current().0) {
        return 0;
    }
    let child = describe(Kind::FORK, pointer_arg(&context, 1));
    if child.pid != child.parent_pid {
        if let Err(error) = TARGETS.insert(child.pid, TargetState::TRACED, 0) {
            warn!(&context, "cannot follow process {}: error {}", child.pid.0, error);
            lose(Loss::TARGET);
            return 0;
        }
        debug!(&context, "following process {}, a child of {}", child.pid.0, child.parent_pid.0);
    }
    push(&child);
    0
}

#[btf_tracepoint(function = "sched_process_exec")]
fn sched_process_exec(context: BtfTracePointContext) -> i32 {
    let (pid, tid) = current();
    let Some(state) = maps::borrow(TARGETS.get_ptr_mut(pid)) else {
        return 0;
    };
    *state = TargetState::TRACED;
    debug!(&context, "process {} runs a new program", pid.0);

    let task = Pointer::current_task();
    let mut record = describe(Kind::EXEC, task);
    record.parent_tid = Tid(context.arg(1));
    if record.parent_tid != tid {
        forget(record.parent_tid);
    }
    push(&record);

    if let Some(program) = path::start(Kind::PROGRAM) {
        let mm = task.follow(offset!(task_mm));
        // SAFETY: the first helper's result is what the second asks for, and gives registers.
        let regs = unsafe {
            Regs::new(generated::bpf_task_pt_regs(generated::bpf_get_current_task_btf()) as _)
        };
        program.header.start = mm.read(offset!(mm_start_code));
        program.header.end = mm.read(offset!(mm_end_code));
        program.header.offset = regs.frame().ip.0;
        send_code(program, mm.follow(offset!(mm_exe_file)));
    }
    0
}

#[btf_tracepoint(function = "sched_process_exit")]
fn sched_process_exit(context: BtfTracePointContext) -> i32 {
    let (pid, tid) = current();
    // Before the test, because another thread may already have taken the process off the list.
    forget(tid);
    if maps::target_state(pid).is_none() {
        return 0;
    }
    let task = Pointer::current_task();
    let mut record = describe(Kind::EXIT, task);
    if task.follow(offset!(task_signal)).read::<u32>(offset!(signal_live)) == 0 {
        record.flags = Flags::LAST;
        let _ = TARGETS.remove(pid);
        debug!(&context, "process {} ended", pid.0);
    }
    push(&record);
    0
}

#[btf_tracepoint(function = "task_rename")]
fn task_rename(context: BtfTracePointContext) -> i32 {
    let task = pointer_arg(&context, 0);
    if maps::is_traced(task.read::<Pid>(offset!(task_pid))) {
        let mut record = describe(Kind::RENAME, task);
        let (to, name) = (record.name.as_mut_ptr().cast(), pointer_arg(&context, 1).0 as _);
        // SAFETY: the length is the buffer's, and the helper checks the source.
        unsafe { generated::bpf_probe_read_kernel_str(to, record.name.len() as u32, name) };
        push(&record);
    }
    0
}

#[inline(always)]
fn forget(tid: Tid) {
    let _ = SLOTS.remove(tid);
    let _ = MUTED.remove(tid);
}

#[inline(always)]
fn send_code(record: &mut path::PathRecord, file: Pointer) {
    record.header.inode = file.follow(offset!(file_inode)).read(offset!(inode_number));
    record.send(file.at(offset!(file_path)));
}

/// `mmap` returned `start`.
#[inline(always)]
pub fn mapped(regs: Regs, start: u64) {
    const PROT_EXEC: u64 = 4;
    const MAP_ANONYMOUS: u64 = 0x20;
    if regs.arg(2) & PROT_EXEC != 0
        && regs.arg(3) & MAP_ANONYMOUS == 0
        && let Some(record) = path::start(Kind::MAPPING)
    {
        record.header.start = Address(start);
        record.header.end = Address(start.wrapping_add(regs.arg(1)));
        record.header.offset = regs.arg(5);
        send_code(record, file_of(regs.arg(4) as i32));
    }
}

#[inline(never)]
pub fn changed_user() {
    push(&describe(Kind::SETUID, Pointer::current_task()));
}
