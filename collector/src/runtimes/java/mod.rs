//! HotSpot: monitors, `java.util.concurrent`'s locks and safepoints, Java's frames, and its threads' names.

mod blobs;
mod code_cache;
mod heap;
mod methods;
mod structs;
mod threads;
mod waits;

use std::sync::Arc;

use collector_common::{
    Address, DEEP_STACK, InnerTid, MAX_WALKED_FRAMES, RuntimeKind, RuntimeLayout,
};
use hashbrown::HashMap;

pub use self::heap::Flags;
use self::{
    code_cache::{CodeCache, Position},
    heap::Heap,
    structs::{Structs, Vm},
    threads::Threads,
    waits::Purpose,
};
use super::{
    Basis, Detected, Memory, NativeSite, Placement, Runtime, Sample, Thread, Trace,
    UNKNOWN_VERSION, View, leading_number, mixed_stack, text_after,
};
use crate::{
    frame::Frame,
    instrument::{Meaning, RuntimeWait, SynchKind},
    process::{AddressSpace, LockKind, Module},
};

/// The releases with long-term support. Those between them moved these structures about.
const VERSIONS: [u32; 3] = [17, 21, 25];

pub struct Java {
    version: u32,
    /// The addresses of `gHotSpotVMStructs` and `gHotSpotVMTypes`.
    tables: [u64; 2],
    /// `None` until the JVM has been relocated and initialised.
    structs: Option<Structs>,
    tries_left: u32,
    code: CodeCache,
    /// By address in libjvm, since its names are slow to demangle.
    purposes: HashMap<Address, Option<Purpose>>,
    heap: Heap,
    threads: Threads,
}

pub(super) fn detect(module: &Module) -> Option<Detected> {
    let names = [
        "gHotSpotVMStructs",
        "gHotSpotVMTypes",
        "UseCompressedOops",
        "UseCompressedClassPointers",
        "UseCompactObjectHeaders",
    ];
    let addresses = names.map(|name| module.symbol_address(name));
    addresses[0]?;
    let version = text_after(module, " JRE (")
        .map(|it| it.split(['+', '-', ')']).next().unwrap_or_default().to_owned());
    let major = version.as_deref().and_then(leading_number).filter(|it| VERSIONS.contains(it));
    let start = move |at: Placement| {
        let major = major.ok_or(UNKNOWN_VERSION)?;
        let [
            Some(fields),
            Some(types),
            Some(compressed_oops),
            Some(compressed_classes),
            compact_headers,
        ] = addresses.map(|it| it.map(|it| it.wrapping_add(at.bias)))
        else {
            return Err("its libjvm.so has no symbol table");
        };
        let flags = Flags { compressed_oops, compressed_classes, compact_headers };
        Ok(Box::new(Java::new(major, [fields, types], flags)) as Box<dyn Runtime>)
    };
    Some(Detected { name: "HotSpot", version, start: Arc::new(start) })
}

/// The frames of a wait, up to the first of the user's.
#[derive(Default)]
struct Walked {
    purpose: Option<Purpose>,
    is_in_jvm: bool,
    functions: Vec<(Arc<Frame>, bool)>,
    steps: Vec<(crate::process::Step, Address)>,
    /// The copy of the stack ran out.
    is_cut: bool,
}

impl Java {
    pub fn new(version: u32, tables: [u64; 2], flags: Flags) -> Self {
        /// Each reads thousands of names.
        const TRIES: u32 = 8;
        let (code, purposes, threads) = Default::default();
        Self {
            version,
            tables,
            structs: None,
            tries_left: TRIES,
            code,
            purposes,
            heap: Heap::new(flags),
            threads,
        }
    }

    /// With the parts that keep what has been read.
    fn open<'a>(
        &'a mut self,
        memory: Memory<'a>,
    ) -> Option<(Vm<'a>, &'a mut CodeCache, &'a mut Heap, &'a mut Threads)> {
        if self.structs.is_none() {
            self.tries_left = self.tries_left.checked_sub(1)?;
            let structs = Structs::read(memory, self.tables[0], self.tables[1]);
            self.structs = structs.filter(|it| it.get("CodeCache::_heaps").is_some());
        }
        let vm = Vm { memory, structs: self.structs.as_ref()?, version: self.version };
        Some((vm, &mut self.code, &mut self.heap, &mut self.threads))
    }

    /// `None` if it comes to a frame that cannot be read.
    fn walk(
        &mut self,
        memory: Memory<'_>,
        space: &mut AddressSpace,
        sample: Sample<'_>,
    ) -> Option<Walked> {
        let (mut walked, mut registers) = (Walked::default(), sample.registers);
        while walked.steps.len() < MAX_WALKED_FRAMES - 1 {
            let ip = Address(registers.ip.0.wrapping_sub(1));
            let (step, link) = if let Some((step, _)) = space.step_at(ip) {
                if space.locate(ip).is_some_and(|it| it.0.name.starts_with("libjvm")) {
                    walked.is_in_jvm = true;
                    let purpose = || Purpose::of(&space.function_name(ip)?);
                    walked.purpose =
                        walked.purpose.or(*self.purposes.entry(ip).or_insert_with(purpose));
                }
                (step, None)
            } else {
                let (vm, code, ..) = self.open(memory)?;
                let is_entering =
                    walked.purpose == Some(Purpose::Monitor) && walked.functions.is_empty();
                let frame = code.frame(
                    vm,
                    registers,
                    sample.stack,
                    if is_entering { Position::MonitorEntry } else { Position::Call },
                );
                let is_beyond = sample.stack.word(registers.bp.0.wrapping_add(8)).is_none();
                let Some((frame, link)) = frame else {
                    walked.is_cut = true;
                    return Some(walked).filter(|_| is_beyond);
                };
                walked.functions.extend(frame.functions);
                (frame.step, link)
            };
            let is_done = walked.functions.iter().any(|it| it.1 || waits::is_idle(&it.0.function));
            // An interpreted frame's method counts in the hash only with the step out of it.
            let Some(step) = step.filter(|_| !is_done || link.is_some()) else { break };
            let Some(next) = step.take(registers, sample.stack) else {
                walked.is_cut = true;
                // Its rule would stand for any method.
                return Some(walked);
            };
            walked.steps.push((step, link.unwrap_or(next.ip)));
            registers = next;
            if is_done {
                break;
            }
        }
        Some(walked)
    }
}

impl Runtime for Java {
    fn layout(&self) -> RuntimeLayout {
        RuntimeLayout { kind: RuntimeKind::STACK, ..RuntimeLayout::default() }
    }

    fn examine(
        &mut self,
        thread: Thread<'_>,
        space: &mut AddressSpace,
        sample: Sample<'_>,
        native: NativeSite,
    ) -> Option<View> {
        let Walked { purpose, is_in_jvm, functions, steps, is_cut } =
            self.walk(thread.memory, space, sample)?;
        if is_in_jvm {
            // It has been initialised, so its threads can be named.
            self.open(thread.memory);
        }
        let own = functions.iter().position(|it| it.1);
        let library = &functions[..own.unwrap_or(functions.len())];
        let names: Vec<_> = library.iter().map(|it| it.0.function.as_str()).collect();
        let parks = matches!(
            native.origin.purpose.map(|it| it.kind),
            Some(LockKind::Object(SynchKind::Cond | SynchKind::Sem))
        );
        // The collector's and the compilers' threads have no Java frames.
        let is_idle = is_in_jvm && parks && functions.is_empty() && !is_cut;
        let wait = waits::classify(purpose, &names)
            .or(is_idle.then_some(RuntimeWait::unnamed(Meaning::Idle)));
        let idle = || library.iter().position(|it| waits::is_idle(&it.0.function));
        let site =
            own.or_else(idle).or_else(|| library.iter().position(|it| it.0.source.is_some()));
        // The callers that were inlined with it are not a part of the site, which would differ between compilations.
        let frames = site.map(|at| Frame::clone(&functions[at].0)).into_iter().collect();
        let is_final = !is_cut || sample.stack.bytes.len() >= DEEP_STACK && functions.is_empty();
        Some(View {
            wait: wait.filter(|_| native.is_futex),
            frames,
            basis: if is_final { Basis::Steps(steps) } else { Basis::Uncertain },
        })
    }

    fn trace(
        &mut self,
        thread: Thread<'_>,
        space: &mut AddressSpace,
        sample: Sample<'_>,
    ) -> Option<Trace> {
        let mut is_first = true;
        let is_entering = !sample.is_interrupted
            && self
                .walk(thread.memory, space, sample)
                .is_some_and(|it| it.purpose == Some(Purpose::Monitor));
        let trace = mixed_stack::trace(space, sample, false, |registers, is_innermost| {
            let position = match (sample.is_interrupted, is_innermost) {
                (true, true) => Position::Interrupted,
                (true, false) if is_first => Position::SampledCall,
                _ if is_entering && is_first => Position::MonitorEntry,
                _ => Position::Call,
            };
            let (vm, code, ..) = self.open(thread.memory)?;
            let frame = code.frame(vm, registers, sample.stack, position)?.0;
            is_first = false;
            Some(frame)
        });
        Some(trace.with_only_managed_own())
    }

    fn owner(&mut self, thread: Thread<'_>, wait: &RuntimeWait, _: Address) -> Option<InnerTid> {
        let (vm, _, heap, threads) = self.open(thread.memory)?;
        match wait.instrument.as_ref()?.strip_prefix(RuntimeWait::PREFIX)? {
            waits::MONITOR => threads.monitor_owner(vm, thread.ids.inner),
            waits::LOCK => threads.lock_owner(vm, heap, thread.ids.inner),
            _ => None,
        }
    }

    fn thread_name(
        &mut self,
        thread: Thread<'_>,
        _: &mut AddressSpace,
        _: Option<Sample<'_>>,
    ) -> Option<String> {
        // Only a frame of its own shows that the JVM has been initialised.
        self.structs.as_ref()?;
        let (vm, _, heap, threads) = self.open(thread.memory)?;
        threads.name(vm, heap, thread.ids.inner)
    }

    fn recycles_code(&self) -> bool {
        true
    }

    fn expire_reads(&mut self) {
        self.code.expire_checks();
    }

    fn forget_code(&mut self) {
        const MOST_PURPOSES: usize = 4096;
        self.code.expire();
        if self.purposes.len() > MOST_PURPOSES {
            self.purposes = HashMap::new();
        }
        self.heap.forget_classes();
    }
}
