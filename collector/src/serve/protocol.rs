//! One line of JSON for each request, and one for each reply.

use serde::{Deserialize, Serialize};

use crate::{instrument::Rule, sql::Answer};

pub const MAX_REQUEST: usize = 1 << 20;
pub const TOO_LONG: &str = "the statement is longer than 1 MiB";

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Sql(String),
    Rules(Vec<Rule>),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Answer(Answer),
    Error(String),
}

pub fn encode(message: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}
