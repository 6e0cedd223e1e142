//! What is known of a target: its modules, their symbols and lines, and its state under `/proc`.

mod allowance;
mod cgroup;
mod debug_file;
mod elf;
mod glibc;
mod lines;
mod location;
mod module;
mod place;
mod probe_points;
pub mod proc;
pub mod sleeping;
mod space;
mod symbols;
mod unwind;
mod wrappers;

pub use self::{
    allowance::Allowance,
    cgroup::Cgroup,
    glibc::{Lock, LockKind, is_held, stays_locked},
    location::Location,
    module::{Module, ModuleId, Modules},
    place::{CodePlace, StackTrace},
    probe_points::LibraryPoint,
    space::{AddressSpace, Origin, Path},
};
