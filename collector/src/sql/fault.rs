//! Why a statement failed, in words for people and with a cause for programs.

use std::fmt;

use rusqlite::ErrorCode;

use super::limits::Limits;
use crate::{
    tables::{self, RELATIONS},
    text,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Syntax,
    UnknownDatabase,
    UnknownTable,
    UnknownColumn,
    UnknownFunction,
    UnknownVariable,
    Denied,
    TooSlow,
    TooLarge,
    Cancelled,
    Other,
}

#[derive(Debug)]
pub struct Fault {
    pub cause: Cause,
    message: String,
}

impl Cause {
    pub fn with(self, message: impl Into<String>) -> anyhow::Error {
        Fault { cause: self, message: message.into() }.into()
    }

    pub fn of(error: &anyhow::Error) -> Self {
        error.downcast_ref::<Fault>().map_or(Self::Other, |fault| fault.cause)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Fault {}

/// `refusal` is ours, from within a call that SQLite made.
pub(super) fn explain(
    error: anyhow::Error,
    refusal: Option<anyhow::Error>,
    limits: &Limits,
    late: bool,
) -> anyhow::Error {
    let Some(sqlite) = error.downcast_ref::<rusqlite::Error>() else { return error };
    if let Some(refusal) = refusal {
        return refusal;
    }
    let message = match sqlite {
        rusqlite::Error::SqlInputError { msg, .. }
        | rusqlite::Error::SqliteFailure(_, Some(msg)) => msg.clone(),
        other => other.to_string(),
    };
    match sqlite.sqlite_error_code() {
        Some(ErrorCode::OperationInterrupted) if late => limits.too_slow(),
        Some(ErrorCode::OperationInterrupted) => {
            Cause::Cancelled.with("the statement was cancelled")
        }
        Some(ErrorCode::OutOfMemory) => limits.too_large(),
        Some(ErrorCode::TooBig) => Cause::TooLarge.with(super::limits::VALUE_TOO_LONG),
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            Cause::Other.with(format!("the snapshot is damaged: {message}"))
        }
        _ => by_message(message),
    }
}

fn by_message(message: String) -> anyhow::Error {
    let columns = || RELATIONS.iter().flat_map(|it| &it.columns).map(|column| column.name.as_str());
    if let Some(name) = message.strip_prefix("no such table: ") {
        Cause::UnknownTable.with(tables::unknown(name))
    } else if let Some(name) = message.strip_prefix("no such column: ") {
        let hint = if columns().any(|it| it.eq_ignore_ascii_case(name)) {
            "; DESCRIBE lists a table's columns".to_owned()
        } else {
            text::suggestion(name, columns())
        };
        Cause::UnknownColumn.with(format!("unknown column '{name}'{hint}"))
    } else if message.ends_with("syntax error") || message == "incomplete input" {
        Cause::Syntax.with(format!("bad SQL: {message}"))
    } else if message.starts_with("unrecognized token") {
        Cause::Syntax.with(message)
    } else if message.starts_with("no such function") {
        Cause::UnknownFunction.with(message)
    } else {
        Cause::Other.with(message)
    }
}
