//! Language runtimes and servers: their own names for waits, frames and threads, and the owners of
//! their locks. Each is read from the target's memory, which may be hostile and may be changing. So
//! every walk is bounded, and what does not check out has no name.

pub mod go;
pub mod java;
mod memory;
mod mixed_stack;
pub mod node;
pub mod postgres;
pub mod python;

use std::sync::Arc;

use collector_common::{Address, InnerTid, Registers, RuntimeFrame, RuntimeLayout, UserIds};

pub use self::memory::Memory;
use crate::{
    frame::Frame,
    instrument::RuntimeWait,
    process::{AddressSpace, Module, Origin, Stack, Step, TracedCall},
    store::RuntimeInfo,
};

/// A thread, as a way into its process.
#[derive(Clone, Copy)]
pub struct Thread<'a> {
    pub memory: Memory<'a>,
    pub ids: UserIds,
}

/// A thread's stack at one moment.
#[derive(Clone, Copy)]
pub struct Sample<'a> {
    pub registers: Registers,
    pub stack: Stack<'a>,
    /// What the probes read by the [`RuntimeLayout`] at that moment. `None` if they had none yet.
    pub frames: Option<&'a [RuntimeFrame]>,
    /// The thread was running, and not in a call.
    pub is_interrupted: bool,
}

/// The native walk of a wait's stack.
#[derive(Clone, Copy)]
pub struct NativeSite {
    pub origin: Origin,
    pub is_futex: bool,
    pub call: Option<Address>,
}

/// Whether other code can come to lie at the address of a frame's code.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CodeLifetime {
    Permanent,
    /// The probes must check [`RuntimeFrame::identity`], which takes another read.
    Transient,
}

/// What a [`View`] rests on, so that the probes can know it again.
pub enum Basis {
    /// The native call site, and the runtime's frames, innermost first. One more than there are
    /// stands for their end.
    Frames(Vec<CodeLifetime>),
    /// These steps up the stack, each with what it adds to the chain's hash.
    Steps(Vec<(Step, Address)>),
    /// The next such wait may show more.
    Uncertain,
}

/// What a runtime makes of a call site. With no frames, it keeps its native name.
pub struct View {
    pub wait: Option<RuntimeWait>,
    /// Innermost first.
    pub frames: Vec<Frame>,
    pub basis: Basis,
}

impl View {
    pub const fn native(basis: Basis) -> Self {
        Self { wait: None, frames: Vec::new(), basis }
    }
}

pub struct Trace {
    /// Innermost first, each with whether it may be the user's own code.
    pub calls: Vec<(TracedCall, bool)>,
    pub starts_unmapped: bool,
    pub is_cut: bool,
}

/// One process's runtime.
pub trait Runtime: Send {
    /// What the probes are to read with each new stack.
    fn layout(&self) -> RuntimeLayout;

    /// What the probes would read now, of a thread that is asleep.
    fn read_frames(&self, _: Thread<'_>) -> Vec<RuntimeFrame> {
        Vec::new()
    }

    /// Whether [`Runtime::examine`] ever says anything.
    fn names_call_sites(&self) -> bool {
        true
    }

    /// `None` if a structure is corrupt or unknown.
    fn examine(
        &mut self,
        _: Thread<'_>,
        _: &mut AddressSpace,
        _: Sample<'_>,
        _: NativeSite,
    ) -> Option<View> {
        None
    }

    /// `None` leaves the trace to the native unwinder.
    fn trace(&mut self, _: Thread<'_>, _: &mut AddressSpace, _: Sample<'_>) -> Option<Trace> {
        None
    }

    /// Who holds the lock that a thread is waiting for now. `futex` is the native object.
    fn owner(&mut self, _: Thread<'_>, _: &RuntimeWait, _futex: Address) -> Option<InnerTid> {
        None
    }

    /// `None` if it has no name of the runtime's, or not yet.
    fn thread_name(
        &mut self,
        _: Thread<'_>,
        _: &mut AddressSpace,
        _: Option<Sample<'_>>,
    ) -> Option<String>;

    /// The statement that a server's process is running.
    fn statement(&self, _: Thread<'_>) -> Option<String> {
        None
    }

    /// Whether it reuses the addresses of its code, so that what is known of them must expire.
    fn recycles_code(&self) -> bool {
        false
    }

    fn forget_code(&mut self) {}

    /// Call before samples that may be later than the last reads of its memory.
    fn expire_reads(&mut self) {}
}

/// Where a process has mapped the module that holds its runtime.
#[derive(Clone, Copy)]
pub struct Placement {
    pub pid: collector_common::Pid,
    pub bias: u64,
    pub has_musl: bool,
    /// How far below the thread pointer glibc's `struct pthread` begins, if that is known.
    pub descriptor_offset: Option<u16>,
}

/// Makes a process's runtime, or says why it gets only the native view.
pub type Start = dyn Fn(Placement) -> Result<Box<dyn Runtime>, &'static str> + Send + Sync;

/// A runtime in a module's file.
#[derive(Clone)]
pub struct Detected {
    pub name: &'static str,
    pub version: Option<String>,
    pub start: Arc<Start>,
}

impl Detected {
    pub fn info(&self, refusal: Option<&'static str>) -> RuntimeInfo {
        RuntimeInfo { name: self.name, version: self.version.clone(), refusal }
    }
}

const UNKNOWN_VERSION: &str = "this version's structures are not known";

type Detect = fn(&Module) -> Option<Detected>;

/// How the names of their files begin. No other module is looked into.
const RUNTIMES: &[(&[&str], Detect)] = &[
    (&["python", "libpython"], python::detect),
    (&["libjvm.so"], java::detect),
    (&["postgres", "postmaster"], postgres::detect),
    (&["node"], node::detect),
];

pub fn detector(module: &Module) -> Option<Detect> {
    let matches = |names: &[&str]| names.iter().any(|it| module.name.starts_with(it));
    RUNTIMES.iter().find(|(names, _)| matches(names)).map(|it| it.1)
}

/// The text after the first `prefix` in a module's constants, up to a space or its end.
fn text_after(module: &Module, prefix: &str) -> Option<String> {
    const LONGEST: usize = 24;
    let constants = module.section(".rodata")?;
    let rest = &constants[memchr::memmem::find(&constants, prefix.as_bytes())? + prefix.len()..];
    let word = rest.iter().take(LONGEST).take_while(|it| it.is_ascii_graphic());
    Some(word.map(|&it| char::from(it)).collect())
}

/// `15.2` gives 15.
fn leading_number(text: &str) -> Option<u32> {
    text.split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()
}
