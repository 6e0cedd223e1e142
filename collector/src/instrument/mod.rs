//! Instruments: their names, the patterns that pick them, and the setup that governs them.

mod catalog;
mod family;
mod gap;
mod pattern;
mod rules;
mod runtime;
mod setup;
mod spec;

pub use self::{
    catalog::{
        BUILTINS, BY_FRAMES, Builtin, InstrumentId, IoKind, Kind, OTHER_CALLS, Resource, SynchKind,
        Tier, WaitClass, operation_name,
    },
    family::{Family, Functions, LIBRARY},
    gap::GapCause,
    pattern::Pattern,
    rules::{Flags, Later, Rule, Rules},
    runtime::{LockIdentity, Meaning, RuntimeWait},
    setup::{ANY, ActorRow, Change, Consumer, ObjectRow, Probe, RowId, Setup, Timer, TimerUser},
    spec::Spec,
};
