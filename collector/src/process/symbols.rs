//! A module's symbols, by address.

mod mini_debug_info;

use object::{
    LittleEndian as LE,
    elf::{self, Sym64},
    read::elf::Sym as _,
};

use super::elf::Elf;
use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SymbolKind {
    Function,
    /// `STT_GNU_IFUNC`: its address is that of a resolver, which picks the function at load time.
    Ifunc,
    Object,
}

#[derive(Clone, Copy, Debug)]
pub struct Symbol {
    pub address: u64,
    /// Zero for a function in assembly that does not state it.
    pub size: u32,
    name: u32,
    pub kind: SymbolKind,
    /// Other modules can bind to it.
    pub exported: bool,
}

impl Symbol {
    fn parse(entry: &Sym64<LE>) -> Option<Self> {
        let kind = match entry.st_type() {
            _ if entry.is_undefined(LE) => return None,
            elf::STT_FUNC => SymbolKind::Function,
            elf::STT_GNU_IFUNC => SymbolKind::Ifunc,
            elf::STT_OBJECT if entry.st_size(LE) > 0 => SymbolKind::Object,
            _ => return None,
        };
        let size = entry.st_size(LE).try_into().ok()?;
        let exported =
            entry.st_bind() != elf::STB_LOCAL && entry.st_visibility() != elf::STV_HIDDEN;
        Some(Self { address: entry.st_value(LE), size, name: entry.st_name(LE), kind, exported })
    }

    /// Whether its address and size are those of what it names.
    fn has_extent(&self) -> bool {
        self.size > 0 && self.kind != SymbolKind::Ifunc
    }
}

#[derive(Debug, Default)]
pub struct Symbols {
    sorted: Vec<Symbol>,
    /// IFUNCs and functions of size 0, which no address is looked up in.
    without_extent: Vec<Symbol>,
    names: Vec<u8>,
    /// It imports `dlsym` or `dlvsym`, by which a wrapper finds the function that it hides.
    pub imports_dlsym: bool,
}

impl Symbols {
    pub fn read(elf: &Elf) -> Self {
        let mut symbols = Self::default();
        let mut add = |entries, names| {
            symbols.add_table(&elf.read_section(entries)?, elf.read_section(names)?)
        };
        add(".symtab", ".strtab").or_else(|| add(".dynsym", ".dynstr"));
        symbols
    }

    /// Adds the functions that MiniDebugInfo names, which are those that `.dynsym` lacks.
    pub fn with_mini_debug_info(mut self, elf: &Elf) -> Self {
        if let Some((entries, names)) = mini_debug_info::symbol_table(elf) {
            self.add_table(&entries, names);
        }
        self
    }

    /// Adds functions by their names, addresses and sizes.
    pub fn with_functions<'a>(mut self, all: impl Iterator<Item = (&'a [u8], u64, u32)>) -> Self {
        for (text, address, size) in all {
            let Ok(name) = u32::try_from(self.names.len()) else { break };
            self.names.extend(text.iter().take(LONGEST).chain(&[0]));
            let kind = SymbolKind::Function;
            self.sorted.push(Symbol { address, size, name, kind, exported: false });
        }
        self.sorted.sort_by_key(|symbol| symbol.address);
        self
    }

    fn add_table(&mut self, entries: &[u8], mut names: Vec<u8>) -> Option<()> {
        let entries = object::slice_from_all_bytes::<Sym64<LE>>(entries).ok()?;
        let base = u32::try_from(self.names.len()).ok()?;
        if self.names.is_empty() {
            self.names = names;
        } else {
            self.names.append(&mut names);
        }
        for entry in entries {
            let name = entry.st_name(LE).saturating_add(base);
            match Symbol::parse(entry).map(|symbol| Symbol { name, ..symbol }) {
                Some(symbol) if symbol.has_extent() => self.sorted.push(symbol),
                Some(symbol) => self.without_extent.push(symbol),
                None if entry.is_undefined(LE) => {
                    self.imports_dlsym |= matches!(self.name_at(name), b"dlsym" | b"dlvsym");
                }
                None => {}
            }
        }
        self.sorted.sort_by_key(|symbol| symbol.address);
        self.sorted.shrink_to_fit();
        Some(())
    }

    pub fn bytes(&self) -> usize {
        (self.sorted.len() + self.without_extent.len()) * size_of::<Symbol>() + self.names.len()
    }

    /// Without any `@VERSION`.
    pub fn raw_name(&self, symbol: &Symbol) -> &[u8] {
        self.name_at(symbol.name)
    }

    fn name_at(&self, offset: u32) -> &[u8] {
        let rest = self.names.get(offset as usize..).unwrap_or_default();
        rest.split(|&byte| byte == 0 || byte == b'@').next().unwrap_or_default()
    }

    pub fn name(&self, symbol: &Symbol) -> String {
        demangle(&text::from_bytes(self.raw_name(symbol)))
    }

    /// Functions and objects that have a size. No IFUNCs.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &Symbol)> {
        self.sorted.iter().map(|symbol| (self.raw_name(symbol), symbol))
    }

    /// Every function, with IFUNCs and those of size 0, in no order.
    pub fn functions(&self) -> impl Iterator<Item = (&[u8], &Symbol)> {
        let all = self.sorted.iter().chain(&self.without_extent);
        all.filter(|it| it.kind != SymbolKind::Object).map(|it| (self.raw_name(it), it))
    }

    /// The functions with C names, and operators `new` and `delete`. Faster than [`Self::functions`]
    /// in a large program, most of whose names are mangled and long.
    pub fn c_functions(&self) -> impl Iterator<Item = (&[u8], &Symbol)> {
        let is_plain = |symbol: &&Symbol| match self.names.get(symbol.name as usize..) {
            Some([b'_', b'Z', b'n' | b'd', ..]) => true,
            Some([b'_', b'Z' | b'R', ..]) => false,
            _ => true,
        };
        let all = self.sorted.iter().chain(&self.without_extent).filter(is_plain);
        all.filter(|it| it.kind != SymbolKind::Object).map(|it| (self.raw_name(it), it))
    }

    /// Every version of a name.
    pub fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Symbol> {
        self.iter().filter(move |(own, _)| *own == name.as_bytes()).map(|(_, symbol)| symbol)
    }

    /// The aliases of the symbol that holds `address`.
    pub fn aliases(&self, address: u64) -> impl Iterator<Item = &Symbol> {
        let before = &self.sorted[..self.sorted.partition_point(|it| it.address <= address)];
        let start = before.last().map(|symbol| symbol.address);
        let nearest = before.iter().rev().take_while(move |it| Some(it.address) == start);
        nearest.filter(move |symbol| address - symbol.address < symbol.size.into())
    }

    /// The symbol that holds `address`, under its plainest name.
    pub fn at(&self, address: u64) -> Option<&Symbol> {
        self.aliases(address).min_by_key(|symbol| self.raw_name(symbol).len())
    }
}

const LONGEST: usize = 1024;

/// Stops a name that refers back to its own parts from growing without end.
#[derive(Default)]
struct Capped(String);

impl std::fmt::Write for Capped {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        self.0.push_str(text);
        if self.0.len() < LONGEST { Ok(()) } else { Err(std::fmt::Error) }
    }
}

/// Rust and C++ names without hashes, parameters or return types.
pub fn demangle(name: &str) -> String {
    let cpp = || {
        let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
        let (symbol, mut plain) = (cpp_demangle::Symbol::new(name).ok()?, Capped::default());
        let whole = symbol.structured_demangle(&mut plain, &options).is_ok();
        (whole || plain.0.len() >= LONGEST).then_some(plain.0)
    };
    let mut plain = match rustc_demangle::try_demangle(name) {
        Ok(rust) => format!("{rust:#}"),
        Err(_) if name.starts_with("_Z") && name.len() <= LONGEST => {
            cpp().unwrap_or_else(|| name.to_owned())
        }
        Err(_) => name.to_owned(),
    };
    plain.truncate(plain.floor_char_boundary(LONGEST));
    plain
}
