//! Queries that the commands make for themselves.

use anyhow::Result;

use super::output;
use crate::{sql::Database, tables::Value};

pub struct Row(pub Vec<Value>);

impl Row {
    pub fn text(&self, at: usize) -> Option<String> {
        self.0.get(at).filter(|value| **value != Value::Null).map(Value::to_string)
    }

    pub fn name(&self) -> String {
        self.text(0).unwrap_or_default()
    }

    pub fn number(&self, at: usize) -> Option<f64> {
        self.0.get(at)?.as_number()
    }
}

pub fn rows(database: &mut dyn Database, sql: &str) -> Result<Vec<Row>> {
    Ok(database.execute(sql)?.rows.into_iter().map(Row).collect())
}

/// In picoseconds.
pub fn uptime(database: &mut dyn Database) -> Result<f64> {
    let found = rows(database, "SHOW STATUS LIKE 'Uptime_picoseconds'")?;
    Ok(found.first().and_then(|row| row.number(1)).unwrap_or(0.0))
}

/// Each counter that is not zero, and its value.
pub fn losses(database: &mut dyn Database) -> Result<Vec<Row>> {
    rows(database, "SHOW STATUS WHERE VARIABLE_NAME LIKE '%lost' AND VARIABLE_VALUE > 0")
}

/// For output that has no place of its own to say so.
pub fn warn_of_loss(database: &mut dyn Database, lead: &str) -> Result<()> {
    let names: Vec<_> = losses(database)?.iter().map(Row::name).collect();
    if !names.is_empty() {
        output::warn(&[format!(
            "{lead}some detail was lost ({}); `waitscope report` says more",
            names.join(", ")
        )]);
    }
    Ok(())
}
