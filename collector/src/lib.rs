//! The wait tables of MySQL's Performance Schema, for any Linux process.
//!
//! Data flows one way: the kernel, `probe`, `event`, the components that `agent` drives, `store`,
//! `tables`, `sql`, and then `serve`, or `model` and `cli`.
//!
//! This library is not an API. A module is public only because the binary, the benchmarks, the fuzz
//! targets or the store's tests use it.

#![doc(hidden)]

mod agent;
mod analysis;
mod arch;
mod calendar;
pub mod cli;
mod clock;
mod component;
mod control;
pub mod digest;
pub mod event;
mod frame;
pub mod history;
pub mod instrument;
mod memory;
mod model;
mod object_names;
mod paths;
mod probe;
pub mod process;
pub mod runtimes;
pub mod serve;
mod sources;
pub mod sql;
mod stacks;
pub mod store;
pub mod tables;
mod tasks;
mod text;
mod units;
mod wait_graph;
