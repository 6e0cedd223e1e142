//! A thread of the kernel's, and its ids as the agent's pid namespace has them.

use aya_ebpf::{helpers::generated, macros::map, maps::Array};
use collector_common::{Address, Identity, InnerTid, Namespace, Nanos, Pid, Tid, Uid, UserIds};

use crate::{
    kernel::{Pointer, Typed, constant, field, offset},
    maps::borrow,
};

#[map]
static NAMESPACE: Array<Namespace> = Array::with_max_entries(1, 0);

#[derive(Clone, Copy)]
pub struct Task(pub Typed);

#[inline(always)]
fn is_nested() -> bool {
    constant!(pid_namespace) != 0
}

/// A `struct upid`: a number, and the namespace in which it holds.
#[inline(always)]
fn number_at(pid: Pointer, level: u32) -> [u64; 2] {
    pid.read(offset!(pid_numbers).wrapping_add(level.wrapping_mul(16)))
}

/// Zero for a thread that the agent cannot see.
#[inline(never)]
fn translate(task: Typed) -> u32 {
    let (Some(ours), Some(pid)) = (NAMESPACE.get(0), task.follow(field!(task_thread_pid))) else {
        return 0;
    };
    if pid.load::<u32>(field!(pid_level)) < ours.level {
        return 0;
    }
    let [number, namespace] = number_at(pid.plain(), ours.level);
    if namespace == ours.address { number as u32 } else { 0 }
}

impl Task {
    #[inline(always)]
    pub fn current() -> Self {
        // SAFETY: the helper has no preconditions, and gives a typed pointer.
        Self(unsafe { Typed::new(generated::bpf_get_current_task_btf().cast()) })
    }

    #[inline(always)]
    pub fn pid(self) -> Pid {
        Pid(if is_nested() {
            self.0.follow(field!(task_leader)).map_or(0, translate)
        } else {
            self.0.load(field!(task_pid))
        })
    }

    #[inline(always)]
    pub fn tid(self) -> Tid {
        Tid(if is_nested() { translate(self.0) } else { self.0.load(field!(task_tid)) })
    }

    /// Our id for a thread that `exec` has turned into this one. Zero if that cannot be told.
    #[inline(always)]
    pub fn former_tid(self, global: u32) -> Tid {
        if global == self.0.load::<u32>(field!(task_tid)) {
            self.tid()
        } else {
            Tid(if is_nested() { 0 } else { global })
        }
    }

    /// The real user id.
    #[inline(always)]
    pub fn uid(self) -> Uid {
        let credentials = self.0.follow(field!(task_credentials));
        Uid(credentials.map_or(0, |it| it.load(field!(credentials_uid))))
    }

    /// The task's `__state`, which is zero unless it is asleep or about to be.
    #[inline(always)]
    pub fn state(self) -> u32 {
        self.0.load(field!(task_state))
    }

    #[inline(always)]
    pub fn is_exiting(self) -> bool {
        const PF_EXITING: u32 = 4;
        self.0.load::<u32>(field!(task_flags)) & PF_EXITING != 0
    }

    #[inline(always)]
    pub fn is_kernel_thread(self) -> bool {
        const PF_KTHREAD: u32 = 0x0020_0000;
        self.0.load::<u32>(field!(task_flags)) & PF_KTHREAD != 0
    }

    /// Whether it is the task that a CPU runs when it has no other.
    #[inline(always)]
    pub fn is_idle(self) -> bool {
        self.0.load::<u32>(field!(task_tid)) == 0
    }

    #[inline(always)]
    pub fn is_uninterruptible(self) -> bool {
        const TASK_UNINTERRUPTIBLE: u32 = 2;
        self.state() & TASK_UNINTERRUPTIBLE != 0
    }

    /// By the sets of signals, since `TIF_SIGPENDING` is not the same bit in every kernel.
    #[inline(always)]
    pub fn has_signal(self) -> bool {
        let shared =
            self.0.follow(field!(task_signal)).map_or(0, |it| it.load(field!(signal_pending)));
        (self.0.load::<u64>(field!(task_pending)) | shared)
            & !self.0.load::<u64>(field!(task_blocked))
            != 0
    }

    /// By a signal, a debugger, or the freezer of either version of cgroups.
    #[inline(always)]
    pub fn is_stopped(self) -> bool {
        const STOPPED_TRACED_OR_FROZEN: u32 = 0x4 | 0x8 | 0x8000;
        const JOBCTL_TRAP_FREEZE: u64 = 1 << 23;
        self.state() & STOPPED_TRACED_OR_FROZEN != 0
            || self.0.load::<u64>(field!(task_jobctl)) & JOBCTL_TRAP_FREEZE != 0
    }

    /// Its lowest address.
    #[inline(always)]
    pub fn kernel_stack(self) -> Pointer {
        Pointer(self.0.plain().word(offset!(task_stack)))
    }

    #[inline(always)]
    pub fn process_birth(self) -> Nanos {
        self.0.plain().follow(offset!(task_leader)).read(offset!(task_birth))
    }

    #[inline(always)]
    pub fn identity(self) -> Identity {
        let task = self.0.plain();
        Identity {
            thread_birth: task.read(offset!(task_birth)),
            process_birth: self.process_birth(),
            exec_id: task.read(offset!(task_exec_id)),
        }
    }

    #[inline(always)]
    pub fn thread_pointer(self) -> Address {
        Address(self.0.load(field!(task_thread_pointer)))
    }

    #[inline(always)]
    pub fn user_ids(self) -> UserIds {
        let task = self.0.plain();
        let pid = task.follow(offset!(task_thread_pid));
        let [number, namespace] = number_at(pid, pid.read(offset!(pid_level)));
        UserIds {
            tid_address: task.read(offset!(task_tid_address)),
            thread_pointer: self.thread_pointer(),
            namespace: Pointer(namespace).read(offset!(namespace_inode)),
            inner: InnerTid(number as u32),
        }
    }

    /// A process cannot find out how deep its namespace lies. So the agent renames a thread of its
    /// own when it starts, and this looks.
    #[inline(always)]
    pub fn learn_namespace(self) {
        let ours = borrow(NAMESPACE.get_ptr_mut(0)).filter(|it| is_nested() && it.address == 0);
        let Some(ours) = ours else { return };
        let pid = self.0.plain().follow(offset!(task_thread_pid));
        let level = pid.read(offset!(pid_level));
        let [_, address] = number_at(pid, level);
        if Pointer(address).read::<u32>(offset!(namespace_inode)) == constant!(pid_namespace) {
            (ours.level, ours.address) = (level, address);
        }
    }
}
