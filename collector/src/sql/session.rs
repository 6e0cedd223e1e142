//! One client's connection to the tables, live or in a snapshot.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use rusqlite::{
    Connection, ErrorCode, InterruptHandle, config::DbConfig, hooks::Authorization, limits::Limit,
};

use super::{
    Answer, Database, authorizer,
    dialect::{self, Command},
    functions,
    vtab::{self, SharedScratch},
};
use crate::{
    instrument::{Change, Pattern, Rule},
    store::{Edit, Truncate, variables::Variable},
    tables::{self, Context, RELATIONS, Value},
    text,
};

const MAX_RESULT_BYTES: usize = 1 << 30;

pub struct Session {
    connection: Connection,
    /// `None` for a snapshot.
    live: Option<Arc<Context>>,
    scratch: SharedScratch,
}

impl Session {
    pub fn live(context: &Arc<Context>) -> Result<Self> {
        Self::new(Connection::open_in_memory()?, Some(Arc::clone(context)))
    }

    pub(super) fn new(mut connection: Connection, live: Option<Arc<Context>>) -> Result<Self> {
        let scratch = SharedScratch::default();
        functions::register(&connection)?;
        connection.pragma_update(None, "temp_store", "memory")?;
        connection.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false)?;
        // MySQL's users put strings in double quotes.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, true)?;
        if let Some(context) = &live {
            vtab::register(&connection, context, &scratch)?;
        }
        let (refusals, is_live) = (scratch.clone(), live.is_some());
        connection.authorizer(Some(move |request: rusqlite::hooks::AuthContext<'_>| {
            let Err(reason) = authorizer::check(&request, is_live) else {
                return Authorization::Allow;
            };
            refusals.lock().refusal.get_or_insert(reason);
            Authorization::Deny
        }))?;
        Ok(Self { connection, live, scratch })
    }

    pub fn interrupter(&self) -> InterruptHandle {
        self.connection.get_interrupt_handle()
    }

    fn agent(&self) -> Result<&Context> {
        self.live.as_deref().context(authorizer::READ_ONLY_SNAPSHOT)
    }

    fn edit(&self, edits: Vec<Edit>) -> Result<Answer> {
        let warnings = edits.iter().filter_map(|edit| match edit {
            Edit::Setup(change) => change.warning(),
            _ => None,
        });
        let answer = Answer { warnings: warnings.collect(), ..Answer::default() };
        self.agent()?.remote.edit(edits)?;
        Ok(answer)
    }

    fn run(&mut self, sql: &str) -> Result<Answer> {
        let mut limit = None;
        if let Some(context) = &self.live {
            context.remote.catch_up()?;
            limit = context
                .store()
                .variables
                .duration(Variable::MaxQueryTime)
                .filter(|it| !it.is_zero());
        }
        let deadline = limit.map(|limit| Instant::now() + limit);
        self.connection.progress_handler(2000, deadline.map(|it| move || Instant::now() > it))?;
        let answer = self.fetch(sql);
        let scratch = std::mem::take(&mut *self.scratch.lock());
        let mut answer = answer.map_err(|error| explain(error, scratch.refusal, limit))?;
        if !scratch.edits.is_empty() {
            answer.warnings = self.edit(scratch.edits)?.warnings;
        }
        Ok(answer)
    }

    fn fetch(&self, sql: &str) -> Result<Answer> {
        let before = self.connection.total_changes();
        let mut statement = self.connection.prepare(sql)?;
        let names = statement.column_names();
        let columns: Vec<_> = names.map(|name| name.replace(dialect::DIVIDE, "/")).collect();
        let (mut rows, mut bytes, mut cursor) = (Vec::new(), 0, statement.query([])?);
        while let Some(row) = cursor.next()? {
            let cells = (0..columns.len()).map(|at| row.get_ref(at).map(Value::from));
            let row = cells.collect::<Result<Vec<_>, _>>()?;
            bytes += row
                .iter()
                .map(|it| size_of::<Value>() + it.as_text().map_or(0, str::len))
                .sum::<usize>();
            ensure!(
                bytes <= MAX_RESULT_BYTES,
                "the result is over 1 GiB; narrow it with WHERE or LIMIT"
            );
            rows.push(row);
        }
        let matched = self.connection.total_changes() - before;
        Ok(Answer { columns, rows, matched, warnings: Vec::new() })
    }

    fn truncate(&self, name: &str) -> Result<Answer> {
        let relation = tables::find(name)?;
        let Some(what) = relation.writes.truncate else {
            bail!("TRUNCATE is not allowed on {}: the table is read-only", relation.name);
        };
        self.edit(vec![Edit::Truncate(what)])
    }

    fn show_tables(&mut self, pattern: &Pattern) -> Result<Answer> {
        // A snapshot has the tables of the release that wrote it.
        let mut rows = match self.live {
            Some(_) => {
                RELATIONS.iter().map(|relation| vec![relation.name.as_str().into()]).collect()
            }
            None => {
                self.run("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")?.rows
            }
        };
        rows.retain(|row| pattern.matches(&row[0].to_string()));
        rows.sort_by_key(|row| row[0].to_string());
        Ok(Answer::new(&["Tables_in_performance_schema"], rows))
    }
}

fn describe(name: &str) -> Result<Answer> {
    let rows = tables::find(name)?.columns.iter().map(|column| {
        let kind = column.kind.sql().split(' ').next().unwrap_or_default().to_lowercase();
        let extra = if column.writable { "updatable" } else { "" };
        vec![
            column.name.as_str().into(),
            kind.into(),
            true.into(),
            "".into(),
            Value::Null,
            extra.into(),
        ]
    });
    Ok(Answer::new(&["Field", "Type", "Null", "Key", "Default", "Extra"], rows.collect()))
}

fn explain(
    error: anyhow::Error,
    refusal: Option<String>,
    limit: Option<Duration>,
) -> anyhow::Error {
    let Some(sqlite) = error.downcast_ref::<rusqlite::Error>() else { return error };
    let message = match sqlite {
        rusqlite::Error::SqlInputError { msg, .. }
        | rusqlite::Error::SqliteFailure(_, Some(msg)) => msg.clone(),
        other => other.to_string(),
    };
    let columns = || RELATIONS.iter().flat_map(|it| &it.columns).map(|column| column.name.as_str());
    anyhow!(if let Some(refusal) = refusal {
        refusal
    } else if let (Some(ErrorCode::OperationInterrupted), Some(limit)) =
        (sqlite.sqlite_error_code(), limit)
    {
        format!("the statement ran for more than max_query_time, which is {} s", limit.as_secs())
    } else if let Some(name) = message.strip_prefix("no such table: ") {
        tables::unknown(name)
    } else if let Some(name) = message.strip_prefix("no such column: ") {
        let hint = if columns().any(|it| it.eq_ignore_ascii_case(name)) {
            "; DESCRIBE lists a table's columns".to_owned()
        } else {
            text::suggestion(name, columns())
        };
        format!("unknown column '{name}'{hint}")
    } else if message.ends_with("syntax error") || message == "incomplete input" {
        format!("bad SQL: {message}")
    } else {
        message
    })
}

impl Database for Session {
    fn execute(&mut self, sql: &str) -> Result<Answer> {
        match dialect::translate(sql)? {
            Command::Sqlite(sql) => self.run(&sql),
            Command::Rules(rules) => self.apply(rules),
            Command::Truncate(name) => self.truncate(&name),
            Command::FlushStatus => self.edit(vec![Edit::Truncate(Truncate::Status)]),
            Command::ShowDatabases => Ok(Answer::new(
                &["Database"],
                dialect::SCHEMAS.map(|name| vec![name.into()]).into(),
            )),
            Command::ShowTables(pattern) => self.show_tables(&pattern),
            Command::Describe(name) => describe(&name),
            Command::Nothing => Ok(Answer::default()),
        }
    }

    fn apply(&mut self, rules: Vec<Rule>) -> Result<Answer> {
        self.edit(rules.iter().cloned().map(Change::Instruments).map(Edit::Setup).collect())?;
        let rows = self.run("SELECT NAME FROM setup_instruments")?.rows;
        let names: Vec<_> = rows.iter().map(|row| row[0].to_string()).collect();
        let matched =
            names.iter().filter(|name| rules.iter().any(|rule| rule.pattern.matches(name)));
        let mut answer = Answer { matched: matched.count() as u64, ..Answer::default() };
        for Rule { pattern, .. } in rules.iter().filter(|rule| !rule.may_match_later()) {
            if !names.iter().any(|name| pattern.matches(name)) {
                let nearest = text::nearest(&pattern.to_string(), names.iter().map(String::as_str));
                let nearest = nearest[..nearest.len().min(3)].join(", ");
                answer
                    .warnings
                    .push(format!("'{pattern}' matches no instrument; the nearest are {nearest}"));
            }
        }
        Ok(answer)
    }
}
