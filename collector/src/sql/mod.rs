//! SQL over the tables, by embedded SQLite with a thin layer of MySQL's dialect.

mod authorizer;
mod budget;
mod characters;
pub mod clients;
mod dialect;
mod fault;
mod functions;
mod lexer;
mod limits;
mod rewrite;
mod session;
mod show;
pub mod snapshot;
mod types;
mod vtab;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use self::{
    budget::{install as prepare, release_spare},
    clients::{MYSQL_VERSION, bind, count_parameters},
    dialect::{Command, translate},
    fault::Cause,
    lexer::{Script, Statement},
    limits::{Access, LONGEST_STATEMENT, STATEMENT_TOO_LONG},
    rewrite::{Catalog, rewrite},
    session::{Session, Sink},
};
use crate::{instrument::Rule, tables::Value};

/// What a statement gives back.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    /// Empty unless the statement returns rows.
    pub columns: Vec<String>,
    /// What each column was declared as, unless it is worked out.
    #[serde(skip)]
    pub declared: Vec<Option<String>>,
    pub rows: Vec<Vec<Value>>,
    /// The rows that a write matched.
    pub matched: u64,
    pub warnings: Vec<String>,
}

impl Answer {
    pub fn new(columns: &[&str], rows: Vec<Vec<Value>>) -> Self {
        Self {
            columns: columns.iter().map(|&name| name.to_owned()).collect(),
            rows,
            ..Self::default()
        }
    }
}

/// A running agent, here or behind a socket, or a snapshot.
pub trait Database {
    /// Runs one statement.
    fn execute(&mut self, sql: &str) -> Result<Answer>;

    /// The same, but a long result goes to `sink` a part at a time, and only its last rows are in the answer.
    fn stream(&mut self, sql: &str, sink: Sink<'_>) -> Result<Answer>;

    /// Applies the rules all at once.
    fn apply(&mut self, rules: Vec<Rule>) -> Result<Answer>;
}
