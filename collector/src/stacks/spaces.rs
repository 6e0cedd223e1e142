//! The address space of each target, and the files that are mapped in it.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use collector_common::{Address, Pid};
use hashbrown::HashMap;

use crate::{
    component::{Code, Context, Discovery},
    event::{CodeKind, CodeMapping},
    process::{AddressSpace, FileLocation, MemoryBudget, Module, Modules, proc},
    store::{Counter, Store, variables::Variable},
    text,
};

struct Process {
    space: AddressSpace,
    /// Zero if it is not known.
    parent: Pid,
}

pub struct Spaces {
    processes: HashMap<Pid, Process>,
    modules: Modules,
    /// Kept open for a command that is yet to map them.
    expected: Vec<Arc<Module>>,
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

impl Spaces {
    pub(super) fn new(store: &Arc<Store>) -> Self {
        let gauge = Arc::clone(store.counter(Counter::Symbols));
        let limit = store.variables.get(Variable::MaxSymbolMemory) as u64;
        let budget = MemoryBudget::new(Arc::clone(&gauge.memory), limit, move || gauge.lose());
        Self { processes: HashMap::new(), modules: Modules::new(budget), expected: Vec::new() }
    }

    #[inline]
    pub(super) fn get_mut(&mut self, pid: Pid) -> Option<&mut AddressSpace> {
        self.processes.get_mut(&pid).map(|it| &mut it.space)
    }

    pub(super) fn start(&mut self, cx: &Context, pid: Pid, parent: Pid, how: Discovery) {
        let space = match how {
            Discovery::Attached | Discovery::Found => self.read(cx, pid),
            Discovery::Forked => self.get_mut(parent).map(|it| it.fork()).unwrap_or_default(),
            Discovery::Gone => AddressSpace::default(),
        };
        self.processes.insert(pid, Process { space, parent });
    }

    pub(super) fn clear(&mut self, pid: Pid) {
        self.get_mut(pid).map(std::mem::take);
    }

    pub(super) fn remove(&mut self, pid: Pid) {
        self.processes.remove(&pid);
    }

    pub(super) fn reread(&mut self, cx: &Context, pid: Pid) {
        let new = self.read(cx, pid);
        // With no modules it has ended since, and the ring may still hold its waits.
        if let Some(space) = self.get_mut(pid)
            && new.modules().next().is_some()
            && !space.has_same_modules(&new)
        {
            *space = new;
            // Other code may have replaced the code that a rule was made for.
            cx.kernel.clear_unwind_rules();
        }
    }

    /// Reads the symbols and unwind tables of a running process. They stay while the result does.
    pub fn preload(&mut self, cx: &Context, pid: Pid) -> AddressSpace {
        let space = self.read(cx, pid);
        space.modules().for_each(|module| module.preload());
        space
    }

    /// Opens the modules that the agent's child is sure or likely to load when it runs `program`.
    pub fn expect(&mut self, pid: Pid, program: &Path, libraries: &[&Path]) -> &[Arc<Module>] {
        let mut open = |path: &Path| {
            let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            self.open_by_name(&path, &["/".into()])
        };
        let program = open(program);
        program.preload();
        let interpreter = program.interpreter().map(|path| open(as_path(path)));
        let libraries: Vec<_> = libraries.iter().copied().map(open).collect();
        // The child still maps our glibc, which is most likely a script's or a glibc program's too.
        let uses_glibc = program.file().is_none()
            || interpreter.as_ref().is_some_and(|it| it.name.starts_with("ld-"));
        self.expected = if uses_glibc { self.modules(pid) } else { Vec::new() };
        self.expected.extend([program].into_iter().chain(interpreter).chain(libraries));
        &self.expected
    }

    /// Returns the module, unless the process is not a target.
    pub(super) fn take(&mut self, cx: &mut Context, event: CodeMapping) -> Option<Arc<Module>> {
        let CodeMapping { pid, kind, range, device, inode, path } = event;
        let mapping = proc::Mapping { range, device, inode, path, ..proc::Mapping::default() };
        let roots = self.roots_of(pid);
        let module = self.open(pid, &mapping, &roots);
        match kind {
            CodeKind::Library { offset } => {
                self.get_mut(pid)?.map(Arc::clone(&module), mapping.range, offset)
            }
            CodeKind::Program { entry } => {
                let interpreter =
                    module.interpreter().map(|path| self.open_interpreter(path, &mapping, &roots));
                let space = self.get_mut(pid)?;
                cx.writer.set_program(pid, &text::from_bytes(&mapping.path));
                space.map_program(Arc::clone(&module), mapping.range);
                if let Some(interpreter) = interpreter {
                    space.map_interpreter(interpreter, entry.0);
                }
            }
        }
        Some(module)
    }

    fn read(&mut self, cx: &Context, pid: Pid) -> AddressSpace {
        let (mut space, roots) = (AddressSpace::default(), self.roots_of(pid));
        for mapping in cx.proc.file_mappings(pid).into_iter().filter(|it| it.executable) {
            space.map(self.open(pid, &mapping, &roots), mapping.range, mapping.offset);
        }
        space
    }

    /// The root directories to look under. A process that has gone most likely had the root of its
    /// parent or grandparent, or else ours.
    fn roots_of(&self, pid: Pid) -> Vec<PathBuf> {
        const GENERATIONS: usize = 3;
        let ancestors =
            std::iter::successors(Some(pid), |pid| Some(self.processes.get(pid)?.parent));
        ancestors.take(GENERATIONS).map(proc::root).chain(["/".into()]).collect()
    }

    fn open(&mut self, pid: Pid, mapping: &proc::Mapping, roots: &[PathBuf]) -> Arc<Module> {
        let by_path = FileLocation::under_each(roots, as_path(&mapping.path));
        let locations = mapping.links(pid).into_iter().chain(by_path);
        let locations = locations.filter(|it| it.may_be_on(mapping.device));
        self.modules.open(&text::from_bytes(&mapping.path), Some(mapping.inode), locations, roots)
    }

    fn open_by_name(&mut self, path: &Path, roots: &[PathBuf]) -> Arc<Module> {
        let name = text::from_bytes(path.as_os_str().as_bytes());
        self.modules.open(&name, None, FileLocation::under_each(roots, path), roots)
    }

    /// Only under a root that has the program itself: another root's loader would give wrong frames.
    fn open_interpreter(
        &mut self,
        path: &[u8],
        program: &proc::Mapping,
        roots: &[PathBuf],
    ) -> Arc<Module> {
        let at = FileLocation::under_each(roots, as_path(&program.path))
            .position(|it| it.may_be_on(program.device) && it.open(Some(program.inode)).is_some())
            .unwrap_or(0);
        self.open_by_name(as_path(path), &roots[at..=at])
    }
}

impl Code for Spaces {
    fn modules(&self, pid: Pid) -> Vec<Arc<Module>> {
        self.processes.get(&pid).into_iter().flat_map(|it| it.space.modules()).cloned().collect()
    }

    #[inline]
    fn locate(&self, pid: Pid, address: Address) -> Option<(&Arc<Module>, u64)> {
        self.processes.get(&pid)?.space.locate(address)
    }
}
