//! A program or library file. Each part of it is read when it is first needed.

use std::{
    collections::HashMap,
    fs::{File, Metadata},
    ops::Range,
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, Weak},
    time::{Duration, SystemTime},
};

use collector_common::Nanos;

use super::{
    FileLocation, MemoryBudget,
    debug_file::Surroundings,
    elf::Elf,
    glibc::Glibc,
    go_table::GoTable,
    library_points::LibraryFunction,
    lines::{self, Call, Lines, UnitVisitor},
    symbols::Symbols,
    unwind::UnwindTable,
    wrappers::{self, Interposers},
};
use crate::{arch::Function, clock};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ModuleId(u64);

impl ModuleId {
    pub(super) fn number(self) -> u64 {
        self.0
    }

    /// The id of a module's stand-in: see [`Module::without_file`].
    fn without_file(self) -> Self {
        Self(self.0 | 1 << 63)
    }
}

pub struct Module {
    pub id: ModuleId,
    /// The file's name, without its directory.
    pub name: String,
    /// `None` if the file is gone or is not what it seems. That costs only names.
    pub(super) elf: Option<Elf>,
    /// When the file was last written to, by the probes' clock. Zero if that is not known.
    pub(super) written_at: Nanos,
    surroundings: Surroundings,
    debug_file: OnceLock<Option<Elf>>,
    symbols: OnceLock<Symbols>,
    unwind: OnceLock<UnwindTable>,
    glibc: OnceLock<Option<Glibc>>,
    lines: OnceLock<Option<Lines>>,
    go_table: OnceLock<Option<GoTable>>,
    interposers: OnceLock<Interposers>,
    pub(super) library_points: OnceLock<Vec<LibraryFunction>>,
    budget: Arc<MemoryBudget>,
}

impl Module {
    fn new(
        id: ModuleId,
        elf: Option<Elf>,
        written_at: Nanos,
        surroundings: Surroundings,
        budget: &Arc<MemoryBudget>,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            name: surroundings.file_name.clone(),
            elf,
            written_at,
            surroundings,
            debug_file: OnceLock::new(),
            symbols: OnceLock::new(),
            unwind: OnceLock::new(),
            glibc: OnceLock::new(),
            lines: OnceLock::new(),
            go_table: OnceLock::new(),
            interposers: OnceLock::new(),
            library_points: OnceLock::new(),
            budget: Arc::clone(budget),
        })
    }

    /// A stand-in with only the name, for a process that ran another build of it. Counts the loss.
    pub(super) fn without_file(&self) -> Arc<Self> {
        self.budget.lose();
        let surroundings = self.surroundings.clone();
        Self::new(self.id.without_file(), None, Nanos(0), surroundings, &self.budget)
    }

    fn load<'a, T: Default>(
        &self,
        part: &'a OnceLock<T>,
        read: impl FnOnce(&Elf) -> T,
        bytes: impl FnOnce(&T) -> usize,
    ) -> &'a T {
        part.get_or_init(|| {
            let part = self.elf.as_ref().map(read).unwrap_or_default();
            self.budget.keep(bytes(&part));
            part
        })
    }

    pub(super) fn symbols(&self) -> &Symbols {
        // libc's locks are always told by its exported names, so that every machine tells them alike.
        let read = |own: &Elf| {
            let stripped = own.section(".symtab").is_none() && !self.is_libc();
            let debug = stripped.then(|| self.debug_file(own)).flatten();
            match debug.filter(|it| it.section(".symtab").is_some()) {
                Some(debug) => Symbols::read(debug),
                None if stripped && let Some(table) = self.go_table() => {
                    Symbols::read(own).with_functions(table.functions())
                }
                None if stripped => Symbols::read(own).with_mini_debug_info(own),
                None => Symbols::read(own),
            }
        };
        self.load(&self.symbols, read, Symbols::bytes)
    }

    pub(super) fn unwind(&self) -> &UnwindTable {
        self.load(&self.unwind, UnwindTable::read, UnwindTable::bytes)
    }

    fn go_table(&self) -> Option<&GoTable> {
        self.is_go().then_some(())?;
        self.load(&self.go_table, GoTable::read, |it| it.as_ref().map_or(0, GoTable::bytes))
            .as_ref()
    }

    /// The functions at `address`, innermost first. Slow, like [`Self::lines`].
    pub(super) fn calls_at(&self, address: u64) -> Vec<Call> {
        let by_go = || self.go_table().map(|table| table.calls_at(address));
        self.lines().map(|lines| lines.at(address)).or_else(by_go).unwrap_or_default()
    }

    pub fn is_musl(&self) -> bool {
        self.name.starts_with("ld-musl") || self.name.starts_with("libc.musl")
    }

    /// The size of glibc's `struct pthread`, which it exports for debuggers.
    pub fn thread_descriptor_size(&self) -> Option<u16> {
        let at = self.is_libc().then(|| self.symbol_address("_thread_db_sizeof_pthread"))??;
        u32::from_ne_bytes(*self.bytes_at(at, 4)?.first_chunk()?).try_into().ok()
    }

    pub fn is_dynamic_program(&self) -> bool {
        self.elf.as_ref().is_some_and(|it| it.interpreter.is_some())
    }

    /// The address of a function or an object.
    pub fn symbol_address(&self, name: &str) -> Option<u64> {
        self.symbols().named(name).next().map(|it| it.address)
    }

    pub fn section(&self, name: &str) -> Option<Vec<u8>> {
        let bytes = self.elf.as_ref()?.read_section(name);
        self.budget.release();
        bytes
    }

    /// Bytes as they are in its file.
    pub fn bytes_at(&self, address: u64, len: u64) -> Option<Vec<u8>> {
        self.elf.as_ref()?.read_at(address, len)
    }

    /// Where a uprobe can go at the entry of a Go function, with that function's code.
    pub fn go_entry_point(&self, name: &str) -> Option<(u64, Range<u64>)> {
        // Older releases pass arguments on the stack, and have tables that are not read.
        GoTable::is_in(self.elf.as_ref()?).then_some(())?;
        let function = self.function(self.symbol_address(name)?)?;
        Some((function.go_entry_point()?, function.range()))
    }

    /// The file that has its DWARF.
    pub(super) fn dwarf_file(&self) -> Option<&Elf> {
        let has_dwarf = |elf: &&Elf| elf.section(".debug_info").is_some();
        let own = self.elf.as_ref()?;
        Some(own).filter(has_dwarf).or_else(|| self.debug_file(own).filter(has_dwarf))
    }

    /// Reads none of them.
    pub(super) fn has_lines(&self) -> bool {
        self.dwarf_file().is_some()
    }

    /// Slow, so never called by the thread that drains the ring.
    pub(super) fn lines(&self) -> Option<&Lines> {
        let read = || Lines::read(self.dwarf_file()?, &self.surroundings);
        self.lines.get_or_init(read).as_ref()
    }

    /// Reads all of its DWARF, and keeps none.
    pub(super) fn visit_units(&self, visit: &mut UnitVisitor<'_>) {
        if let Some(elf) = self.dwarf_file() {
            lines::visit_units(elf, &self.surroundings, visit);
        }
    }

    /// `libc` is the C library of a process that maps it.
    pub(super) fn interposers(&self, libc: &[&Self]) -> &Interposers {
        self.load(&self.interposers, |_| Interposers::find(self, libc), Interposers::bytes)
    }

    fn debug_file(&self, own: &Elf) -> Option<&Elf> {
        self.debug_file.get_or_init(|| self.surroundings.debug_file(own)).as_ref()
    }

    /// Reads what the drain thread will need, ahead of the first wait.
    pub fn preload(&self) {
        let _ = (self.symbols(), self.unwind(), self.glibc(), self.is_libc() || self.has_lines());
    }

    /// Its pthread functions, if it is glibc or has glibc linked in.
    pub(super) fn glibc(&self) -> Option<&Glibc> {
        self.glibc.get_or_init(|| self.may_hold_libc().then(|| Glibc::read(self))?).as_ref()
    }

    pub(super) fn is_libc(&self) -> bool {
        wrappers::is_libc_module(&self.name)
    }

    pub(super) fn may_hold_libc(&self) -> bool {
        self.is_libc()
            || self.elf.as_ref().is_some_and(|it| it.interpreter.is_none() && it.entry != 0)
    }

    pub fn is_go(&self) -> bool {
        self.elf.as_ref().is_some_and(Elf::is_go)
    }

    /// The start and length of the function that holds `address`.
    pub(super) fn function_bounds(&self, address: u64) -> Option<(u64, u64)> {
        // musl has no unwind tables.
        let by_symbol = || self.symbols().at(address).map(|it| (it.address, it.size.into()));
        self.unwind().function(address).or_else(by_symbol)
    }

    /// The code of the function that holds `address`.
    pub(super) fn function(&self, address: u64) -> Option<Function> {
        const LONGEST: u64 = 1 << 20;
        let (start, len) = self.function_bounds(address)?;
        Some(Function::new(start, self.elf.as_ref()?.read_at(start, len.min(LONGEST))?))
    }

    /// The name of the static object that holds `address`.
    pub fn data_symbol(&self, address: u64) -> Option<String> {
        self.symbols().at(address).map(|symbol| self.symbols().name(symbol))
    }

    /// The path of its program interpreter.
    pub fn interpreter(&self) -> Option<&[u8]> {
        self.elf.as_ref()?.interpreter.as_deref()
    }

    /// Whether its file is open, and has not been written to since it was opened.
    pub fn is_unchanged(&self) -> bool {
        self.elf.as_ref().is_some_and(Elf::is_unchanged)
    }

    pub fn file(&self) -> Option<&File> {
        self.elf.as_ref().map(|elf| &elf.file)
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        self.budget.meter.free(self.symbols.get().map_or(0, Symbols::bytes));
        self.budget
            .meter
            .free(self.go_table.get().and_then(Option::as_ref).map_or(0, GoTable::bytes));
        self.budget.meter.free(self.unwind.get().map_or(0, UnwindTable::bytes));
        self.budget.meter.free(self.interposers.get().map_or(0, Interposers::bytes));
    }
}

/// When a file's contents last changed, by the probes' clock.
fn written_at(file: &Metadata, found_at: &FileLocation) -> Option<Nanos> {
    let time = match found_at {
        // It is the mapped file itself. Its ctime also moves when it is renamed or deleted.
        FileLocation::Link(_) => file.modified().ok()?,
        // It may be a new file with the old one's inode number, and with any mtime.
        FileLocation::Within(..) => SystemTime::UNIX_EPOCH.checked_add(Duration::new(
            file.ctime().try_into().ok()?,
            file.ctime_nsec().try_into().ok()?,
        ))?,
    };
    // In this order, a delay between the two readings makes the file seem older, never newer.
    let now = clock::now();
    let age = time.elapsed().ok()?.as_nanos().try_into().ok()?;
    now.0.checked_sub(age).map(Nanos)
}

#[derive(PartialEq, Eq, Hash)]
enum Identity {
    /// Device, inode, size and time of change.
    File([u64; 5]),
    Missing(String),
}

/// Shares each file among all the processes that map it.
pub struct Modules {
    known: HashMap<Identity, Weak<Module>>,
    last: u64,
    budget: Arc<MemoryBudget>,
}

impl Modules {
    pub fn new(budget: MemoryBudget) -> Self {
        Self { known: HashMap::new(), last: 0, budget: budget.into() }
    }

    /// Opens the first of `locations` that has a regular file with the right inode number, if that is
    /// known. `path` is its name in its process, and `roots` are where to look for its debug file.
    pub fn open(
        &mut self,
        path: &str,
        inode: Option<u64>,
        mut locations: impl Iterator<Item = FileLocation>,
        roots: &[PathBuf],
    ) -> Arc<Module> {
        let name = path.rsplit('/').next().unwrap_or(path).trim_end_matches(" (deleted)");
        let (file, location) = locations.find_map(|it| Some((it.open(inode)?, it))).unzip();
        let metadata = file.as_ref().and_then(|file| file.metadata().ok());
        let identity = match &metadata {
            Some(it) => Identity::File([
                it.dev(),
                it.ino(),
                it.len(),
                it.mtime() as u64,
                it.mtime_nsec() as u64,
            ]),
            None => Identity::Missing(path.to_owned()),
        };
        if let Some(module) = self.known.get(&identity).and_then(Weak::upgrade)
            && module.elf.as_ref().is_none_or(Elf::is_unchanged)
        {
            return module;
        }
        if self.known.len() == self.known.capacity() {
            self.known.retain(|_, module| module.strong_count() > 0);
        }
        self.last += 1;
        let elf = file.and_then(|file| Elf::parse(file, &self.budget));
        let written = elf.as_ref().and_then(|elf| written_at(&elf.metadata, &location?));
        let surroundings = Surroundings {
            directory: Path::new(path).parent().unwrap_or(Path::new("/")).to_owned(),
            file_name: name.to_owned(),
            roots: roots.to_vec(),
        };
        let (id, written) = (ModuleId(self.last), written.unwrap_or_default());
        let module = Module::new(id, elf, written, surroundings, &self.budget);
        if module.elf.is_none() {
            // Generated code lies in such files, and a script is opened by name alone.
            if inode.is_some()
                && !["/memfd:", "/dev/", "/SYSV"].iter().any(|it| path.starts_with(it))
            {
                self.budget.lose();
            }
            log::debug!("cannot read {}, so its symbols are unknown", crate::text::printable(path));
        }
        self.known.insert(identity, Arc::downgrade(&module));
        module
    }
}
