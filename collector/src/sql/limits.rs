//! What a client may do, and how much.

use std::time::Duration;

use super::Cause;
use crate::{
    store::variables::{Variable, Variables},
    units::short_bytes,
};

pub const LONGEST_STATEMENT: usize = 1 << 20;
pub const STATEMENT_TOO_LONG: &str = "the statement is longer than 1 MiB";

pub const LONGEST_VALUE: usize = 1 << 20;
pub const VALUE_TOO_LONG: &str = "a value or a row is longer than 1 MiB";

/// For `LIKE`, `GLOB` and `REGEXP`. A match takes its length times the text's, and cannot be broken off.
pub const LONGEST_PATTERN: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The agent itself, whose last report and snapshot must not be cut short.
    Agent,
    Owner,
    Reader,
    Snapshot,
}

impl Access {
    /// Why it may not change the setup or reset anything.
    pub fn read_only(self) -> Option<&'static str> {
        match self {
            Self::Agent | Self::Owner => None,
            Self::Reader => Some(
                "this connection is read-only: only the agent's own user may change the setup, truncate or flush",
            ),
            Self::Snapshot => Some("a snapshot is read-only"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub time: Option<Duration>,
    pub memory: i64,
    /// The name of what sets `memory`.
    name: &'static str,
}

impl Limits {
    pub const LOCAL: Self = Self { time: None, memory: 4 << 30, name: "the limit" };

    pub fn of(variables: &Variables) -> Self {
        Self {
            time: variables.duration(Variable::MaxQueryTime).filter(|it| !it.is_zero()),
            memory: variables.get(Variable::MaxQueryMemory),
            name: "max_query_memory",
        }
    }

    pub fn too_slow(&self) -> anyhow::Error {
        let seconds = self.time.unwrap_or_default().as_secs();
        Cause::TooSlow
            .with(format!("the statement ran for more than max_query_time, which is {seconds} s"))
    }

    pub fn too_large(&self) -> anyhow::Error {
        let (name, bytes) = (self.name, short_bytes(self.memory as f64));
        Cause::TooLarge.with(format!("the statement needs more memory than {name}, which is {bytes}; narrow it with WHERE or LIMIT"))
    }
}
