//! CPython: the GIL and `threading`'s locks, Python's frames, and its threads' names.

mod frames;
mod layout;
mod lines;
mod objects;

use std::sync::Arc;

use collector_common::{
    Address, FIRST_KEY, InnerTid, KEY_SIZE, KEYS_SEARCHED, RuntimeFrame, RuntimeKind,
    RuntimeLayout, SITE_FRAMES, TRACE_FRAMES,
};

use self::{
    frames::{Frames, PythonFrame},
    layout::Layout,
    objects::Objects,
};
use super::{
    Basis, CodeLifetime, Detected, Memory, NativeSite, Placement, Runtime, Sample, Thread, Trace,
    UNKNOWN_VERSION, View, leading_number, mixed_stack,
};
use crate::{
    arch::PTHREAD_TID,
    frame::Frame,
    instrument::{LockIdentity, Meaning, RuntimeWait, SynchKind},
    process::{AddressSpace, LockKind, Module, ModuleId, TracedCall},
};

/// The standard library's functions that sleep on a lock to wait for something else.
#[rustfmt::skip]
const NOT_CONTENTION: &[(&str, &[&str], Meaning)] = &[
    ("threading.py", &["wait", "join", "_wait_for_tstate_lock", "_shutdown"], Meaning::Event),
    ("concurrent/futures/thread.py", &["_worker"], Meaning::Idle),
    ("multiprocessing/pool.py", &["_handle_tasks"], Meaning::Idle),
];

pub struct Python {
    layout: Layout,
    /// That holds the interpreter.
    module: Option<ModuleId>,
    frames: Frames,
    /// See [`Placement::descriptor_offset`].
    descriptor_offset: u16,
}

pub(super) fn detect(module: &Module) -> Option<Detected> {
    let has = |name| module.symbol_address(name).is_some();
    // A program that only calls the shared library may have its own copy of the library's data.
    (has("PyEval_EvalCode")).then_some(())?;
    let code_type = module.symbol_address("PyCode_Type")?;
    let stated = module.symbol_address("Py_Version").and_then(|it| module.bytes_at(it, 4));
    let version = match stated.as_deref() {
        Some([_, patch, minor, major]) => Some(format!("{major}.{minor}.{patch}")),
        _ => module
            .name
            .split_once("python")
            .map(|it| it.1.split(".so").next().unwrap_or_default().to_owned()),
    };
    let minor =
        version.as_deref().and_then(|it| leading_number(it.strip_prefix("3.")?)?.try_into().ok());
    // Their objects begin with other fields.
    let is_special = has("_Py_MergeZeroLocalRefcount") || has("_Py_ForgetReference");
    let id = module.id;
    let start = move |at: Placement| {
        if is_special {
            return Err("it is a free-threaded or a reference-tracing build");
        } else if at.has_musl {
            return Err("it runs on musl, and its threads are found by glibc's layout");
        }
        let descriptor_offset = at
            .descriptor_offset
            .ok_or("its C library does not say how large a `struct pthread` is")?;
        let python = minor.and_then(|it| Python::new(it, code_type.wrapping_add(at.bias)));
        Ok(Box::new(Python {
            module: Some(id),
            descriptor_offset,
            ..python.ok_or(UNKNOWN_VERSION)?
        }) as Box<dyn Runtime>)
    };
    Some(Detected {
        name: "CPython",
        version: version.filter(|it| !it.is_empty()),
        start: Arc::new(start),
    })
}

impl Python {
    /// `code_type` is the address of `PyCode_Type`.
    pub fn new(minor: u8, code_type: u64) -> Option<Self> {
        Some(Self {
            layout: Layout::of(minor)?,
            module: None,
            frames: Frames::new(code_type),
            descriptor_offset: 0,
        })
    }

    fn pthread_of(&self, thread: Thread<'_>) -> u64 {
        thread.ids.thread_pointer.0.wrapping_sub(self.descriptor_offset.into())
    }

    /// The `PyThreadState` of a `pthread_t`.
    fn state_of(&self, memory: Memory<'_>, pthread: u64) -> Option<u64> {
        let mut states = (0..KEYS_SEARCHED)
            .filter_map(|key| memory.pointer(pthread, FIRST_KEY + key * KEY_SIZE));
        states.find(|&it| memory.pointer(it, self.layout.thread_id.into()) == Some(pthread))
    }

    /// The addresses of the thread's frames as they are now, innermost first.
    fn live_frames<'a>(&self, thread: Thread<'a>) -> impl Iterator<Item = u64> + use<'a> {
        const DEEPEST: usize = 2048;
        let (Layout { frame: (first, second), previous, .. }, memory) =
            (self.layout, thread.memory);
        let state = self.state_of(memory, self.pthread_of(thread));
        let follow = move |at: u64, offset: u16| memory.pointer(at, offset.into());
        let innermost = state.and_then(|it| [first].into_iter().chain(second).try_fold(it, follow));
        std::iter::successors(innermost, move |&at| follow(at, previous)).take(DEEPEST)
    }

    /// As the probes read it.
    fn frame_at(&self, thread: Thread<'_>, at: u64) -> RuntimeFrame {
        let word = |offset: u16| thread.memory.get::<u64>(at, offset.into()).unwrap_or(0);
        let (code, objects) =
            (word(self.layout.code), Objects { memory: thread.memory, layout: &self.layout });
        RuntimeFrame {
            code: Address(code),
            instruction: word(self.layout.instruction) & u64::MAX >> self.layout.spare_bits(),
            identity: objects.code_identity(code).unwrap_or(0),
        }
    }

    fn is_interpreter(&self, module: &Module) -> bool {
        self.module == Some(module.id)
    }

    /// A wait on one of `threading`'s locks, which may stand for any kind of wait.
    fn lock_wait(&self, objects: Objects<'_>, frame: &PythonFrame, code: Address) -> RuntimeWait {
        let is_listed = |(module, functions, _): &&(&str, &[&str], Meaning)| {
            frame.library.as_ref().is_some_and(|it| it.starts_with(module))
                && functions.contains(&&*frame.function)
        };
        let acquires = || {
            let names = objects.memory.pointer(code.0, self.layout.names).unwrap_or(0);
            objects.strings(names).any(|it| it == "acquire" || it == "__enter__")
        };
        // From 3.13 a thread may park on a semaphore of its own.
        let identity =
            if self.layout.minor >= 13 { LockIdentity::CallSite } else { LockIdentity::Address };
        match NOT_CONTENTION.iter().find(is_listed) {
            Some(&(.., meaning)) => RuntimeWait::unnamed(meaning),
            _ if frame.is_at_with || acquires() => {
                RuntimeWait::new("python/lock", "a Python lock", Meaning::Lock(identity))
            }
            // Such as `SimpleQueue.get`, or the lock of a buffered file.
            _ => RuntimeWait::unnamed(Meaning::Native),
        }
    }
}

impl Runtime for Python {
    fn layout(&self) -> RuntimeLayout {
        let Layout { thread_id, frame: (first, second), code, instruction, previous, .. } =
            self.layout;
        RuntimeLayout {
            kind: RuntimeKind::FRAME_LIST,
            thread: thread_id,
            first,
            has_second: second.is_some().into(),
            second: second.unwrap_or(0),
            frame: [code, instruction, previous],
            identity: self.layout.identity_fields(),
            has_frame_stack: (self.layout.minor >= 11).into(),
            spare_bits: self.layout.spare_bits(),
            descriptor_offset: self.descriptor_offset,
            ..RuntimeLayout::default()
        }
    }

    fn read_frames(&self, thread: Thread<'_>) -> Vec<RuntimeFrame> {
        self.live_frames(thread).take(TRACE_FRAMES).map(|at| self.frame_at(thread, at)).collect()
    }

    fn examine(
        &mut self,
        thread: Thread<'_>,
        space: &mut AddressSpace,
        sample: Sample<'_>,
        native: NativeSite,
    ) -> Option<View> {
        let Some(raw) = sample.frames else { return Some(View::native(Basis::Uncertain)) };
        let layout = self.layout;
        let (objects, mut named, mut lifetimes) =
            (Objects { memory: thread.memory, layout: &layout }, Vec::new(), Vec::new());
        while lifetimes.len() < SITE_FRAMES
            && !named.last().is_some_and(|(it, _): &(Arc<PythonFrame>, _)| it.is_own())
        {
            let Some(&frame) = raw.get(lifetimes.len()) else {
                lifetimes.push(CodeLifetime::Permanent);
                break;
            };
            let Some(name) = self.frames.name(objects, frame) else {
                // A module's own code is freed once it has been imported, which is no fault.
                return native.origin.purpose.is_none().then(|| View::native(Basis::Uncertain));
            };
            lifetimes.push(name.as_ref().map_or(CodeLifetime::Permanent, |it| it.code_lifetime()));
            named.extend(name.map(|it| (it, frame.code)));
        }
        let caller = native.call.and_then(|it| space.locate(it));
        let purpose =
            native.origin.purpose.filter(|_| caller.is_some_and(|it| self.is_interpreter(it.0)));
        let wait = match purpose.map(|it| it.kind) {
            // The interpreter has no other condition variables, and guards only those with mutexes.
            Some(LockKind::Object(SynchKind::Cond | SynchKind::Mutex)) => Some(RuntimeWait::gil()),
            Some(LockKind::Object(SynchKind::Sem)) => {
                named.first().map(|(frame, code)| self.lock_wait(objects, frame, *code))
            }
            _ => None,
        };
        let site = named.last().filter(|it| it.0.is_own()).or(named.first());
        let frames = site.map(|it| Frame::clone(&it.0.frame)).into_iter().collect();
        Some(View {
            wait: wait.filter(|_| native.is_futex),
            frames,
            basis: Basis::Frames(lifetimes),
        })
    }

    /// The native frames up to the interpreter's loop, and then Python's in place of the rest.
    fn trace(
        &mut self,
        thread: Thread<'_>,
        space: &mut AddressSpace,
        sample: Sample<'_>,
    ) -> Option<Trace> {
        let (raw, layout) = (sample.frames.filter(|it| !it.is_empty())?, self.layout);
        let mut trace = mixed_stack::trace(space, sample, false, |_, _| None);
        let is_loop = |(call, _): &(TracedCall, bool)| {
            matches!(call, TracedCall::Native(module, at) if self.is_interpreter(module)
                && module.data_symbol(*at).is_some_and(|it| it.starts_with("_PyEval_EvalFrame")))
        };
        trace.calls.truncate(trace.calls.iter().position(is_loop).unwrap_or(trace.calls.len()));
        trace.calls.retain(|(call, _)| !matches!(call, TracedCall::Native(module, _) if self.is_interpreter(module)));
        let (objects, native) =
            (Objects { memory: thread.memory, layout: &layout }, trace.calls.len());
        trace.is_cut = raw.len() == TRACE_FRAMES;
        for &frame in raw {
            let Some(named) = self.frames.name(objects, frame) else {
                trace.is_cut = true;
                break;
            };
            trace
                .calls
                .extend(named.map(|it| (TracedCall::Managed(Arc::clone(&it.frame)), it.is_own())));
        }
        let python = &mut trace.calls[native..];
        if !python.iter().any(|it| it.1) {
            python.iter_mut().for_each(|it| it.1 = true);
        }
        (!python.is_empty()).then(|| trace.with_only_managed_own())
    }

    fn owner(
        &mut self,
        thread: Thread<'_>,
        wait: &RuntimeWait,
        futex: Address,
    ) -> Option<InnerTid> {
        /// In the GIL.
        const LAST_HOLDER: u64 = 8;
        const IS_LOCKED: u64 = 16;
        const CONDITION: u64 = 32;
        // A `threading.Lock` does not record who took it.
        wait.is_gil().then_some(())?;
        let (memory, gil) = (thread.memory, futex.0.wrapping_sub(CONDITION));
        memory.get::<u32>(gil, IS_LOCKED).filter(|&it| it == 1)?;
        let holder =
            memory.pointer(memory.pointer(gil, LAST_HOLDER)?, self.layout.thread_id.into())?;
        self.state_of(memory, holder).filter(|_| holder != self.pthread_of(thread))?;
        memory.get(holder, PTHREAD_TID)
    }

    /// A thread of `threading`'s begins in a method of its `Thread`.
    fn thread_name(
        &mut self,
        thread: Thread<'_>,
        _: &mut AddressSpace,
        _: Option<Sample<'_>>,
    ) -> Option<String> {
        let (all, layout): (Vec<_>, _) = (self.live_frames(thread).collect(), self.layout);
        let objects = Objects { memory: thread.memory, layout: &layout };
        let is_start = |&at: &u64| {
            let frame = self.frame_at(thread, at);
            let named = self.frames.name(objects, frame).flatten();
            named.is_some_and(|it| {
                it.library.as_deref() == Some("threading.py") && it.function == "_bootstrap"
            })
        };
        let own =
            thread.memory.pointer(all.into_iter().rev().take(2).find(is_start)?, layout.locals)?;
        objects.string(objects.attribute(own, "_name")?)
    }
}
