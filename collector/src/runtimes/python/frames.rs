//! Names Python's frames, from the code objects that the probes found in them.

use std::sync::Arc;

use collector_common::{Address, RuntimeFrame};
use hashbrown::HashMap;

use super::{lines, objects::Objects};
use crate::{frame::Frame, runtimes::CodeLifetime};

const MOST_CACHED: usize = 1 << 14;
const MOST_CODE_BYTES: usize = 1 << 19;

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

/// What the frames of one code object share.
struct Code {
    path: String,
    name: String,
    first_line: i32,
    line_table: Vec<u8>,
    /// Its address.
    bytecode: u64,
}

impl Code {
    /// The inner `None` is as in [`Named`].
    fn read(objects: Objects<'_>, code_type: u64, at: u64) -> Option<Option<Self>> {
        let Objects { memory, layout } = objects;
        if objects.type_of(at)? != code_type {
            // From 3.13 such a frame has `None` for its code.
            const TYPE_NAME: u64 = 24;
            let name = memory.c_string(memory.pointer(objects.type_of(at)?, TYPE_NAME)?, 16)?;
            return (name == "NoneType").then_some(None);
        }
        let path = objects.string(memory.pointer(at, layout.file.into())?)?;
        let name = objects.string(memory.pointer(at, layout.name.into())?)?;
        if path == "<shim>" || path == "<interpreter trampoline>" {
            return Some(None);
        }
        let bytecode = match layout.minor {
            11.. => at.wrapping_add(layout.bytecode),
            _ => memory.pointer(at, layout.bytecode)?.wrapping_add(Objects::BYTES),
        };
        let line_table = objects.bytes(memory.pointer(at, layout.lines)?)?;
        let first_line = memory.get(at, layout.first_line.into())?;
        Some(Some(Self { path, name, first_line, line_table, bytecode }))
    }
}

pub struct Frames {
    code_type: u64,
    cache: HashMap<u64, Named>,
    /// By address and identity. CPU samples find a function at ever new instructions.
    code: HashMap<(Address, u64), Arc<Code>>,
    code_bytes: usize,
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
        Self { code_type, cache: HashMap::new(), code: HashMap::new(), code_bytes: 0 }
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

    fn read(&mut self, objects: Objects<'_>, frame: RuntimeFrame) -> Option<Option<PythonFrame>> {
        let (Objects { memory, layout }, key) = (objects, (frame.code, frame.identity));
        let code = match self.code.get(&key) {
            Some(known) => Arc::clone(known),
            None => match Code::read(objects, self.code_type, frame.code.0)? {
                Some(code) => Arc::new(code),
                None => return Some(None),
            },
        };
        let offset = match layout.minor {
            11.. => frame.instruction.wrapping_sub(code.bytecode) as i64,
            minor => i64::from(frame.instruction as i32) * if minor == 10 { 2 } else { 1 },
        };
        // A frame that has not begun is before its first instruction.
        let offset = u32::try_from(offset.max(0)).ok().filter(|_| offset >= -2)?;
        let is_at_with = memory.get::<u8>(code.bytecode, offset.into())? == layout.with;
        // Last, so that all of the above is known to be of the code that the probes saw.
        (objects.code_identity(frame.code.0)? == frame.identity).then_some(())?;
        self.keep(key, &code);
        let file = code.path.rsplit('/').next().unwrap_or_default();
        let line = lines::line(layout.minor, &code.line_table, code.first_line, offset);
        let source = line.map(|line| format!("{file}:{line}"));
        Some(Some(PythonFrame {
            library: library_path(&code.path),
            function: code.name.rsplit('.').next().unwrap_or_default().to_owned(),
            frame: Arc::new(Frame { function: code.name.replace(".<locals>", ""), source }),
            is_at_with,
        }))
    }

    fn keep(&mut self, key: (Address, u64), code: &Arc<Code>) {
        if self.code_bytes >= MOST_CODE_BYTES {
            (self.code, self.code_bytes) = Default::default();
        }
        if self.code.insert(key, Arc::clone(code)).is_none() {
            self.code_bytes +=
                size_of::<Code>() + code.path.len() + code.name.len() + code.line_table.len();
        }
    }
}
