//! Names and unwinds the frames of generated code: the interpreter's, compiled methods and stubs.

use std::sync::Arc;

use collector_common::{Address, Registers, RuntimeFrame, interpreter};
use hashbrown::{HashMap, HashSet};

use super::{methods::Method, structs::Vm};
use crate::{
    arch,
    process::{Stack, Step},
    runtimes::mixed_stack::JitFrame,
};

const MOST_CACHED: usize = 1 << 14;
const MONITOR_ENTER: u8 = 0xc2;
const DEEPEST_INLINING: usize = 64;

#[derive(Clone)]
enum Code {
    Interpreter,
    /// With where its method's compile id lies, and what that is.
    Other(JitFrame, Option<(u64, u32)>),
    /// The return address has been replaced, and the first is kept this far into the frame.
    Deoptimized(u32, (u64, u32)),
}

/// How a thread came to be in a frame.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Position {
    /// At a call, in a wait. If the compiler has no record of that call, only the method is named.
    Call,
    /// The same, in the frame that is taking a monitor.
    MonitorEntry,
    /// At a call, in a CPU sample. The next point of which the compiler has a record stands in.
    SampledCall,
    /// Anywhere, and likewise.
    Interrupted,
}

#[derive(Default)]
pub struct CodeCache {
    code: HashMap<(Address, Position), Code>,
    methods: HashMap<u64, Arc<Method>>,
    /// The compile ids that were found in place after the samples at hand were taken.
    checked: HashSet<(u64, u32)>,
}

impl CodeCache {
    pub fn expire_checks(&mut self) {
        self.checked.clear();
    }

    /// With what the frame adds to its chain's hash in place of its return address, if it is
    /// interpreted. `None` if it is not in the code cache, or cannot be read.
    pub fn frame(
        &mut self,
        vm: Vm<'_>,
        registers: Registers,
        stack: Stack<'_>,
        position: Position,
    ) -> Option<(JitFrame, Option<Address>)> {
        if self.code.len().max(self.methods.len()) >= MOST_CACHED {
            *self = Self::default();
        }
        let key = (registers.ip, position);
        let is_current = |code: &&Code| match code {
            Code::Other(_, Some((at, id))) | Code::Deoptimized(_, (at, id)) => {
                self.checked.contains(&(*at, *id))
                    || vm.memory.get(*at, 0) == Some(*id) && self.checked.insert((*at, *id))
            }
            _ => true,
        };
        let code = match self.code.get(&key).filter(is_current) {
            Some(code) => code.clone(),
            None => {
                let code = self.read(vm, registers.ip.0, position)?;
                self.code.entry(key).insert(code).get().clone()
            }
        };
        match code {
            Code::Other(frame, _) => Some((frame, None)),
            Code::Interpreter => self.interpreted(vm, registers.bp.0, stack, position),
            Code::Deoptimized(offset, own) => {
                let ip = stack.word(registers.sp.0.wrapping_add(offset.into()))?;
                let Code::Other(mut frame, id) = self.read(vm, ip.0, position)? else {
                    return None;
                };
                // All of a method's calls now have one return address, so a line could be another's.
                for (function, _) in &mut frame.functions {
                    Arc::make_mut(function).source = None;
                }
                (id == Some(own)).then_some((frame, None))
            }
        }
    }

    fn method(&mut self, vm: Vm<'_>, at: u64) -> Option<Arc<Method>> {
        if let Some(known) = self.methods.get(&at) {
            return Some(Arc::clone(known));
        }
        let method = Arc::new(Method::read(vm, at)?);
        self.methods.insert(at, Arc::clone(&method));
        Some(method)
    }

    fn interpreted(
        &mut self,
        vm: Vm<'_>,
        frame: u64,
        stack: Stack<'_>,
        position: Position,
    ) -> Option<(JitFrame, Option<Address>)> {
        let below = |offset: u64| stack.word(frame.wrapping_sub(offset));
        let (code, instruction) = (below(interpreter::METHOD)?, below(interpreter::BYTECODE)?.0);
        let method = self.method(vm, code.0)?;
        let (start, len) = method.bytecode;
        let index = instruction.checked_sub(start).filter(|&it| it <= len.into());
        // A running frame has its place in a register.
        let index = index.filter(|_| position != Position::Interrupted).map(|it| it as i32);
        // The interpreter steps past `monitorenter` before it takes the monitor.
        let is_past = position == Position::MonitorEntry
            && vm.memory.get(instruction.wrapping_sub(1), 0) == Some(MONITOR_ENTER);
        let index = index.map(|it| it - i32::from(is_past));
        let link =
            RuntimeFrame { code, instruction, identity: stack.word(frame.wrapping_add(8))?.0 };
        let functions = method.frame(index).into_iter().collect();
        Some((
            JitFrame { functions, step: Some(Step::INTERPRETED), is_outermost: false },
            Some(link.link()),
        ))
    }

    fn read(&mut self, vm: Vm<'_>, ip: u64, position: Position) -> Option<Code> {
        const LARGEST_FRAME: u32 = 1 << 14;
        let unnamed = |step, is_outermost| JitFrame { functions: Vec::new(), step, is_outermost };
        // Where the JVM calls into Java.
        if vm.pointer(0, "StubRoutines::_call_stub_return_address")? == ip {
            return Some(Code::Other(unnamed(None, true), None));
        }
        let blob = find_blob(vm, ip.wrapping_sub(1))?;
        let name = vm.memory.c_string(vm.pointer(blob, "CodeBlob::_name")?, 32)?;
        if name == "Interpreter" {
            return Some(Code::Interpreter);
        }
        let begin = vm.pointer(blob, "CodeBlob::_code_begin");
        let begin = begin.or_else(|| vm.moved(blob, blob, "CodeBlob::_code_offset"))?;
        let offset = i32::try_from(ip.checked_sub(begin)?).ok()?;
        let words = vm
            .get::<u32>(blob, "CodeBlob::_frame_size")
            .filter(|it| (2..LARGEST_FRAME).contains(it));
        let is_complete = position != Position::Interrupted
            || (0..offset)
                .contains(&vm.get::<i16>(blob, "CodeBlob::_frame_complete_offset")?.into());
        let pushed = arch::pushed_for_call(|| vm.memory.get(ip, 0));
        let step = words.filter(|_| is_complete).map(|it| Step::of_size(8 * it + pushed));
        if !name.ends_with("nmethod") {
            return Some(Code::Other(unnamed(step, false), None));
        }
        let at = blob.wrapping_add(vm.structs.get("nmethod::_compile_id")?);
        let id = vm.memory.get(at, 0)?;
        let handler = vm.pointer(blob, "CompiledMethod::_deopt_handler_begin");
        if handler.or_else(|| vm.moved(blob, blob, "nmethod::_deopt_handler_offset")) == Some(ip) {
            return Some(Code::Deoptimized(vm.get(blob, "nmethod::_orig_pc_offset")?, (at, id)));
        }
        let own = vm.pointer(blob, "nmethod::_method|CompiledMethod::_method")?;
        let scopes = Scopes::of(vm, blob).and_then(|it| it.at(vm, offset, position));
        let scopes = scopes.filter(|it| it.last().is_some_and(|it| it.0 == own));
        let mut functions = Vec::new();
        for (method, index) in scopes.unwrap_or_else(|| vec![(own, None)]) {
            functions.extend(self.method(vm, method)?.frame(index));
        }
        Some(Code::Other(JitFrame { functions, step, is_outermost: false }, Some((at, id))))
    }
}

/// Each heap has a byte for each segment, which says how far back to go towards its block's start.
fn find_blob(vm: Vm<'_>, address: u64) -> Option<u64> {
    const MOST_HEAPS: u32 = 8;
    const MOST_HOPS: usize = 1024;
    const FREE: u8 = u8::MAX;
    let heaps = vm.pointer(0, "CodeCache::_heaps")?;
    let list = vm.pointer(heaps, "GrowableArray<int>::_data")?;
    let bounds = |heap: u64, space| {
        let space = heap.wrapping_add(vm.structs.get(space)?);
        Some(vm.pointer(space, "VirtualSpace::_low")?..vm.pointer(space, "VirtualSpace::_high")?)
    };
    let count = vm.get::<u32>(heaps, "GrowableArrayBase::_len")?.min(MOST_HEAPS);
    let (heap, low) = (0..u64::from(count)).find_map(|at| {
        let heap = vm.memory.pointer(list, 8 * at)?;
        Some((heap, bounds(heap, "CodeHeap::_memory").filter(|it| it.contains(&address))?.start))
    })?;
    let shift = vm.get::<u32>(heap, "CodeHeap::_log2_segment_size").filter(|&it| it < 16)?;
    let (map, mut segment) = (bounds(heap, "CodeHeap::_segmap")?.start, (address - low) >> shift);
    for _ in 0..MOST_HOPS {
        match vm.memory.get::<u8>(map, segment).filter(|&it| it != FREE)? {
            0 => {
                let block = low + (segment << shift);
                vm.get::<u8>(block, "HeapBlock::Header::_used").filter(|&it| it == 1)?;
                return Some(block.wrapping_add(vm.structs.get("HeapBlock")?));
            }
            back => segment = segment.checked_sub(back.into())?,
        }
    }
    None
}

/// A compiled method's record of which methods were inlined where.
struct Scopes {
    points: std::ops::Range<u64>,
    data: u64,
    metadata: u64,
}

impl Scopes {
    fn of(vm: Vm<'_>, blob: u64) -> Option<Self> {
        let (start, end) = ("nmethod::_scopes_pcs_offset", "nmethod::_dependencies_offset");
        if let Some(data) = vm.pointer(blob, "CompiledMethod::_scopes_data_begin") {
            let points = vm.moved(blob, blob, start)?..vm.moved(blob, blob, end)?;
            return Some(Self {
                points,
                data,
                metadata: vm.moved(blob, blob, "nmethod::_metadata_offset")?,
            });
        }
        // Later versions keep these outside the code cache.
        let fixed = vm.pointer(blob, "nmethod::_immutable_data")?;
        let data = vm.moved(fixed, blob, "nmethod::_scopes_data_offset")?;
        let metadata = vm.moved(
            vm.pointer(blob, "CodeBlob::_mutable_data")?,
            blob,
            "CodeBlob::_relocation_size",
        )?;
        Some(Self { points: vm.moved(fixed, blob, start)?..data, data, metadata })
    }

    /// Each method at that offset in the code, innermost first, with the index of its bytecode.
    fn at(&self, vm: Vm<'_>, offset: i32, position: Position) -> Option<Vec<(u64, Option<i32>)>> {
        let table = vm
            .memory
            .bytes(self.points.start, self.points.end.checked_sub(self.points.start)? as usize)?;
        // A `PcDesc` begins with its offset in the code, and that of its scope.
        let mut points = table.chunks_exact(16).map(bytemuck::pod_read_unaligned::<[i32; 4]>);
        let [own, mut scope, ..] = points.find(|it| it[0] >= offset && it[1] > 0)?;
        (own == offset || !matches!(position, Position::Call | Position::MonitorEntry))
            .then_some(())?;
        let mut methods = Vec::new();
        while scope > 0 {
            (methods.len() < DEEPEST_INLINING).then_some(())?;
            let bytes = vm.memory.up_to(self.data.wrapping_add(scope as u64), 15);
            let mut stream = vm.stream(&bytes);
            let [caller, method, index] =
                [stream.unsigned()?, stream.unsigned()?, stream.unsigned()?];
            let method = vm.memory.pointer(self.metadata, 8 * u64::from(method.checked_sub(1)?))?;
            methods.push((method, Some((index as i32).wrapping_sub(1))));
            scope = caller as i32;
        }
        Some(methods)
    }
}
