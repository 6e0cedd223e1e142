//! Names and unwinds the frames of generated code: the interpreter's, compiled methods and stubs.

use std::{collections::BTreeMap, sync::Arc};

use collector_common::{Address, Registers, RuntimeFrame, interpreter};
use hashbrown::{HashMap, HashSet};

use super::{
    blobs::{Blob, CompileId, Found},
    methods::Method,
    structs::Vm,
};
use crate::{
    arch,
    process::{Stack, Step},
    runtimes::mixed_stack::JitFrame,
};

const MOST_CACHED: usize = 1 << 14;
const MONITOR_ENTER: u8 = 0xc2;

#[derive(Clone)]
enum Code {
    Interpreter,
    Other(JitFrame, Option<CompileId>),
    /// The return address has been replaced, and the first is kept this far into the frame.
    Deoptimized(u32, CompileId),
}

impl Code {
    fn compile_id(&self) -> Option<CompileId> {
        match *self {
            Self::Interpreter => None,
            Self::Other(_, id) => id,
            Self::Deoptimized(_, id) => Some(id),
        }
    }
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

struct Cached {
    code: Code,
    /// Since the last expiry.
    is_used: bool,
}

#[derive(Default)]
pub struct CodeCache {
    code: HashMap<(Address, Position), Cached>,
    /// The compiled methods, by their starts. CPU samples keep coming to new places in the same few.
    blobs: BTreeMap<u64, Blob>,
    methods: HashMap<u64, Arc<Method>>,
    /// The compile ids that were found in place after the samples at hand were taken.
    checked: HashSet<CompileId>,
}

impl CodeCache {
    pub fn expire_checks(&mut self) {
        self.checked.clear();
    }

    /// Keeps only the compiled code that is in use, since its compile id is checked anyway.
    pub fn expire(&mut self) {
        self.code.retain(|_, it| std::mem::take(&mut it.is_used) && it.code.compile_id().is_some());
        let kept: HashSet<_> = self.code.values().filter_map(|it| it.code.compile_id()).collect();
        self.blobs.retain(|_, blob| blob.compiled.is_some_and(|it| kept.contains(&it.id)));
        self.code.shrink_to_fit();
        self.methods = HashMap::new();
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
        if self.code.len().max(self.blobs.len()).max(self.methods.len()) >= MOST_CACHED {
            *self = Self::default();
        }
        let key = (registers.ip, position);
        let known = self.code.get_mut(&key).map(|it| {
            it.is_used = true;
            it.code.clone()
        });
        let code =
            match known.filter(|it| it.compile_id().is_none_or(|it| self.is_in_place(vm, it))) {
                Some(code) => code,
                None => {
                    let code = self.read(vm, registers.ip.0, position)?;
                    self.code.insert(key, Cached { code: code.clone(), is_used: true });
                    code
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
        vm.memory.buffered(|memory| self.decode(Vm { memory, ..vm }, ip, position))
    }

    fn decode(&mut self, vm: Vm<'_>, ip: u64, position: Position) -> Option<Code> {
        let unnamed = |step, is_outermost| JitFrame { functions: Vec::new(), step, is_outermost };
        let blob = match self.known_blob(vm, ip.wrapping_sub(1)) {
            Some(blob) => blob,
            // Where the JVM calls into Java.
            None if vm.pointer(0, "StubRoutines::_call_stub_return_address")? == ip => {
                return Some(Code::Other(unnamed(None, true), None));
            }
            None => match Blob::find(vm, ip.wrapping_sub(1))? {
                Found::Interpreter => return Some(Code::Interpreter),
                Found::Blob(blob) => {
                    self.blobs.extend(blob.compiled.map(|_| (blob.start, blob)));
                    blob
                }
            },
        };
        let offset = i32::try_from(ip.checked_sub(blob.code)?).ok()?;
        let is_complete =
            position != Position::Interrupted || (0..offset).contains(&blob.frame_complete?.into());
        let pushed = arch::pushed_for_call(|| vm.memory.get(ip, 0));
        let step =
            blob.frame_words.filter(|_| is_complete).map(|it| Step::of_size(8 * it + pushed));
        let Some(compiled) = blob.compiled else {
            return Some(Code::Other(unnamed(step, false), None));
        };
        if compiled.deopt_handler == Some(ip) {
            let original = vm.get(blob.start, "nmethod::_orig_pc_offset")?;
            return Some(Code::Deoptimized(original, compiled.id));
        }
        let is_exact = matches!(position, Position::Call | Position::MonitorEntry);
        let scopes = compiled.scopes.and_then(|it| it.at(vm, offset, is_exact));
        let scopes = scopes.filter(|it| it.last().is_some_and(|it| it.0 == compiled.method));
        let mut functions = Vec::new();
        for (method, index) in scopes.unwrap_or_else(|| vec![(compiled.method, None)]) {
            functions.extend(self.method(vm, method)?.frame(index));
        }
        Some(Code::Other(JitFrame { functions, step, is_outermost: false }, Some(compiled.id)))
    }

    fn known_blob(&mut self, vm: Vm<'_>, address: u64) -> Option<Blob> {
        let (_, &blob) =
            self.blobs.range(..=address).next_back().filter(|it| address < it.1.end)?;
        if self.is_in_place(vm, blob.compiled?.id) {
            return Some(blob);
        }
        self.blobs.remove(&blob.start);
        None
    }

    fn is_in_place(&mut self, vm: Vm<'_>, id: CompileId) -> bool {
        self.checked.contains(&id) || id.is_in_place(vm) && self.checked.insert(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_compiled_code_that_is_in_use_outlasts_an_expiry() {
        let frame = JitFrame { functions: Vec::new(), step: None, is_outermost: false };
        let compiled = Code::Other(frame.clone(), Some(CompileId::default()));
        let entries = [
            (Code::Interpreter, true),
            (Code::Other(frame, None), true),
            (compiled.clone(), false),
            (compiled, true),
        ];
        let mut cache = CodeCache::default();
        for (at, (code, is_used)) in (0..).zip(entries) {
            cache.code.insert((Address(at), Position::Call), Cached { code, is_used });
        }
        cache.expire();
        assert_eq!(Vec::from_iter(cache.code.keys().map(|it| it.0)), [Address(3)]);
        cache.expire();
        assert!(cache.code.is_empty());
    }
}
