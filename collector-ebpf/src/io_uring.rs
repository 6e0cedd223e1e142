//! Times io_uring requests from submission to completion. Needs Linux 6.1.

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    macros::{btf_tracepoint, map},
    maps::HashMap,
    programs::BtfTracePointContext,
};
use collector_common::{Class, ClassSet, Kind, Loss, Nanos, Op, Pid, Request, mix};

use crate::{
    clock,
    kernel::{Pointer, offset},
    maps::{MUTED, borrow, control, lose},
    object::Object,
    ring,
    scratch::Scratch,
    targets::is_traced,
    task::Task,
};

#[derive(Clone, Copy)]
#[repr(C)]
struct Submission {
    /// Zero if it is not timed.
    start: Nanos,
    tag: u64,
    pid: Pid,
    padding: u32,
}

/// By the address of the `io_kiocb`.
#[map]
static SUBMISSIONS: HashMap<u64, Submission> = HashMap::with_max_entries(65_536, BPF_F_NO_PREALLOC);

/// A request may end with no completion. This tells it from a later one at the same address.
#[inline(always)]
fn tag(request: Pointer) -> u64 {
    mix(request.read(offset!(request_ring)), request.read(offset!(request_user_data)))
}

/// On `io_uring_submit_req`, which was `io_uring_submit_sqe` before Linux 6.4.
#[btf_tracepoint(function = "io_uring_submit")]
fn io_uring_submit(context: BtfTracePointContext) -> i32 {
    let (task, request) = (Task::current(), Pointer(context.arg(0)));
    if is_traced(task.pid())
        && control().config.enabled.contains(Class::IO_URING)
        && MUTED.get_ptr(task.tid()).is_none()
    {
        let is_timed = control().config.timed.contains(Class::IO_URING);
        let start = if is_timed { clock::fine() } else { Nanos(0) };
        let submission = Submission { start, tag: tag(request), pid: task.pid(), padding: 0 };
        if SUBMISSIONS.insert(request.0, submission, 0).is_err() {
            lose(Loss::REQUEST);
        }
    }
    0
}

#[btf_tracepoint(function = "io_uring_complete")]
fn io_uring_complete(context: BtfTracePointContext) -> i32 {
    let request = Pointer(context.arg(1));
    let Some(&mut submission) = borrow(SUBMISSIONS.get_ptr_mut(request.0)) else { return 0 };
    let _ = SUBMISSIONS.remove(request.0);
    let end = clock::fine();
    // The request begins with its file. A timeout, say, has none.
    let mut object = Object::new(request.follow(0), -1, Scratch::REQUEST);
    if submission.tag != tag(request) || !object.identify_seldom(ClassSet::DESCRIPTORS, false) {
        return 0;
    }
    let pushed = ring::push_in_place(|record: &mut Request| {
        (record.kind, record.op) =
            (Kind::REQUEST, operation(request.read(offset!(request_opcode))));
        (record.pid, record.object) = (submission.pid, object.token);
        record.timed = (submission.start != Nanos(0)).into();
        record.length = end.since(submission.start);
        record.result = request.read(offset!(request_result));
    });
    if !pushed {
        lose(Loss::REQUEST);
    }
    0
}

/// From an `IORING_OP_` number.
#[inline(always)]
fn operation(opcode: u8) -> Op {
    // READV, READ_FIXED, RECVMSG, READ, RECV and READV_FIXED.
    const READS: u64 = 1 << 1 | 1 << 4 | 1 << 10 | 1 << 22 | 1 << 27 | 1 << 60;
    // WRITEV, WRITE_FIXED, SENDMSG, WRITE, SEND, SEND_ZC, SENDMSG_ZC and WRITEV_FIXED.
    const WRITES: u64 = 1 << 2 | 1 << 5 | 1 << 9 | 1 << 23 | 1 << 26 | 1 << 47 | 1 << 48 | 1 << 61;
    // FSYNC and SYNC_FILE_RANGE.
    const SYNCS: u64 = 1 << 3 | 1 << 8;
    match 1u64.checked_shl(opcode.into()).unwrap_or(0) {
        bit if bit & READS != 0 => Op::READ,
        bit if bit & WRITES != 0 => Op::WRITE,
        bit if bit & SYNCS != 0 => Op::SYNC,
        _ => Op::CALL,
    }
}
