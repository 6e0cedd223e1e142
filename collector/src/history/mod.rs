//! The flight recorder: each second's totals on disk, and any window of them as tables.
//!
//! A directory holds segments, which are SQLite files of up to an hour. A second is a row with the
//! amounts of its series, and with the names that it is the first in its segment to use. Findings
//! are worked out for the window that is read. docs/history.md has the format.

mod amount;
mod capture;
mod directory;
mod graph;
mod names;
mod recorder;
mod segment;
mod series;
mod tables;
#[cfg(test)]
mod tests;
mod window;

pub use self::{
    directory::Rights,
    recorder::{Recorder, repeat},
    tables::WindowTables,
    window::{Range, extent},
};
