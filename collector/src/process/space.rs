//! The modules of one process, and the walk from a wait to the code that asked for it.

mod callers;
mod frame;

use std::{ops::Range, sync::Arc};

use collector_common::{Address, Class, FrameRecord, Nanos, Op, Registers, Tid};
use hashbrown::HashMap;

use self::{
    callers::{End, Search},
    frame::{Frame, Role},
};
use super::{
    LockKind, Module, Parking,
    glibc::Purpose,
    unwind::{Stack, Step},
};
use crate::instrument::{LockIdentity, Meaning, SynchKind};

const MAX_FRAMES: usize = 64;
/// A JIT compiler could supply new addresses without end.
const MAX_CACHED: usize = 1 << 16;

#[derive(Clone)]
struct Loaded {
    module: Arc<Module>,
    /// Code and static data.
    range: Range<u64>,
    bias: u64,
}

/// What the stack says of a wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Origin {
    /// The outermost function of libc that is known to wait.
    pub purpose: Option<Purpose>,
    /// That function was called by libc itself.
    pub called_by_libc: bool,
    pub in_mutex_sleep: bool,
    pub cond_wrefs: Option<u64>,
    /// By the innermost function that tells.
    pub parking: Option<Parking>,
    /// By those frames, or by a runtime's.
    pub meaning: Meaning,
}

/// The calls on a stack.
#[derive(Default)]
pub struct Trace {
    /// Innermost first, each with whether it may be the user's own code.
    pub calls: Vec<(Address, bool)>,
    /// Its innermost frames are in code that has no file: the vDSO's or a JIT compiler's.
    pub starts_unmapped: bool,
    /// There are more than could be found.
    pub is_cut: bool,
}

/// The frames that a walk went through.
#[derive(Default)]
pub struct Walk {
    /// Each with the return address that it found.
    pub steps: Vec<(Step, Address)>,
    /// The calls that may be the call site, innermost first, each by an address within its
    /// instruction. All but the last are in library code that may have the user's inlined into it.
    pub callers: Vec<Address>,
    /// A longer copy of the stack might have led further.
    pub cut: bool,
    /// It found a caller, or that there is none.
    pub whole: bool,
}

#[derive(Default)]
pub struct AddressSpace {
    /// Sorted, and not overlapping.
    loaded: Vec<Loaded>,
    frames: HashMap<Address, Frame>,
    /// No module's file was written to after this.
    last_written: Nanos,
}

impl AddressSpace {
    pub fn fork(&self) -> Self {
        Self {
            loaded: self.loaded.clone(),
            frames: HashMap::new(),
            last_written: self.last_written,
        }
    }

    pub fn modules(&self) -> impl Iterator<Item = &Arc<Module>> {
        self.loaded.iter().map(|loaded| &loaded.module)
    }

    /// Each at the same address.
    pub fn has_same_modules(&self, other: &Self) -> bool {
        let place = |it: &Loaded| (Arc::as_ptr(&it.module), it.bias, it.range.clone());
        self.loaded.iter().map(place).eq(other.loaded.iter().map(place))
    }

    /// Code of `module` is mapped at `code`, from `offset` in its file.
    pub fn map(&mut self, module: Arc<Module>, code: Range<u64>, offset: u64) {
        let page_mask = crate::arch::page_size() as u64 - 1;
        let segments = module.elf.iter().flat_map(|elf| &elf.segments);
        let segment = segments.filter(|it| it.executable).find(|it| {
            (it.offset & !page_mask..it.offset.saturating_add(it.file_size)).contains(&offset)
        });
        let shift = segment.map_or(0, |it| it.address.wrapping_sub(it.offset));
        self.insert(module, code.start.wrapping_sub(offset).wrapping_sub(shift), code);
    }

    /// The kernel has loaded a program, whose code lies at `code`.
    pub fn map_program(&mut self, module: Arc<Module>, code: Range<u64>) {
        let segments = module.elf.iter().flat_map(|elf| &elf.segments);
        let first = segments.filter(|it| it.executable).map(|it| it.address).min();
        self.insert(module, code.start.wrapping_sub(first.unwrap_or(0)), code);
    }

    /// The kernel has loaded a program's interpreter, which starts at `entry`.
    pub fn map_interpreter(&mut self, module: Arc<Module>, entry: u64) {
        if let Some(own) = module.elf.as_ref().map(|elf| elf.entry) {
            self.insert(module, entry.wrapping_sub(own), entry..entry);
        }
    }

    fn insert(&mut self, module: Arc<Module>, bias: u64, code: Range<u64>) {
        let range = module.elf.iter().flat_map(|elf| &elf.segments).fold(code, |range, segment| {
            let start = segment.address.wrapping_add(bias);
            range.start.min(start)..range.end.max(start.saturating_add(segment.size))
        });
        // Whatever was there has been unmapped.
        self.loaded.retain(|old| old.range.end <= range.start || range.end <= old.range.start);
        let at = self.loaded.partition_point(|old| old.range.start < range.start);
        self.last_written = self.last_written.max(module.written_at);
        self.loaded.insert(at, Loaded { module, range, bias });
        self.frames.clear();
    }

    /// The process ran with these modules at `time`. A file is opened some time after it is mapped,
    /// so one that was written to since is another build, and nothing more is read from it.
    #[inline]
    pub fn drop_files_written_after(&mut self, time: Nanos) {
        if self.last_written > time {
            for loaded in self.loaded.iter_mut().filter(|it| it.module.written_at > time) {
                loaded.module = loaded.module.without_file();
            }
            self.last_written = time;
            self.frames.clear();
        }
    }

    /// The module that holds `address`, and the address as that module's file counts it.
    #[inline]
    pub fn locate(&self, address: Address) -> Option<(&Arc<Module>, u64)> {
        let after = self.loaded.partition_point(|loaded| loaded.range.start <= address.0);
        let loaded = self.loaded[..after].last().filter(|it| it.range.contains(&address.0))?;
        let own = address.0.wrapping_sub(loaded.bias);
        // The kernel fills the holes between the loader's segments, on arm64 often with the vDSO.
        let is_mapped =
            loaded.module.elf.as_ref().is_none_or(|elf| {
                elf.segments.iter().any(|it| own.wrapping_sub(it.address) < it.size)
            });
        is_mapped.then_some((&loaded.module, own))
    }

    /// `returned` is for a uprobe, whose registers are as if its function had returned. With `live`,
    /// the walk goes on past the copy, in that thread's memory.
    #[inline]
    pub fn walk(
        &mut self,
        mut registers: Registers,
        stack: &[u8],
        returned: bool,
        live: Option<Tid>,
        walk: &mut Walk,
    ) -> Origin {
        walk.steps.clear();
        walk.cut = false;
        let stack = Stack { live, ..Stack::copied(&registers, stack) };
        let mut origin =
            Origin { purpose: returned.then_some(Purpose::PROBED), ..Origin::default() };
        let (mut search, mut in_libc) = (Search::new(&mut walk.callers), true);
        let end = loop {
            // `ip` lies just past the instruction that we want.
            let ip = Address(registers.ip.0.wrapping_sub(1));
            let Some(frame) = self.frame(ip) else { break End::Unknown };
            if frame.role != Role::Caller {
                origin.parking = Parking::refine(origin.parking, frame.parking);
            }
            in_libc &= frame.role == Role::Libc;
            if in_libc {
                origin.pass(&frame);
            }
            if let Some(end) = search.visit(ip, &frame) {
                break end;
            }
            let Some(step) = frame.step.filter(|_| walk.steps.len() < MAX_FRAMES) else {
                break End::Unknown;
            };
            let step = step.after(walk.steps.last().map(|it| it.0));
            let Some(next) = step.take(registers, stack) else {
                walk.cut = true;
                break End::Unknown;
            };
            walk.steps.push((step, next.ip));
            registers = next;
        };
        // A queued lock may sleep on a semaphore or a condition of libc's.
        let tells = |it: &Parking| origin.purpose.is_none() || *it == Parking::QueuedLock;
        origin.meaning = origin.parking.filter(tells).map(Parking::meaning).unwrap_or_default();
        walk.whole = !matches!(end, End::Unknown);
        search.finish(end);
        origin
    }

    /// With `records`, it follows frame pointers that lead out of the copy.
    pub fn trace(
        &mut self,
        mut registers: Registers,
        stack: &[u8],
        records: &[FrameRecord],
    ) -> Trace {
        const DEEPEST: usize = 128;
        let stack = Stack::copied(&registers, stack);
        let mut trace = Trace { is_cut: true, ..Trace::default() };
        let mut previous = None;
        for _ in 0..DEEPEST {
            let ip = Address(registers.ip.0.wrapping_sub(1));
            let step = match self.frame(ip) {
                Some(frame) => {
                    trace.calls.push((ip, matches!(frame.role, Role::Caller | Role::Generic)));
                    frame.step
                }
                // The vDSO keeps a frame pointer, and so does most compiled code of a JIT's.
                None if trace.calls.is_empty() && !stack.bytes.is_empty() => {
                    trace.starts_unmapped = true;
                    Some(Step::FRAME_POINTER)
                }
                None => break,
            };
            let Some(step) = step else {
                trace.is_cut = !self.is_outermost(ip);
                break;
            };
            let next = step.after(previous).take(registers, stack);
            let Some(next) = next.or_else(|| step.take_recorded(registers, records)) else { break };
            (registers, previous) = (next, Some(step));
        }
        trace
    }

    /// How to leave the frame of the call at `ip`, and whether it may be the user's own code.
    /// `None` in code that has no file.
    pub fn step_at(&mut self, ip: Address) -> Option<(Option<Step>, bool)> {
        self.frame(ip).map(|it| (it.step, matches!(it.role, Role::Caller | Role::Generic)))
    }

    /// Whether a thread begins at `ip`.
    pub fn is_outermost(&mut self, ip: Address) -> bool {
        self.frame(ip).is_some_and(|it| it.is_outermost)
    }

    pub fn function_name(&self, ip: Address) -> Option<String> {
        self.locate(ip).and_then(|(module, at)| module.data_symbol(at))
    }

    /// [`Walk::callers`] of a stack whose calls are known, innermost first.
    pub fn callers(&mut self, calls: &[Address]) -> Vec<Address> {
        let mut callers = Vec::new();
        let mut search = Search::new(&mut callers);
        let mut frames = calls.iter().map_while(|&ip| Some((ip, self.frame(ip)?)));
        let end = frames.find_map(|(ip, frame)| search.visit(ip, &frame));
        search.finish(end.unwrap_or(End::Unknown));
        callers
    }

    /// Each module, with what is added to its addresses.
    pub fn biases(&self) -> impl Iterator<Item = (&Arc<Module>, u64)> {
        self.loaded.iter().map(|it| (&it.module, it.bias))
    }

    #[inline]
    fn frame(&mut self, ip: Address) -> Option<Frame> {
        if let Some(frame) = self.frames.get(&ip) {
            return Some(*frame);
        }
        let (module, address) = self.locate(ip)?;
        let libc: Vec<_> = self.modules().map(Arc::as_ref).filter(|it| it.is_libc()).collect();
        let frame = Frame::examine(module, address, &libc);
        if self.frames.len() >= MAX_CACHED {
            self.frames.clear();
        }
        self.frames.insert(ip, frame);
        Some(frame)
    }
}

impl Origin {
    /// Whether a thread that sleeps here has nothing to do. `None` leaves that to its instrument.
    pub fn is_idle(&self) -> Option<bool> {
        self.meaning.is_idle().or(self.is_condition_or_join().then_some(true))
    }

    /// For a sleep in a wait of this class.
    pub fn is_idle_in(&self, class: Class) -> bool {
        if class == Class::FUTEX {
            self.is_idle() == Some(true)
        } else {
            class.is_idle() && self.is_idle() != Some(false)
        }
    }

    /// Whether the futex lies within a lock that has an owner.
    pub fn is_in_lock(&self) -> bool {
        let kind = self.purpose.map(|it| it.kind);
        matches!(kind, Some(LockKind::Object(SynchKind::Mutex | SynchKind::Rwlock)))
            || self.meaning == Meaning::Lock(LockIdentity::Address)
    }

    fn is_condition_or_join(&self) -> bool {
        self.purpose.is_some_and(|Purpose { kind, op }| match kind {
            LockKind::Object(SynchKind::Cond) => op != Op::SIGNAL && !self.in_mutex_sleep,
            kind => kind == LockKind::Join,
        })
    }

    #[inline]
    fn pass(&mut self, frame: &Frame) {
        self.in_mutex_sleep |= frame.mutex_sleep;
        self.called_by_libc = self.purpose.is_some() && frame.purpose.is_none();
        let internal = self.purpose.is_some_and(|purpose| purpose.kind == LockKind::Internal);
        if frame.purpose.is_some() && !internal {
            (self.purpose, self.cond_wrefs) = (frame.purpose, frame.cond_wrefs);
        }
    }
}
