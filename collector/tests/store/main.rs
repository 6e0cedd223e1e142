//! The store, without eBPF and so without root.

mod allocator;
mod fixture;
mod memory;
mod model;
mod reading;
mod versions;
