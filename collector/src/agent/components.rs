//! The components, and which event goes to which. To add a source, add it here.

use std::sync::Arc;

use anyhow::Result;
use collector_common::{Class, GoroutineEvent, Pid, Tid, Token};

use crate::{
    component::{Annotator, CallSite, Code, Context, Declaration, TaskChange, TaskListener},
    control::{Attacher, ProbeControl},
    event::{CodeMapping, CpuSample, FunctionEvent, ObjectName, Wait, WaitEvent, WakerSite},
    instrument::Tier,
    object_names::ObjectNames,
    sources::{
        edges::{self, Edges, PendingId},
        functions::{self, Functions},
        goroutines::{self, Goroutines},
        locks::{self, Locks},
        requests,
        scheduler::{self, Remainder, Scheduler},
        syscalls::{self, Sleepers, Taken},
    },
    stacks::{self, Stacks},
    store::{AggregateId, EventId, Handle, IoObject, KernelFunctionId},
    tasks,
};

pub const DECLARATIONS: &[Declaration] = &[
    tasks::DECLARATION,
    stacks::DECLARATION,
    locks::DECLARATION,
    syscalls::DECLARATION,
    scheduler::DECLARATION,
    edges::DECLARATION,
    requests::DECLARATION,
    functions::DECLARATION,
    goroutines::DECLARATION,
];

pub struct Components {
    pub control: ProbeControl,
    pub locks: Locks,
    pub sleepers: Sleepers,
    pub scheduler: Scheduler,
    pub edges: Edges,
    pub goroutines: Goroutines,
    pub annotators: Annotators,
}

/// The components that add to the waits of the sources.
pub struct Annotators {
    pub stacks: Stacks,
    pub names: ObjectNames,
    pub functions: Functions,
}

impl Components {
    pub fn new(cx: &mut Context, uprobes: Attacher) -> Result<Self> {
        let annotators = Annotators {
            // Only a copy of the stack shows which of the user's calls an exception has left.
            stacks: Stacks::new(&cx.store, !uprobes.specs.is_empty()),
            names: ObjectNames::default(),
            functions: Functions::new(&mut cx.writer, Arc::clone(&uprobes.specs)),
        };
        let control = ProbeControl::new(cx, DECLARATIONS, uprobes)?;
        Ok(Self {
            control,
            locks: Locks::default(),
            sleepers: Sleepers::default(),
            scheduler: Scheduler::default(),
            edges: Edges::default(),
            goroutines: Goroutines::default(),
            annotators,
        })
    }

    /// Returns the aggregate and the edge that the wait joined, if another like it need only be
    /// added to those.
    pub fn take_wait(
        &mut self,
        cx: &mut Context,
        event: &WaitEvent<'_>,
    ) -> Option<(AggregateId, Option<PendingId>)> {
        let is_probed = event.is_probed_call();
        if is_probed {
            self.control.families.count_call(event.wait().class);
        }
        match event {
            WaitEvent::Lock(event) => {
                let locks::Taken { origin, observed, aggregate } =
                    self.locks.take(cx, &mut self.annotators, event);
                let is_corrected = self.scheduler.follow_wait(&event.wait, &origin);
                let hint = locks::hint(event, &origin);
                let edge = self.edges.take_futex_wait(
                    cx,
                    &self.annotators,
                    &event.wait,
                    observed?,
                    (hint, origin.meaning),
                );
                // A repeat always has its times.
                let is_timed = observed?.0.times.is_some();
                Some((aggregate.filter(|_| is_timed && !is_corrected)?, edge))
            }
            WaitEvent::Syscall(event) => {
                // These two can come between the futex calls of one acquisition.
                if !matches!(event.wait.class, Class::FAULT | Class::STOPPED) {
                    self.locks.moved_on(cx, event.wait.tid);
                }
                let Taken { observed, origin, object, aggregate } =
                    syscalls::take(cx, &mut self.annotators, event)?;
                self.scheduler.follow_wait(&event.wait, &origin);
                let edge = self.edges.take_call(
                    cx,
                    &self.annotators,
                    &event.wait,
                    &observed,
                    object.as_ref(),
                );
                // Each call on such a socket may be a request or a reply.
                let is_client = object.is_some_and(|it| it.label.is_client());
                Some((aggregate.filter(|_| !is_probed && !is_client)?, edge))
            }
        }
    }

    /// Call after the scheduler source has read any times.
    pub fn pass_on_remainders(&mut self, cx: &mut Context) {
        for Remainder { wait, waker, call, hint } in self.scheduler.remainders.drain(..) {
            self.edges.take_remainder(cx, &self.annotators, &wait, waker, (call, hint));
        }
    }

    pub fn take_name(&mut self, cx: &mut Context, event: ObjectName) {
        if self.annotators.names.take(cx, event) {
            // Otherwise its next waits would be added to those under the old name.
            cx.writer.clear_source_keys();
            self.edges.clear_compact_keys();
        }
    }

    pub fn take_cpu_sample(&mut self, cx: &mut Context, event: &CpuSample<'_>) {
        let Annotators { stacks, names, .. } = &mut self.annotators;
        let file = names.get(event.object).filter(|it| it.is_file());
        stacks.take_cpu_sample(cx, event, file.map(|it| Arc::clone(&it.label)));
        self.scheduler.look_for_quota(cx, event.stack.pid, event.stack.tid);
    }

    pub fn take_function(&mut self, cx: &mut Context, event: &FunctionEvent<'_>) {
        let Annotators { stacks, functions, .. } = &mut self.annotators;
        self.locks.moved_on(cx, event.span.tid);
        functions.take(cx, event, |cx| stacks.caller(cx, event.span.pid, event.span.returns_to));
    }

    pub fn take_goroutine(&mut self, cx: &mut Context, event: &GoroutineEvent) {
        self.goroutines.take(cx, event, |cx| self.annotators.stacks.goroutine_site(cx, event));
    }

    pub fn take_code(&mut self, cx: &mut Context, event: CodeMapping) {
        let pid = event.pid;
        if let Some(module) = self.annotators.stacks.take_code(cx, event) {
            self.control.uprobes.attach_soon(pid, &module);
        }
    }
}

impl TaskListener for Components {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange) {
        self.locks.on_task_change(cx, change);
        self.sleepers.on_task_change(cx, change);
        self.scheduler.on_task_change(cx, change);
        self.pass_on_remainders(cx);
        self.edges.on_task_change(cx, change);
        self.goroutines.on_task_change(cx, change);
        self.annotators.functions.on_task_change(cx, change);
        self.annotators.stacks.on_task_change(cx, change);
        self.control.on_task_change(self.annotators.code(), change);
    }
}

impl Annotator for Annotators {
    fn has_runtime(&self, pid: Pid) -> bool {
        self.stacks.runtimes.has(pid)
    }

    fn code(&self) -> &impl Code {
        &self.stacks.spaces
    }

    #[inline]
    fn call_site(&mut self, cx: &mut Context, wait: &Wait<'_>) -> CallSite {
        self.stacks.call_site(cx, &wait.stack)
    }

    fn stack_trace(&mut self, cx: &mut Context, wait: &Wait<'_>) -> Option<Handle> {
        self.stacks.stack_trace(cx, wait)
    }

    #[inline]
    fn waker_site(&self, woken: Tid, site: WakerSite) -> Handle {
        self.stacks.waker_site(woken, site).unwrap_or_default()
    }

    #[inline]
    fn kernel_function(&mut self, cx: &mut Context, wait: &Wait<'_>) -> KernelFunctionId {
        self.stacks.kernel_functions.of(cx, wait).unwrap_or_default()
    }

    #[inline]
    fn enclosing_call(&mut self, cx: &mut Context, wait: &Wait<'_>) -> Option<(Tier, EventId)> {
        self.functions.enclosing_call(cx, wait.tid, &wait.stack)
    }

    #[inline]
    fn object(&mut self, token: Token) -> Option<&mut IoObject> {
        self.names.get(token)
    }
}
