//! Who is in the way of a wait for a heavyweight lock, by the rules of `pg_blocking_pids`.

use collector_common::InnerTid;

use super::ProcLayout;
use crate::runtimes::Memory;

/// In a `LOCK`: the list of its `PROCLOCK`s, and the queue of its waiters.
const HOLDERS: u64 = 24;
const WAITERS: u64 = 40;
/// In a `PROCLOCK`.
const OWN_LOCK: u64 = 0;
const OWN_PROC: u64 = 8;
const HELD_MODES: u64 = 24;
const LINK: u64 = 32;
/// In a link of either list.
const NEXT: u64 = 8;
const LONGEST_LIST: usize = 4096;

/// For each mode from AccessShareLock to AccessExclusiveLock, a bit for each that it conflicts with.
const CONFLICTS: [u32; 8] = [0x100, 0x180, 0x1e0, 0x1f0, 0x1d8, 0x1f8, 0x1fc, 0x1fe];

fn links(memory: Memory<'_>, head: u64) -> impl Iterator<Item = u64> {
    let next = move |link: &u64| memory.pointer(*link, NEXT).filter(|&it| it != head);
    std::iter::successors(next(&head), next).take(LONGEST_LIST)
}

/// A holder of a conflicting mode, or else the first in the queue who waits for one.
pub fn first(memory: Memory<'_>, layout: ProcLayout, own: u64) -> Option<InnerTid> {
    let lock = memory.pointer(own, layout.wait_lock)?;
    let mode = |proc| memory.get::<u32>(proc, layout.wait_mode).filter(|it| (1..=8).contains(it));
    let conflicts = CONFLICTS[mode(own)? as usize - 1];
    // The processes of a parallel query do not block each other, and go by their leader.
    let leader = |proc| memory.pointer(proc, layout.group_leader).unwrap_or(proc);
    let is_other = |proc: &u64| leader(*proc) != leader(own);
    let holder = |link: u64| {
        let entry = link.wrapping_sub(LINK);
        let is_in_way = memory.pointer(entry, OWN_LOCK)? == lock
            && memory.get::<u32>(entry, HELD_MODES)? & conflicts != 0;
        memory.pointer(entry, OWN_PROC).filter(|it| is_in_way && is_other(it))
    };
    let is_in_way = |&proc: &u64| {
        memory.pointer(proc, layout.wait_lock) == Some(lock)
            && mode(proc).is_some_and(|it| conflicts >> it & 1 != 0)
            && is_other(&proc)
    };
    let ahead =
        || links(memory, lock.wrapping_add(WAITERS)).take_while(|&it| it != own).find(is_in_way);
    let blocker = links(memory, lock.wrapping_add(HOLDERS)).find_map(holder).or_else(ahead)?;
    // A prepared transaction has no process.
    let pid = memory.get(leader(blocker), layout.pid).filter(|&it| it != 0)?;
    (memory.pointer(own, layout.wait_lock) == Some(lock)).then_some(InnerTid(pid))
}
