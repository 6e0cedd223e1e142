//! What the agent's components share. They know this module, the events and the store, and not
//! each other.

use std::sync::Arc;

use collector_common::{
    self as wire, Address, Class, ClassSet, Control, ListedThread, Loss, Nanos, Pid, ProbeConfig,
    SleepFlags, Slot, Tid, UserIds, Waiting,
};

use crate::{
    event::{Wait, WakerSite},
    instrument::{InstrumentId, Kind, Tier},
    probe::Kernel,
    process::{Module, Origin, Procfs},
    store::{Counter, EventId, Handle, IoObject, KernelFunctionId, SocketAddress, Store, Writer},
};

/// The store, the probes and `/proc`, lent to a component for each call.
pub struct Context {
    pub writer: Writer,
    pub store: Arc<Store>,
    pub kernel: Box<dyn Kernel>,
    pub proc: Box<dyn Procfs>,
    control: Control,
}

impl Context {
    pub fn new(writer: Writer, kernel: Box<dyn Kernel>, proc: Box<dyn Procfs>) -> Self {
        let control = Control {
            agent: Pid(std::process::id()),
            accounting_since: Control::NEVER,
            calls_since: Control::DETACHED,
            ..Control::default()
        };
        Self { store: Arc::clone(writer.store()), writer, kernel, proc, control }
    }

    pub fn lose(&self, counter: Counter) {
        self.store.counter(counter).lose();
    }

    /// What the probes were last told.
    pub fn control(&self) -> &Control {
        &self.control
    }

    #[inline]
    pub fn config(&self) -> &ProbeConfig {
        &self.control.config
    }

    pub fn change_control(&mut self, change: impl FnOnce(&mut Control)) {
        change(&mut self.control);
        self.kernel.set_control(&self.control);
    }

    /// A copy whose accounting is whole. A wait that changes meanwhile is left out.
    pub fn slot(&self, tid: Tid) -> Option<Slot> {
        const TRIES: usize = 64;
        let mut slot = self.kernel.slot(tid)?;
        for _ in 0..TRIES {
            // Two equal copies cannot be torn.
            let earlier = std::mem::replace(&mut slot, self.kernel.slot(tid)?);
            if earlier.accounting == slot.accounting && slot.accounting.version % 2 == 0 {
                if (earlier.waiting, earlier.wait) != (slot.waiting, slot.wait) {
                    slot.waiting = Waiting::NO;
                }
                return Some(slot);
            }
        }
        None
    }

    /// Whether the scheduler probes are counting the thread's time.
    pub fn is_counted(&self, slot: &Slot) -> bool {
        slot.accounting.started >= self.control.accounting_since
    }

    /// The wait that the probes have seen a thread begin, and not end.
    pub fn wait_in_slot(&self, tid: Tid) -> Option<wire::Wait> {
        self.wait_in(&self.slot(tid)?, self.kernel.now())
    }

    /// Up to `len` bytes of the stack of a thread in this wait. `None` if it has left the wait.
    pub fn stack_of(&self, wait: &wire::Wait, len: usize) -> Option<Vec<u8>> {
        let bytes = self.proc.read_memory(wait.tid, wait.registers.stack_base(), len);
        (self.wait_in_slot(wait.tid)?.sequence == wait.sequence).then_some(bytes)
    }

    /// Its blocked time includes the sleep that the thread is in.
    pub fn wait_in(&self, slot: &Slot, now: Nanos) -> Option<wire::Wait> {
        let (mut wait, accounting) = (slot.wait, &slot.accounting);
        let is_asleep = self.is_counted(slot) && accounting.state.is_asleep();
        if is_asleep {
            let (all, earlier) = (accounting.until(now), accounting.times);
            wait.blocked.0 += all.of(accounting.state).since(earlier.of(accounting.state)).0.max(1);
        }
        wait.sleep.set(SleepFlags::FROM_SCHEDULER, slot.waiting == Waiting::ASLEEP);
        let will_end = slot.waiting == Waiting::IN_CALL && self.control.sees_exit_of(&wait);
        (slot.waiting != Waiting::NO && (is_asleep || will_end)).then_some(wait)
    }

    /// `None` unless the class is that of a file, socket or pipe.
    pub fn io_object(
        &self,
        class: Class,
        name: &str,
        socket: Option<SocketAddress>,
    ) -> Option<IoObject> {
        let instrument = InstrumentId::of_class(class)?;
        let Kind::Io(kind) = instrument.builtin()?.kind else { return None };
        Some(self.writer.io_object(kind, instrument, name, socket))
    }
}

/// What a component has in the kernel.
pub struct Declaration {
    /// By their names in the eBPF object.
    pub programs: &'static [(&'static str, Role)],
    /// The classes of the built-in instruments that it reports.
    pub instruments: ClassSet,
    /// The counter in which each of the probes' losses is shown.
    pub losses: &'static [(Loss, Counter)],
}

/// When a program is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A tracepoint that is on for as long as the agent runs.
    Lifecycle,
    /// On while anything is collected, and until the waits that have begun have ended.
    Scheduler,
    /// On while any instrument is enabled.
    WhileEnabled,
    /// The same, unless tracing is light.
    BeginsCalls,
    /// The same, and on until the calls that have begun have returned.
    EndsCalls,
    /// A uprobe or an iterator.
    OnDemand,
}

impl Role {
    /// Those that run for each wait or switch, in the order in which they are detached.
    pub const PER_EVENT: [Self; 4] =
        [Self::BeginsCalls, Self::EndsCalls, Self::WhileEnabled, Self::Scheduler];
}

/// What the task registry tells the other components.
#[derive(Clone, Copy, Debug)]
pub enum TaskChange {
    ProcessStarted {
        pid: Pid,
        parent: Pid,
        how: Discovery,
    },
    /// The process runs another program. Each of its threads has had its `ThreadEnding`.
    Exec {
        pid: Pid,
        by_main_thread: bool,
    },
    /// Records about the process may have been lost, so its mappings must be read again.
    Resync {
        pid: Pid,
    },
    /// The store still has it as live. Each of its threads has had its `ThreadEnding`.
    ProcessEnding {
        pid: Pid,
    },
    ProcessEnded {
        pid: Pid,
    },
    ThreadIdentified {
        pid: Pid,
        tid: Tid,
        ids: UserIds,
    },
    ThreadRenamed {
        pid: Pid,
        tid: Tid,
    },
    /// The thread may be in a wait that the probes did not see begin.
    ThreadFound {
        tid: Tid,
        listed: Option<ListedThread>,
    },
    /// The thread has exited, or its process runs another program. The store still has it as live.
    ThreadEnding {
        tid: Tid,
        /// It is the main thread of the new program.
        runs_on: bool,
    },
    /// The thread has exited, and its process runs on.
    ThreadLeft {
        pid: Pid,
        tid: Tid,
    },
    /// Some lifecycle records are missing, of any process.
    RecordsLost,
}

/// How the agent learned of a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discovery {
    /// The user chose it, and waits until its uprobes are on.
    Attached,
    /// Its fork was seen, so it has its parent's mappings.
    Forked,
    /// It was found running.
    Found,
    /// It has already gone, so `/proc` has nothing of it.
    Gone,
}

pub trait TaskListener {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange);
}

/// All that a source needs of a wait's stack.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct CallSite {
    pub origin: Origin,
    pub location: Handle,
}

/// The modules that the targets have mapped.
pub trait Code {
    fn modules(&self, pid: Pid) -> Vec<Arc<Module>>;

    /// The module that holds `address`, and the address as that module's file counts it.
    fn locate(&self, pid: Pid, address: Address) -> Option<(&Arc<Module>, u64)>;
}

/// What other components know of a source's wait.
pub trait Annotator {
    fn code(&self) -> &impl Code;

    /// Whether a runtime may say more of the process's waits than their instruments do.
    fn has_runtime(&self, pid: Pid) -> bool;

    fn call_site(&mut self, cx: &mut Context, wait: &Wait<'_>) -> CallSite;

    fn stack_trace(&mut self, cx: &mut Context, wait: &Wait<'_>) -> Option<Handle>;

    /// Where the waker of the thread `woken` was.
    fn waker_site(&self, woken: Tid, site: WakerSite) -> Handle;
    /// Where a long wait slept.
    fn kernel_function(&mut self, cx: &mut Context, wait: &Wait<'_>) -> KernelFunctionId;

    /// The call of one of the user's functions in which the wait nests.
    fn enclosing_call(&mut self, cx: &mut Context, wait: &Wait<'_>) -> Option<(Tier, EventId)>;

    /// The file, socket or pipe whose name came under this token.
    fn object(&mut self, token: wire::Token) -> Option<&mut IoObject>;
}
