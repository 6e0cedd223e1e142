//! Names Python's frames, from the code objects that the probes found in them.

use std::sync::Arc;

use collector_common::RuntimeFrame;
use hashbrown::HashMap;

use super::{lines, objects::Objects};
use crate::{frame::Frame, runtimes::CodeLifetime};

const MOST_CACHED: usize = 1 << 14;

pub struct PythonFrame {
    pub frame: Arc<Frame>,
    /// In the standard library: the module's path below it, such as `asyncio/events.py`.
    pub library: Option<String>,
    /// Without the names of its classes.
    pub function: String,
    /// It is entering a `with` block.
    pub is_at_with: bool,
}

impl PythonFrame {
    /// A comprehension is a part of the function that holds it.
    pub fn is_own(&self) -> bool {
        self.library.is_none()
            && !["<genexpr>", "<listcomp>", "<dictcomp>", "<setcomp>"].contains(&&*self.function)
    }

    /// The standard library's functions stay loaded. A module's body is freed after its import, and
    /// with it the bodies of its classes, which run only below it.
    pub fn code_lifetime(&self) -> CodeLifetime {
        if self.library.is_some() && self.function != "<module>" {
            CodeLifetime::Permanent
        } else {
            CodeLifetime::Transient
        }
    }
}

/// `None` stands for a frame that the interpreter makes when C calls Python.
pub type Named = Option<Arc<PythonFrame>>;

pub struct Frames {
    code_type: u64,
    cache: HashMap<u64, Named>,
}

fn library_path(path: &str) -> Option<String> {
    if let Some(module) = path.strip_prefix("<frozen ") {
        return Some(module.trim_end_matches('>').replace('.', "/") + ".py");
    }
    let below = ["/lib/python3.", "/lib64/python3."].iter().find_map(|it| path.rsplit_once(it))?;
    let module = below.1.split_once('/')?.1;
    (!module.contains("-packages/")).then(|| module.to_owned())
}

impl Frames {
    pub fn new(code_type: u64) -> Self {
        Self { code_type, cache: HashMap::new() }
    }

    /// `None` if its code object is corrupt, or has been freed since.
    pub fn name(&mut self, objects: Objects<'_>, frame: RuntimeFrame) -> Option<Named> {
        if let Some(known) = self.cache.get(&frame.link().0) {
            return Some(known.clone());
        }
        let named = self.read(objects, frame)?.map(Arc::new);
        if self.cache.len() >= MOST_CACHED {
            self.cache.clear();
        }
        self.cache.insert(frame.link().0, named.clone());
        Some(named)
    }

    fn read(&self, objects: Objects<'_>, frame: RuntimeFrame) -> Option<Option<PythonFrame>> {
        let (Objects { memory, layout }, code) = (objects, frame.code.0);
        if objects.type_of(code)? != self.code_type {
            // From 3.13 such a frame has `None` for its code.
            const TYPE_NAME: u64 = 24;
            let name = memory.c_string(memory.pointer(objects.type_of(code)?, TYPE_NAME)?, 16)?;
            return (name == "NoneType").then_some(None);
        }
        let path = objects.string(memory.pointer(code, layout.file.into())?)?;
        let name = objects.string(memory.pointer(code, layout.name.into())?)?;
        if path == "<shim>" || path == "<interpreter trampoline>" {
            return Some(None);
        }
        let (bytecode, offset) = if layout.minor >= 11 {
            let start = code.wrapping_add(layout.bytecode);
            (start, frame.instruction.wrapping_sub(start) as i64)
        } else {
            let start = memory.pointer(code, layout.bytecode)?.wrapping_add(Objects::BYTES);
            (start, i64::from(frame.instruction as i32) * if layout.minor == 10 { 2 } else { 1 })
        };
        // A frame that has not begun is before its first instruction.
        let offset = u32::try_from(offset.max(0)).ok().filter(|_| offset >= -2)?;
        let table = objects.bytes(memory.pointer(code, layout.lines)?)?;
        let line =
            lines::line(layout.minor, &table, memory.get(code, layout.first_line.into())?, offset);
        let is_at_with = memory.get::<u8>(bytecode, offset.into())? == layout.with;
        // Last, so that all of the above is known to be of the code that the probes saw.
        (objects.code_identity(code)? == frame.identity).then_some(())?;
        let file = path.rsplit('/').next().unwrap_or(&path);
        let source = line.map(|line| format!("{file}:{line}"));
        Some(Some(PythonFrame {
            library: library_path(&path),
            function: name.rsplit('.').next().unwrap_or(&name).to_owned(),
            frame: Arc::new(Frame { function: name.replace(".<locals>", ""), source }),
            is_at_with,
        }))
    }
}
