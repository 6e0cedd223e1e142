//! Instruments: their names, the patterns that pick them, and the setup that governs them.

mod catalog;
mod pattern;
mod rules;
mod setup;

pub use self::{
    catalog::{BUILTINS, Builtin, InstrumentId, IoKind, Kind, SynchKind, operation_name},
    pattern::Pattern,
    rules::{Flags, Rule, Rules},
    setup::{ANY, ActorRow, Change, Consumer, ObjectRow, RowId, Setup, Timer, TimerUser},
};
