//! Which processes are traced: a bit for each pid, so that all others pay next to nothing.

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use collector_common::{Pid, Scope, TARGET_WORDS};

use crate::{
    kernel::{Pointer, clear_bits, offset, set_bits},
    maps::{borrow, control},
    task::Task,
};

#[map]
static TARGETS: Array<u64> = Array::with_max_entries(TARGET_WORDS, BPF_F_MMAPABLE);

#[inline(always)]
pub fn is_traced(pid: Pid) -> bool {
    TARGETS.get(pid.0 / 64).is_some_and(|word| (word >> (pid.0 % 64)) & 1 != 0)
}

#[inline(always)]
pub fn set_traced(pid: Pid, traced: bool) {
    match borrow(TARGETS.get_ptr_mut(pid.0 / 64)) {
        Some(word) if traced => set_bits(word, 1 << (pid.0 % 64)),
        Some(word) => clear_bits(word, 1 << (pid.0 % 64)),
        None => {}
    }
}

/// Whether a process belongs to the scope, given its cgroup and whether its parent is traced.
#[inline(always)]
pub fn is_wanted(pid: Pid, cgroup: Pointer, inherited: bool) -> bool {
    control().filter(|control| pid != Pid(0) && pid != control.agent).is_some_and(|control| {
        match control.scope {
            Scope::MACHINE => true,
            Scope::CGROUP => is_within(cgroup, control.cgroup),
            _ => inherited,
        }
    })
}

/// In the unified hierarchy.
#[inline(always)]
pub fn cgroup_of(task: Task) -> Pointer {
    task.0.plain().follow(offset!(task_cgroups)).follow(offset!(css_set_unified))
}

#[inline(never)]
fn is_within(mut cgroup: Pointer, ancestor: u64) -> bool {
    const DEEPEST: usize = 32;
    for _ in 0..DEEPEST {
        if cgroup.follow(offset!(cgroup_node)).read::<u64>(offset!(node_id)) == ancestor {
            return true;
        }
        // A cgroup begins with its own state, which points to its parent's.
        cgroup = cgroup.follow(offset!(cgroup_parent));
        if cgroup.is_null() {
            break;
        }
    }
    false
}
