//! Turns the stack samples of waits into call sites and stack traces.
//!
//! Input: the mappings that the probes report at `exec`, `mmap` and page faults, and the samples of
//! each CPU's clock. Output: SOURCE, STACK, KERNEL_FUNCTION and `cpu_samples_by_stack`, and
//! the unwind rules that let the probes find a known call site without a copy of the stack.

mod call_sites;
mod contexts;
mod goroutines;
mod kernel_functions;
mod locations;
mod runtimes;
mod site;
mod spaces;

use std::sync::Arc;

use collector_common::{
    self as wire, Address, ClassSet, GoroutineEvent, Loss, Nanos, Pid, RuntimeFrame, ThreadContext,
    Tid, WHOLE_STACK,
};
use hashbrown::HashMap;

pub use self::spaces::Spaces;
use self::{
    call_sites::CallSites, contexts::Contexts, goroutines::GoroutineSites,
    kernel_functions::KernelFunctions, locations::Calls, runtimes::Runtimes, site::Annotation,
};
use crate::{
    component::{CallSite, Context, Declaration, Role, TaskChange, TaskListener},
    event::{
        CodeMapping, CpuSample, Sampled, SleepStack, StackSample, Wait, WakerSite, WakerStack,
    },
    process::Module,
    store::{Counter, Handle, Label, Sample, Store},
};

pub const DECLARATION: Declaration = Declaration {
    programs: &[("cpu_sample", Role::Scheduler)],
    instruments: ClassSet::EMPTY,
    losses: &[(Loss::STACK, Counter::StackCopies), (Loss::SAMPLE, Counter::Samples)],
};

pub struct Stacks {
    pub spaces: Spaces,
    pub kernel_functions: KernelFunctions,
    pub runtimes: Runtimes,
    contexts: Contexts,
    goroutine_sites: GoroutineSites,
    call_sites: CallSites,
    ahead: HashMap<Tid, Ahead>,
    /// By the woken thread: the call site of the last waker whose stack came.
    waker_sites: HashMap<Tid, Handle>,
}

/// What was read from a stack that came ahead of its wait.
struct Ahead {
    sequence: u32,
    site: CallSite,
    calls: Calls,
}

/// Whether the sleep with this number, whose stack went ahead, is known to have ended short.
fn was_short(slot: &wire::Slot, sequence: u32) -> bool {
    let age = slot.wait.sequence.wrapping_sub(sequence);
    age != 0 && age < slot.wait.sequence.wrapping_sub(slot.last_seen.long_sleep)
}

impl Stacks {
    /// With `keeps_copies`, every wait comes with its stack, and no unwind rules are cached.
    pub fn new(store: &Arc<Store>, keeps_copies: bool) -> Self {
        Self {
            spaces: Spaces::new(store),
            kernel_functions: KernelFunctions::default(),
            call_sites: CallSites::new(keeps_copies),
            runtimes: Runtimes::default(),
            contexts: Contexts::default(),
            goroutine_sites: GoroutineSites::default(),
            ahead: HashMap::new(),
            waker_sites: HashMap::new(),
        }
    }

    #[inline]
    pub fn call_site(&mut self, cx: &mut Context, stack: &StackSample<'_>) -> CallSite {
        let known = self.call_sites.cached(stack).or_else(|| Some(self.ahead_of(stack)?.site));
        known.or_else(|| self.unwind(cx, stack)).unwrap_or_default()
    }

    fn unwind(&mut self, cx: &mut Context, stack: &StackSample<'_>) -> Option<CallSite> {
        let (space, captured) = (self.spaces.get_mut(stack.pid)?, self.contexts.of(stack));
        if let Some(time) = stack.time.filter(|_| !matches!(stack.sampled, Sampled::Live)) {
            space.drop_files_written_after(time);
        }
        if self.runtimes.has(stack.pid) {
            let frames =
                self.runtimes.frames(cx, stack, captured.and_then(|it| it.frames.as_deref()));
            let site = self.call_sites.unwind_managed(
                cx,
                space,
                stack,
                &mut self.runtimes,
                frames.as_deref(),
            );
            self.runtimes.name_thread(cx, space, stack.tid, Some(stack));
            if site.is_some() {
                return site;
            }
        }
        Some(self.call_sites.unwind(cx, space, stack, captured))
    }

    /// Whether a live thread's frames could not be read, since this was last called. That is a loss only
    /// if the thread has not run meanwhile.
    pub fn take_live_failure(&mut self) -> bool {
        std::mem::take(&mut self.call_sites.has_failed_live)
    }

    pub fn take_context(&mut self, cx: &Context, context: &ThreadContext, frames: &[RuntimeFrame]) {
        if cx.writer.tasks().has_thread(context.tid) {
            self.contexts.take(context, frames);
            self.runtimes.take_context(context);
        }
    }

    /// Returns the module, unless the process is not a target.
    pub fn take_code(&mut self, cx: &mut Context, event: CodeMapping) -> Option<Arc<Module>> {
        let pid = event.pid;
        let module = self.spaces.take(cx, event)?;
        self.detect_runtime(cx, pid);
        Some(module)
    }

    fn detect_runtime(&mut self, cx: &mut Context, pid: Pid) {
        self.spaces.get_mut(pid).and_then(|space| self.runtimes.detect(cx, pid, space));
    }

    fn end_program(&mut self, cx: &mut Context, pid: Pid) {
        self.runtimes.end_process(cx, pid);
        self.goroutine_sites.end(pid);
    }

    pub fn housekeep(&mut self, cx: &mut Context, now: Nanos) {
        self.runtimes.expire_code(cx, now);
        for (pid, tid) in self.runtimes.unnamed() {
            self.spaces
                .get_mut(pid)
                .and_then(|space| self.runtimes.name_thread(cx, space, tid, None));
        }
    }

    /// Where a goroutine parked for a lock or a channel, or made another ready.
    pub fn goroutine_site(&mut self, cx: &mut Context, event: &GoroutineEvent) -> Option<Handle> {
        self.goroutine_sites.of(
            cx,
            self.spaces.get_mut(event.pid)?,
            &mut self.call_sites.locations,
            event,
        )
    }

    fn ahead_of(&self, stack: &StackSample<'_>) -> Option<&Ahead> {
        let Sampled::Ahead { sequence, .. } = stack.sampled else { return None };
        self.ahead.get(&stack.tid).filter(|it| it.sequence == sequence)
    }

    fn calls(&mut self, cx: &mut Context, stack: &StackSample<'_>) -> Option<Calls> {
        let space = self.spaces.get_mut(stack.pid)?;
        if self.runtimes.has(stack.pid) {
            let captured = self.contexts.of(stack).and_then(|it| it.frames.as_deref());
            let frames = self.runtimes.frames(cx, stack, captured);
            let trace =
                self.runtimes.ask_about(cx, stack, frames.as_deref(), |runtime, thread, sample| {
                    runtime.trace(thread, space, sample)
                });
            self.runtimes.name_thread(cx, space, stack.tid, Some(stack));
            if let Some(trace) = trace {
                return Some(trace.into());
            }
        }
        let records = self.contexts.of(stack).map_or(&[][..], |it| &it.frame_records);
        Some(Calls::of(space, stack.registers, stack.bytes, records))
    }

    /// It is unwound at once, so that a long sleep keeps no copy alive.
    pub fn take_sleep_stack(&mut self, cx: &mut Context, event: &SleepStack<'_>) {
        let StackSample { pid, tid, .. } = event.stack;
        // Most of these copies turn out not to be needed.
        if self.call_sites.cached(&event.stack).is_some()
            && cx.slot(tid).is_some_and(|it| was_short(&it, event.sequence))
        {
            if let Some(space) = self.spaces.get_mut(pid) {
                self.runtimes.name_thread(cx, space, tid, Some(&event.stack));
            }
            return;
        }
        let site = self.call_site(cx, &event.stack);
        if let Some(calls) = self.calls(cx, &event.stack) {
            self.ahead.insert(tid, Ahead { sequence: event.sequence, site, calls });
        }
    }

    pub fn take_waker_stack(&mut self, cx: &mut Context, event: &WakerStack<'_>) {
        let site = self.call_site(cx, &event.stack);
        if cx.writer.tasks().has_thread(event.woken) {
            self.waker_sites.insert(event.woken, site.location);
        }
    }

    pub fn waker_site(&self, woken: Tid, site: WakerSite) -> Option<Handle> {
        match site {
            WakerSite::Unknown => None,
            WakerSite::Cached(id) => self.call_sites.by_id(id).map(|it| it.location),
            WakerSite::Ahead => self.waker_sites.get(&woken).copied(),
        }
    }

    /// For a call in progress whose wait will come with no stack.
    pub fn read_ahead(&mut self, cx: &mut Context, wait: &wire::Wait) {
        if let Some(bytes) = cx.stack_of(wait, WHOLE_STACK) {
            self.take_sleep_stack(cx, &SleepStack::live(wait, &bytes));
            if self.take_live_failure() && cx.stack_of(wait, 0).is_some() {
                cx.lose(Counter::Runtimes);
            }
        }
    }

    pub fn take_cpu_sample(
        &mut self,
        cx: &mut Context,
        event: &CpuSample<'_>,
        file: Option<Arc<Label>>,
    ) {
        let calls = self.calls(cx, &event.stack).unwrap_or_else(Calls::unknown);
        let (mode, call, key) = (event.mode, event.call, calls.key());
        let sample = Sample { mode, call, file, key, trace: || calls.to_trace() };
        cx.writer.record_sample(event.stack.tid, sample);
    }

    /// The call site of the call that returns to `returns_to`.
    pub fn caller(&mut self, cx: &mut Context, pid: Pid, returns_to: Address) -> Option<Handle> {
        let call = Address(returns_to.0.wrapping_sub(1));
        self.call_sites
            .locations
            .site(&mut cx.writer, self.spaces.get_mut(pid)?, &[call], Annotation::default())
            .filter(|it| !it.is_none())
    }

    pub fn stack_trace(&mut self, cx: &mut Context, wait: &Wait<'_>) -> Option<Handle> {
        let stack = Some(&wait.stack).filter(|it| !it.lacks_frames())?;
        let calls = if self.ahead_of(stack).is_some() {
            self.ahead.remove(&stack.tid)?.calls
        } else {
            let site = self.call_sites.cached(stack).filter(|_| stack.bytes.is_empty());
            let of_site = site.and_then(|it| self.call_sites.locations.calls_of_site(it.location));
            of_site.or_else(|| self.calls(cx, stack))?
        };
        self.call_sites.locations.stack_trace(&mut cx.writer, &calls)
    }
}

impl TaskListener for Stacks {
    fn on_task_change(&mut self, cx: &mut Context, change: TaskChange) {
        match change {
            TaskChange::ProcessStarted { pid, parent, how } => {
                self.spaces.start(cx, pid, parent, how);
                self.detect_runtime(cx, pid);
            }
            TaskChange::ThreadIdentified { pid, tid, ids } => self.runtimes.identify(pid, tid, ids),
            TaskChange::ThreadFound { listed: Some(thread), .. } => {
                self.contexts.take_listed(&thread);
                self.runtimes.identify(thread.pid, thread.tid, thread.user_ids);
            }
            TaskChange::ThreadRenamed { pid, tid } => self.runtimes.rename(pid, tid),
            TaskChange::ThreadEnding { tid, .. } => {
                self.ahead.remove(&tid);
                self.waker_sites.remove(&tid);
                self.contexts.end(tid);
                self.runtimes.end_thread(tid);
            }
            TaskChange::Exec { pid, .. } => {
                self.spaces.clear(pid);
                self.end_program(cx, pid);
            }
            TaskChange::Resync { pid } => {
                self.spaces.reread(cx, pid);
                self.detect_runtime(cx, pid);
                self.runtimes.rename_all(cx, pid);
            }
            TaskChange::ProcessEnded { pid } => {
                self.spaces.remove(pid);
                self.end_program(cx, pid);
            }
            // A lost mapping may have replaced the code that a rule was made for.
            TaskChange::RecordsLost => cx.kernel.clear_unwind_rules(),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_ended_sleep_after_the_last_long_one_is_known_to_be_short() {
        for first in [0, 100, u32::MAX - 2] {
            let mut slot: wire::Slot = bytemuck::Zeroable::zeroed();
            (slot.last_seen.long_sleep, slot.wait.sequence) = (first + 1, first.wrapping_add(4));
            let known = [0, 1, 2, 3, 4, 5].map(|it| was_short(&slot, first.wrapping_add(it)));
            assert_eq!(known, [false, false, true, true, false, false]);
        }
    }
}
