//! Which processes are traced: a bit for each pid, so that all others pay next to nothing.

use collector_common::{Pid, Scope, TARGET_WORDS};

use crate::{
    kernel::{Pointer, clear_bits, offset, set_bits},
    maps::{control, shared},
    task::Task,
};

#[inline(always)]
fn word_of(pid: Pid) -> &'static mut u64 {
    &mut shared().targets[(pid.0 / u64::BITS % TARGET_WORDS) as usize]
}

#[inline(always)]
pub fn is_traced(pid: Pid) -> bool {
    (*word_of(pid) >> (pid.0 % u64::BITS)) & 1 != 0
}

#[inline(always)]
pub fn set_traced(pid: Pid, traced: bool) {
    let (word, bit) = (word_of(pid), 1 << (pid.0 % u64::BITS));
    if traced { set_bits(word, bit) } else { clear_bits(word, bit) }
}

/// Whether a process belongs to the scope, given its cgroup and whether its parent is traced.
#[inline(always)]
pub fn is_wanted(pid: Pid, cgroup: Pointer, inherited: bool) -> bool {
    let control = control();
    pid != Pid(0)
        && pid != control.agent
        && match control.scope {
            Scope::MACHINE => true,
            Scope::CGROUP => is_within(cgroup, control.cgroup),
            _ => inherited,
        }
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
