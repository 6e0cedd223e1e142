//! What is known of a target: its modules, their symbols and lines, and its state under `/proc`.

mod budget;
mod cgroup;
mod clones;
mod code_location;
mod debug_file;
mod elf;
#[cfg(test)]
pub mod fake;
mod file_location;
pub mod file_locks;
mod function_points;
mod glibc;
mod inlined;
mod library_points;
mod lines;
mod live_code;
mod module;
pub mod proc;
mod procfs;
mod quota;
mod sleeping;
mod sockets;
mod space;
mod symbols;
mod unwind;
mod wrappers;

pub use self::{
    budget::MemoryBudget,
    cgroup::Cgroup,
    code_location::{CallLocation, StackTrace},
    elf::interpreter_of,
    file_location::FileLocation,
    function_points::FunctionPoints,
    glibc::{LockKind, OLD_WREFS, Purpose},
    inlined::inlined_copies,
    library_points::LibraryFunction,
    live_code::{CodeChange, LiveCode},
    module::{Module, ModuleId, Modules},
    procfs::{Proc, Procfs},
    space::{AddressSpace, Origin, Trace, Walk},
    wrappers::Parking,
};
