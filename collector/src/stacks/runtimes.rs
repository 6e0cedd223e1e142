//! Finds the runtime of each target, and asks it about that target's threads.

use std::{collections::BTreeMap, sync::Arc};

use collector_common::{
    Address, InnerTid, Nanos, Pid, RuntimeFrame, RuntimeKind, RuntimeLayout, ThreadContext, Tid,
    UserIds,
};
use hashbrown::{HashMap, HashSet};

use crate::{
    arch::IS_DESCRIPTOR_BELOW_THREAD_POINTER,
    component::Context,
    event::{Sampled, StackSample},
    instrument::RuntimeWait,
    process::{AddressSpace, ModuleId, Procfs, Stack},
    runtimes::{self, Detected, Memory, Placement, Runtime, Sample, Thread},
};

/// A thread gets its name soon after its start, or has none. The pause between tries doubles.
const NAME_TRIES: u8 = 10;
const FIRST_PAUSE: Nanos = Nanos(5_000_000);

#[derive(Clone, Copy)]
struct Unnamed {
    pid: Pid,
    tries: u8,
    next_try: Nanos,
}

/// For how long an address in a JIT compiler's code is trusted to mean the same.
const CODE_LIFETIME: Nanos = Nanos(30_000_000_000);

#[derive(Default)]
pub struct Runtimes {
    detected: HashMap<ModuleId, Option<Detected>>,
    /// `None` if its runtime gets only the native view.
    processes: HashMap<Pid, Option<Box<dyn Runtime>>>,
    /// Those with Go code, which needs no [`Runtime`].
    go_processes: HashSet<Pid>,
    ids: HashMap<Tid, UserIds>,
    unnamed: HashMap<Tid, Unnamed>,
    next_expiry: Nanos,
    /// The process whose reads still hold, and the store's time when they were made.
    last_asked: Option<(Pid, Nanos)>,
}

/// Through its process, once the thread has ended.
fn reader(proc: &dyn Procfs, pid: Pid, tid: Tid) -> impl Fn(u64, usize) -> Vec<u8> {
    move |at, len| {
        let read = |tid| proc.read_memory(tid, Address(at), len);
        Some(read(pid.main_thread())).filter(|it| !it.is_empty()).unwrap_or_else(|| read(tid))
    }
}

impl Runtimes {
    #[inline]
    pub fn has(&self, pid: Pid) -> bool {
        !self.processes.is_empty() && matches!(self.processes.get(&pid), Some(Some(_)))
    }

    /// Call whenever a process may have mapped its runtime.
    pub fn detect(&mut self, cx: &mut Context, pid: Pid, space: &AddressSpace) -> Option<()> {
        const MOST_MODULES: usize = 256;
        (!self.processes.contains_key(&pid)).then_some(())?;
        if space.modules().any(|it| it.is_go()) && self.go_processes.insert(pid) {
            let layout = RuntimeLayout { kind: RuntimeKind::FRAME_POINTERS, ..Default::default() };
            cx.kernel.set_runtime(pid, Some(layout));
        }
        let (detected, bias) = space.biases().find_map(|(module, bias)| {
            let detect = runtimes::detector(module)?;
            if self.detected.len() >= MOST_MODULES {
                self.detected.clear();
            }
            Some((self.detected.entry(module.id).or_insert_with(|| detect(module)).clone()?, bias))
        })?;
        let has_musl = space.modules().any(|it| it.is_musl());
        let descriptor_offset = if IS_DESCRIPTOR_BELOW_THREAD_POINTER {
            // The loader has yet to map the library that tells.
            let has_libc = has_musl
                || space
                    .modules()
                    .any(|it| it.name.starts_with("libc.") || it.name.starts_with("libc-"));
            (has_libc || !space.modules().any(|it| it.is_dynamic_program())).then_some(())?;
            space.modules().find_map(|it| it.thread_descriptor_size())
        } else {
            Some(0)
        };
        let started = (detected.start)(Placement { pid, bias, has_musl, descriptor_offset })
            .and_then(|it| {
                let has_room =
                    !it.names_call_sites() || cx.kernel.set_runtime(pid, Some(it.layout()));
                if has_room { Ok(it) } else { Err("the probes have no room for more processes") }
            });
        let mut all = BTreeMap::clone(&cx.store.runtimes.load());
        *all.entry(detected.info(started.as_ref().err().copied())).or_default() += 1;
        cx.store.runtimes.store(Arc::new(all));
        self.processes.insert(pid, started.ok());
        self.rename_all(cx, pid);
        Some(())
    }

    pub fn end_process(&mut self, cx: &mut Context, pid: Pid) {
        let is_go = self.go_processes.remove(&pid);
        if self.processes.remove(&pid).flatten().is_some() || is_go {
            cx.kernel.set_runtime(pid, None);
        }
    }

    pub fn identify(&mut self, pid: Pid, tid: Tid, ids: UserIds) {
        self.ids.insert(tid, ids);
        self.rename(pid, tid);
    }

    /// A main thread gets its thread pointer only after it has been identified.
    pub fn take_context(&mut self, context: &ThreadContext) {
        self.ids.entry(context.tid).and_modify(|it| it.thread_pointer = context.thread_pointer);
    }

    pub fn end_thread(&mut self, tid: Tid) {
        self.ids.remove(&tid);
        self.unnamed.remove(&tid);
    }

    /// Call when the thread has got the kernel's name.
    pub fn rename(&mut self, pid: Pid, tid: Tid) {
        if self.has(pid) {
            self.unnamed.insert(tid, Unnamed { pid, tries: 0, next_try: Nanos(0) });
        }
    }

    pub fn rename_all(&mut self, cx: &Context, pid: Pid) {
        if self.has(pid) {
            cx.writer.tasks().threads_of(pid).into_iter().for_each(|tid| self.rename(pid, tid));
        }
    }

    pub fn expire_reads(&mut self) {
        self.last_asked = None;
    }

    fn ask<R>(
        &mut self,
        cx: &Context,
        (pid, tid): (Pid, Tid),
        ask: impl FnOnce(&mut dyn Runtime, Thread<'_>) -> Option<R>,
    ) -> Option<R> {
        let (runtime, read) =
            (self.processes.get_mut(&pid)?.as_deref_mut()?, reader(&*cx.proc, pid, tid));
        let asked = (pid, cx.store.now());
        if self.last_asked.replace(asked) != Some(asked) {
            runtime.expire_reads();
        }
        ask(
            runtime,
            Thread { memory: Memory(&read), ids: self.ids.get(&tid).copied().unwrap_or_default() },
        )
    }

    /// The frames at the time of the sample: those that came with it, or else the sleeper's now.
    pub fn frames(
        &mut self,
        cx: &Context,
        stack: &StackSample<'_>,
        captured: Option<&[RuntimeFrame]>,
    ) -> Option<Vec<RuntimeFrame>> {
        if !matches!(stack.sampled, Sampled::Live) {
            return captured.map(<[_]>::to_vec);
        }
        self.ask(cx, (stack.pid, stack.tid), |runtime, thread| {
            (thread.ids.thread_pointer != Address(0)).then(|| runtime.read_frames(thread))
        })
    }

    pub fn ask_about<R>(
        &mut self,
        cx: &Context,
        stack: &StackSample<'_>,
        frames: Option<&[RuntimeFrame]>,
        ask: impl FnOnce(&mut dyn Runtime, Thread<'_>, Sample<'_>) -> Option<R>,
    ) -> Option<R> {
        let sample = Sample {
            registers: stack.registers,
            stack: Stack::copied(&stack.registers, stack.bytes),
            frames,
            is_interrupted: stack.is_interrupted,
        };
        self.ask(cx, (stack.pid, stack.tid), |runtime, thread| ask(runtime, thread, sample))
    }

    pub fn name_thread(
        &mut self,
        cx: &mut Context,
        space: &mut AddressSpace,
        tid: Tid,
        stack: Option<&StackSample<'_>>,
    ) -> Option<()> {
        let Unnamed { pid, tries, next_try } = *self.unnamed.get(&tid)?;
        let now = Some(cx.kernel.now()).filter(|&it| it >= next_try)?;
        self.unnamed.remove(&tid);
        let name = match stack {
            Some(stack) => self.ask_about(cx, stack, None, |runtime, thread, sample| {
                runtime.thread_name(thread, space, Some(sample))
            }),
            None => {
                self.ask(cx, (pid, tid), |runtime, thread| runtime.thread_name(thread, space, None))
            }
        };
        match name.filter(|it| !it.is_empty()) {
            Some(name) => cx.writer.rename_thread(tid, &name),
            None if tries < NAME_TRIES => {
                let next_try = Nanos(now.0 + (FIRST_PAUSE.0 << tries));
                self.unnamed.insert(tid, Unnamed { pid, tries: tries + 1, next_try });
            }
            None => {}
        }
        Some(())
    }

    pub fn unnamed(&self) -> Vec<(Pid, Tid)> {
        self.unnamed.iter().map(|(&tid, it)| (it.pid, tid)).collect()
    }

    /// Who holds the lock that a thread is waiting for now.
    pub fn owner(
        &mut self,
        cx: &Context,
        waiter: (Pid, Tid),
        wait: &RuntimeWait,
        futex: Address,
    ) -> Option<InnerTid> {
        self.ask(cx, waiter, |runtime, thread| runtime.owner(thread, wait, futex))
    }

    pub fn statement(&mut self, cx: &Context, thread: (Pid, Tid)) -> Option<String> {
        self.ask(cx, thread, |runtime, thread| runtime.statement(thread))
    }

    pub fn expire_code(&mut self, cx: &Context, now: Nanos) {
        if now < self.next_expiry {
            return;
        }
        self.next_expiry = Nanos(now.0 + CODE_LIFETIME.0);
        let mut recycling =
            self.processes.values_mut().flatten().filter(|it| it.recycles_code()).peekable();
        if recycling.peek().is_some() {
            recycling.for_each(|it| it.forget_code());
            cx.kernel.clear_unwind_rules();
        }
    }
}
