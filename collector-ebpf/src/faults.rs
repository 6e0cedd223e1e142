//! `page_fault_user`: notes the address, in case the fault sleeps. While no probe sees `mmap`, a
//! library is also found here, by the first fault on its code.

use collector_common::{Address, Kind, Pid, mix};

use crate::{
    arch::{Regs, page_fault_program},
    kernel::{Pointer, constant, offset},
    lifecycle::send_code,
    maps::{Global, control},
    path,
    scratch::Scratch,
    slot,
    targets::is_traced,
    task::Task,
    vma,
};

const MAPPINGS: u32 = 8192;

/// A hash of the mapping that was last reported at each address of each process.
static REPORTED: Global<[u64; MAPPINGS as usize]> = Global::zeroed();

page_fault_program!(note);

#[inline(always)]
fn note(address: u64, may_be_read: bool) {
    let task = Task::current();
    let pid = task.pid();
    if !is_traced(pid) {
        return;
    }
    if let Some(slot) = slot::find(task.tid()) {
        let seen = &mut slot.last_seen;
        (seen.fault, seen.fault_ip) = (Address(address), Regs::of(task).ip());
    }
    // A read counts too: it maps the pages around it, which may be all of a small library's code.
    if may_be_read && !control().traces_calls() {
        report_code(task, pid, vma::find(address));
    }
}

#[inline(always)]
fn report_code(task: Task, pid: Pid, vma: Pointer) -> Option<()> {
    const VM_EXEC: u64 = 4;
    let file = vma::file_of(vma);
    if file.is_null() || vma.word(offset!(vma_flags)) & VM_EXEC == 0 {
        return None;
    }
    let (start, inode) = (vma.word(offset!(vma_start)), Pointer(file.word(offset!(file_inode))));
    let place = mix(mix(0, pid.0.into()), start);
    let identity = task.identity();
    let hash =
        [identity.process_birth.0, identity.exec_id, inode.0, inode.word(offset!(inode_number))]
            .into_iter()
            .fold(place, mix);
    let reported =
        Some(&mut REPORTED.get()[(place as u32 % MAPPINGS) as usize]).filter(|it| **it != hash)?;
    let record = path::start(Kind::MAPPING, Scratch::FAULT)?;
    (record.header.start, record.header.end) = (Address(start), vma.read(offset!(vma_end)));
    record.header.offset = vma.word(offset!(vma_page_offset)) * u64::from(constant!(page_size));
    send_code(record, file).then(|| *reported = hash)
}
