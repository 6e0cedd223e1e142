//! One line of JSON for each request, and one for each reply or part of one.

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};

use crate::{
    instrument::Rule,
    sql::{Answer, LONGEST_STATEMENT},
    tables::Value,
};

/// JSON can take six bytes to write one.
pub const LONGEST_REQUEST: usize = 6 * LONGEST_STATEMENT + 64;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Sql(String),
    Rules(Vec<Rule>),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// The next rows of a long answer.
    Rows(Vec<Vec<Value>>),
    Answer(Answer),
    Error(String),
}

pub fn decode(line: &[u8]) -> Result<Request> {
    serde_json::from_slice(line)
        .map_err(|error| anyhow!("the agent cannot read the request: {error}"))
}

pub fn encode(message: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}
