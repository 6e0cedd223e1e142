//! What is known of a target: its modules, their symbols and lines, and its state under `/proc`.

mod elf;
mod glibc;
mod lines;
mod module;
pub mod proc;
mod space;
mod symbols;
mod unwind;
mod wrappers;

pub use self::{
    glibc::{Lock, LockKind},
    module::{CodePlace, Module, ModuleId, Modules},
    space::{AddressSpace, Origin},
};
