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
mod go_table;
mod inlined;
mod library_points;
mod lines;
mod live_code;
mod lock_sample;
mod module;
pub mod proc;
mod procfs;
mod quota;
mod sleeping;
mod sockets;
mod space;
mod stack_trace;
mod symbols;
mod unwind;
mod wrappers;

pub use self::{
    budget::MemoryBudget,
    cgroup::Cgroup,
    code_location::CallLocation,
    elf::interpreter_of,
    file_location::FileLocation,
    function_points::FunctionPoints,
    glibc::{LockKind, OLD_WREFS, Purpose},
    go_table::GoTable,
    inlined::inlined_copies,
    library_points::LibraryFunction,
    live_code::{CodeChange, LiveCode},
    lock_sample::LockSample,
    module::{Module, ModuleId, Modules},
    procfs::{Proc, Procfs},
    space::{AddressSpace, Origin, Trace, Walk},
    stack_trace::{StackTrace, TracedCall},
    unwind::{Stack, Step},
    wrappers::Parking,
};
