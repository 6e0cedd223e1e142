//! Call sites. They are named when read, since that may load debug information.

mod cgo;

use std::sync::{Arc, OnceLock};

use super::{Module, lines::Call, wrappers};
use crate::frame::Frame;

/// A call instruction in a module.
pub struct CallLocation {
    module: Arc<Module>,
    /// Of its last byte.
    address: u64,
    /// The frames below it, innermost first, in library code that may have the user's inlined into it.
    callees: Box<[CallLocation]>,
    source: OnceLock<String>,
    own_frames: OnceLock<Box<[Frame]>>,
}

impl CallLocation {
    pub fn new(module: Arc<Module>, address: u64) -> Self {
        Self {
            module,
            address,
            callees: Box::default(),
            source: OnceLock::new(),
            own_frames: OnceLock::new(),
        }
    }

    pub fn with_callees(self, callees: Box<[Self]>) -> Self {
        Self { callees, ..self }
    }

    fn calls(&self) -> Vec<Call> {
        self.module.calls_at(self.address)
    }

    /// `function+0x1c`, else `module+0x1a2b`.
    fn offset(&self) -> String {
        let (symbols, returns_to) = (self.module.symbols(), self.address.wrapping_add(1));
        match symbols.at(self.address) {
            Some(it) => format!("{}+{:#x}", symbols.name(it), returns_to.wrapping_sub(it.address)),
            None => format!("{}+{returns_to:#x}", self.module.name),
        }
    }

    /// The innermost line here that is not a library's.
    fn own_line(&self) -> Option<String> {
        self.calls().into_iter().filter(|call| !call.in_library).find_map(|call| call.line)
    }

    /// The line in a function that only its file's path makes a library's.
    fn outer_line(&self) -> Option<String> {
        let call = self.calls().pop()?;
        let symbols = self.module.symbols();
        let function = symbols.at(self.address).map(|it| symbols.name(it)).or(call.function)?;
        call.line.filter(|_| !wrappers::is_standard(&function))
    }

    /// `file.c:123` if that is known. Library code that was inlined there is passed over.
    pub fn source(&self) -> &str {
        self.source.get_or_init(|| {
            let line = self.callees.iter().chain([self]).find_map(Self::own_line);
            line.or_else(|| self.callees.iter().chain([self]).find_map(Self::cgo_call))
                .or_else(|| self.outer_line())
                .unwrap_or_else(|| self.offset())
        })
    }

    /// The user's function that is called here, if it left by a tail call and so has no frame. An
    /// unlock at the end of a function mostly does.
    fn tail_caller(&self) -> Option<Vec<Frame>> {
        let (module, symbols) = (&self.module, self.module.symbols());
        (self.callees.is_empty() && !module.may_hold_libc()).then_some(())?;
        let start = module.function(self.address)?.callee(self.address)?;
        let name = symbols.name(symbols.at(start).filter(|it| it.address == start)?);
        if wrappers::is_passed_over(&name, module.is_go()) || wrappers::is_standard(&name) {
            return None;
        }
        let is_cold = |at| symbols.at(at).is_some_and(|it| symbols.name(it).contains(".cold"));
        let function = module.function(start)?;
        let exits: Vec<_> = function.exits().filter(|&(_, target)| !is_cold(target)).collect();
        match exits[..] {
            [] => None,
            [(only, _)] => Some(Self::new(Arc::clone(module), only).inlined_own_frames(true)),
            _ => Some(vec![Frame::named(name)]),
        }
    }

    /// Without lines it is the function itself, if that `is_own`.
    pub(super) fn inlined_own_frames(&self, is_own: bool) -> Vec<Frame> {
        let calls = self.calls();
        if calls.is_empty() && is_own {
            return vec![Frame::named(self.offset())];
        }
        calls.into_iter().filter(|it| !it.in_library).map(|it| self.frame(it)).collect()
    }

    /// Of a call site, innermost first.
    pub fn own_frames(&self) -> &[Frame] {
        self.own_frames.get_or_init(|| {
            let below = self.callees.iter().flat_map(|it| it.inlined_own_frames(false));
            let mut frames = self.tail_caller().unwrap_or_else(|| below.collect());
            frames.extend(self.inlined_own_frames(true));
            if frames.is_empty() {
                self.frames().pop().into_iter().collect()
            } else {
                frames.into()
            }
        })
    }

    fn frame(&self, call: Call) -> Frame {
        Frame { function: call.function.unwrap_or_else(|| self.offset()), source: call.line }
    }

    /// Each function that is inlined here, and then the one that holds them.
    pub(super) fn frames(&self) -> Vec<Frame> {
        let frames: Vec<_> = self.calls().into_iter().map(|it| self.frame(it)).collect();
        if frames.is_empty() { vec![Frame::named(self.offset())] } else { frames }
    }
}
