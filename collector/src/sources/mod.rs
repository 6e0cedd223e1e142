//! The sources of events. Each declares its programs, instruments and losses, and owns its state.

pub mod edges;
pub mod functions;
pub mod goroutines;
pub mod locks;
mod observe;
pub mod requests;
pub mod scheduler;
pub mod syscalls;
