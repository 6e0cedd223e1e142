//! What is known of a target: its modules, their symbols and lines, and its state under `/proc`.

mod debug_file;
mod elf;
mod glibc;
mod lines;
mod module;
mod place;
pub mod proc;
pub mod sleeping;
mod space;
mod symbols;
mod unwind;
mod wrappers;

pub use self::{
    glibc::{Holders, Lock, LockKind},
    module::{Module, ModuleId, Modules},
    place::{CodePlace, StackTrace},
    space::{AddressSpace, Origin},
};
