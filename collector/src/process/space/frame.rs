//! What the code at one return address is, and how to unwind it.

use crate::process::{
    Module,
    glibc::Purpose,
    unwind::Step,
    wrappers::{self, Interposing, Parking},
};

/// The part that a function plays in the search for a call site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Libc,
    /// Passes a wait on.
    Wrapper,
    /// A wrapper if a wrapper called it, and a caller otherwise.
    Helper,
    /// A library's template or generic function, or a C stub of cgo's. Only its lines tell whether
    /// the user's code has been inlined into it.
    Generic,
    /// Go's runtime or a thin package above it, or a linked-in musl. Never a call site.
    Runtime,
    /// Another standard package of Go's: the call site in a goroutine that has none of the user's code.
    GoPackage,
    /// Starts or ends the program, or schedules goroutines. Nothing beyond it asked for the wait.
    Startup,
    Caller,
}

#[derive(Clone, Copy, Debug)]
pub struct Frame {
    pub role: Role,
    pub step: Option<Step>,
    /// A thread begins here.
    pub is_outermost: bool,
    pub purpose: Option<Purpose>,
    pub mutex_sleep: bool,
    pub cond_wrefs: Option<u64>,
    pub parking: Option<Parking>,
}

impl Frame {
    /// `libc` is the process's C library.
    #[cold]
    pub fn examine(module: &Module, address: u64, libc: &[&Module]) -> Self {
        let (glibc, symbols) = (module.glibc(), module.symbols());
        let function = glibc.and_then(|it| Some((it, module.unwind().function(address)?.0)));
        let purpose = function.and_then(|(glibc, start)| glibc.purpose(start));
        // glibc leaves the system call of `clone` out of its table, since two threads return from it.
        let is_clone = module.is_libc() && glibc.is_some() && function.is_none();
        let guess =
            module.is_go().then_some(Step::FRAME_POINTER).or(is_clone.then_some(Step::LEAF));
        let step = module.unwind().step(address).or(guess);
        Self {
            role: if purpose.is_some() { Role::Libc } else { Role::of(module, address, libc) },
            step,
            is_outermost: step.is_none() && module.unwind().is_outermost(address),
            purpose,
            mutex_sleep: function.is_some_and(|(glibc, start)| glibc.is_mutex_sleep(start)),
            cond_wrefs: glibc.and_then(|glibc| glibc.cond_wrefs),
            parking: symbols
                .at(address)
                .or_else(|| symbols.at(hot_part(module, address)?))
                .and_then(|it| Parking::of(&symbols.name(it))),
        }
    }
}

impl Role {
    fn of(module: &Module, address: u64, libc: &[&Module]) -> Self {
        let symbols = module.symbols();
        let is_named =
            |test: fn(&[u8]) -> bool| symbols.aliases(address).any(|it| test(symbols.raw_name(it)));
        let name = symbols.at(address).map(|it| symbols.name(it)).unwrap_or_default();
        if wrappers::is_startup(&name) || is_entry_point(module, address) {
            return Self::Startup;
        }
        if module.is_libc() || module.glibc().is_some() && is_named(wrappers::is_libc_function) {
            return Self::Libc;
        }
        let has_musl = || symbols.named("__libc_start_main").next().is_some();
        if module.may_hold_libc() && is_named(wrappers::is_libc_function) && has_musl()
            || module.is_go() && wrappers::go::is_runtime(&name)
        {
            return Self::Runtime;
        }
        if module.is_go() && wrappers::go::cgo_callee(&name).is_some() {
            return Self::Generic;
        }
        if module.is_go() && wrappers::go::is_standard(&name) {
            return Self::GoPackage;
        }
        if wrappers::is_wrapper_module(&module.name) || wrappers::is_wrapper(&name) {
            return Self::Wrapper;
        }
        if wrappers::is_generic(&name) {
            let by_name = if wrappers::is_container(&name) { Self::Wrapper } else { Self::Helper };
            return if module.has_lines() { Self::Generic } else { by_name };
        }
        let start = module.function_bounds(address).map(|(start, _)| start);
        match start.and_then(|start| module.interposers(libc).get(start)) {
            Some(Interposing::Entry) => Self::Wrapper,
            Some(Interposing::Callee) => Self::Helper,
            None => Self::Caller,
        }
    }
}

/// Whether `address` is in `_start`, even in a stripped program.
fn is_entry_point(module: &Module, address: u64) -> bool {
    let (entry, unwind) = (module.elf.as_ref().map(|elf| elf.entry), module.unwind());
    unwind.function(address).is_some_and(|(start, _)| Some(start) == entry)
        && unwind.is_outermost(address)
}

/// A stripped library has no symbol for a function's cold part, but its unwind entry follows the rest's.
fn hot_part(module: &Module, address: u64) -> Option<u64> {
    let (cold, len) =
        module.name.starts_with("libabsl_").then(|| module.unwind().function(address))??;
    let hot = module.unwind().described_before(cold)?;
    module.function(hot)?.exits().any(|(_, target)| target.wrapping_sub(cold) < len).then_some(hot)
}
