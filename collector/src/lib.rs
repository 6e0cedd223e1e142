//! The wait tables of MySQL's Performance Schema, for any Linux process.
//!
//! Data flows one way: the kernel, [`probe`], [`agent`], [`store`], [`tables`], [`sql`], and then
//! [`serve`] or [`cli`]. The modules are public for the binary and the tests, and are not an API.

#![doc(hidden)]

pub mod agent;
pub mod arch;
pub mod cli;
pub mod clock;
pub mod digest;
pub mod instrument;
pub mod memory;
pub mod paths;
pub mod probe;
pub mod process;
pub mod serve;
pub mod sql;
pub mod store;
pub mod tables;
pub mod text;
pub mod units;
