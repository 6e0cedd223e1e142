//! Reports threads and processes that start, change and end, and the code that they map.
//!
//! Hooks: `task_newtask`, `sched_process_exec`, `sched_process_exit`, `task_rename` and
//! `cgroup_attach_task`, and the exits of `mmap` and `setuid`. The records go through the ring, in
//! order with the waits, so that a process can be understood after it is gone.

use aya_ebpf::{helpers::generated, macros::btf_tracepoint, programs::BtfTracePointContext};
use aya_log_ebpf::debug;
use collector_common::{Address, Kind, Pid, Scope, State, TaskFlags, Tid};

use crate::{
    accounting,
    arch::Regs,
    clock,
    descriptor::file_of,
    kernel::{Pointer, offset, typed_arg},
    maps::{MUTED, control},
    path, scheduler,
    scratch::Scratch,
    slot,
    targets::{cgroup_of, is_traced, is_wanted, set_traced},
    task::Task,
    task_record::push,
    unwind,
};

/// Unlike `sched_process_fork`, this also sees the workers of io_uring.
#[btf_tracepoint(function = "task_newtask")]
fn task_newtask(context: BtfTracePointContext) -> i32 {
    let child = Task(typed_arg(&context, 0));
    let (pid, parent) = (child.pid(), Task::current().pid());
    let inherited = is_traced(parent);
    if pid == parent {
        if inherited {
            accounting::start_new(child);
            push(Kind::FORK, child, |_| ());
        }
        return 0;
    }
    let wanted = !child.is_kernel_thread() && is_wanted(pid, cgroup_of(child), inherited);
    set_traced(pid, wanted);
    if wanted {
        debug!(&context, "following process {}, a child of {}", pid.0, parent.0);
        accounting::start_new(child);
        push(if inherited { Kind::FORK } else { Kind::JOIN }, child, |_| ());
        unwind::invalidate(pid);
    }
    0
}

#[btf_tracepoint(function = "cgroup_attach_task")]
fn cgroup_attach_task(context: BtfTracePointContext) -> i32 {
    if control().scope != Scope::CGROUP {
        return 0;
    }
    // By where it is now, since the move may have been in another hierarchy.
    let task = Task(typed_arg(&context, 2));
    let pid = task.pid();
    let wanted = is_wanted(pid, cgroup_of(task), false);
    if wanted != is_traced(pid) && task.tid() == pid.main_thread() {
        push(if wanted { Kind::JOIN } else { Kind::LEAVE }, task, |_| ());
        unwind::invalidate(pid);
        set_traced(pid, wanted);
    }
    0
}

#[btf_tracepoint(function = "sched_process_exec")]
fn sched_process_exec(context: BtfTracePointContext) -> i32 {
    let task = Task::current();
    let (pid, tid) = (task.pid(), task.tid());
    let awaited = control().awaited == pid;
    // A usermode helper was a kernel thread until this exec.
    if !is_traced(pid) && !is_wanted(pid, cgroup_of(task), awaited) {
        return 0;
    }
    set_traced(pid, true);
    debug!(&context, "process {} runs a new program", pid.0);
    let former = task.former_tid(context.arg(1));
    if former != tid {
        forget(pid, former);
    }
    if let Some(slot) = slot::find_or_create(tid) {
        scheduler::recover_missed_switch(slot);
        slot.registered = 0;
        accounting::start(slot, task, State::RUNNING, clock::fine());
        // Its time so far is the former program's.
        accounting::report(slot, pid, tid);
    }
    push(Kind::EXEC, task, |record| record.former_tid = former);
    if let Some(program) = path::start(Kind::PROGRAM, Scratch::EXEC) {
        let mm = task.0.plain().follow(offset!(task_mm));
        program.header.start = mm.read(offset!(mm_start_code));
        program.header.end = mm.read(offset!(mm_end_code));
        program.header.entry = Regs::of(task).ip();
        send_code(program, mm.follow(offset!(mm_exe_file)));
    }
    0
}

#[btf_tracepoint(function = "sched_process_exit")]
fn sched_process_exit(context: BtfTracePointContext) -> i32 {
    const SIGNAL_GROUP_EXIT: u32 = 4;
    let task = Task::current();
    let pid = task.pid();
    if let Some(slot) = slot::find(task.tid()) {
        scheduler::recover_missed_switch(slot);
    }
    // Before the test, because another thread may already have taken the process off the list.
    forget(pid, task.tid());
    if !is_traced(pid) {
        return 0;
    }
    let signal = task.0.plain().follow(offset!(task_signal));
    let group_exit = signal.read::<u32>(offset!(signal_flags)) & SIGNAL_GROUP_EXIT != 0;
    let last = signal.read::<u32>(offset!(signal_live)) == 0;
    if last {
        set_traced(pid, false);
        debug!(&context, "process {} ended", pid.0);
    }
    push(Kind::EXIT, task, |record| {
        record.flags.set(TaskFlags::LAST, last);
        record.flags.set(TaskFlags::GROUP_EXIT, group_exit);
    });
    0
}

#[btf_tracepoint(function = "task_rename")]
fn task_rename(context: BtfTracePointContext) -> i32 {
    let task = Task(typed_arg(&context, 0));
    task.learn_namespace();
    if is_traced(task.pid()) {
        push(Kind::RENAME, task, |record| {
            let (to, name) = (record.name.as_mut_ptr().cast(), context.arg::<u64>(1) as _);
            // SAFETY: the length is the buffer's, and the helper checks the source.
            unsafe { generated::bpf_probe_read_kernel_str(to, record.name.len() as u32, name) };
        });
    }
    0
}

#[inline(always)]
fn forget(pid: Pid, tid: Tid) {
    accounting::finish(pid, tid);
    slot::remove(tid);
    let _ = MUTED.remove(tid);
}

#[inline(always)]
pub fn send_code(record: &mut path::PathRecord, file: Pointer) -> bool {
    let inode = file.follow(offset!(file_inode));
    record.header.inode = inode.read(offset!(inode_number));
    record.header.device = inode.follow(offset!(inode_super)).read(offset!(super_device));
    let sent = record.send(file.at(offset!(file_path)));
    unwind::invalidate(record.header.pid);
    sent
}

/// `mmap` returned `start`.
#[inline(always)]
pub fn mapped(task: Task, regs: Regs, start: u64) {
    const PROT_EXEC: u64 = 4;
    const MAP_ANONYMOUS: u64 = 0x20;
    if regs.arg(2) & PROT_EXEC != 0
        && regs.arg(3) & MAP_ANONYMOUS == 0
        && let Some(record) = path::start(Kind::MAPPING, Scratch::SYS_EXIT)
    {
        record.header.start = Address(start);
        record.header.end = Address(start.wrapping_add(regs.arg(1)));
        record.header.offset = regs.arg(5);
        send_code(record, file_of(task, regs.arg(4) as i32));
    }
}
