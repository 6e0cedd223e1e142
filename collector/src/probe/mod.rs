//! Loads the probes, attaches them and reads their maps. The only module that knows aya.

mod bpf;
mod btf;
mod cpu_rings;
#[cfg(test)]
pub mod fake;
mod kernel;
mod layout;
mod link;
mod load;
mod mapped;
mod overflow;
mod perf;
pub mod requirements;
mod ring;
mod scheduler;
mod shared;
mod slots;
mod uprobes;

pub use self::{
    bpf::Bpf,
    kernel::{Kernel, Pace, Ring},
    load::Programs,
    ring::{RingBuffer, Waker},
    uprobes::{Cookie, Uprobe},
};
