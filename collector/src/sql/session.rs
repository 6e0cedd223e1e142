//! One client's connection to the tables, live or in a snapshot.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Result, ensure};
use rusqlite::{Connection, config::DbConfig, hooks::Authorization, limits::Limit};

use super::{
    Access, Answer, Cause, Database, authorizer,
    budget::{self, Charge},
    characters, clients,
    dialect::{self, Command},
    fault,
    functions::{self, Interrupt, State},
    limits::{LONGEST_PATTERN, LONGEST_STATEMENT, LONGEST_VALUE, Limits, STATEMENT_TOO_LONG},
    rewrite::{Catalog, Rewritten, rewrite},
    show, snapshot,
    types::Type,
    vtab::{self, SharedScratch},
};
use crate::{
    instrument::{Change, Pattern, Rule},
    store::{Edit, Truncate},
    tables::{Context, RELATIONS, Value},
    text,
};

/// Takes rows before the statement has ended. False stops it.
pub type Sink<'a> = &'a mut dyn FnMut(Vec<Vec<Value>>) -> bool;

pub struct Session {
    connection: Connection,
    /// `None` for a snapshot.
    live: Option<Arc<Context>>,
    /// A snapshot has those of the release that wrote it.
    has_all_tables: bool,
    access: Access,
    limits: Limits,
    scratch: SharedScratch,
    state: State,
    catalog: Catalog,
    is_cancelled: Arc<dyn Fn() -> bool + Send + Sync>,
    /// What `DATABASE()` gives. Every table is in both.
    database: Arc<Mutex<&'static str>>,
    /// Of the last statement.
    warnings: Vec<String>,
    transaction: Transaction,
}

/// What has happened since the last `BEGIN`, `COMMIT` or `ROLLBACK`.
#[derive(Default)]
struct Transaction {
    read_only: bool,
    has_written: bool,
}

impl Session {
    pub fn live(context: &Arc<Context>) -> Result<Self> {
        Self::with_access(context, Access::Owner)
    }

    pub fn with_access(context: &Arc<Context>, access: Access) -> Result<Self> {
        budget::install();
        Self::new(Connection::open_in_memory()?, Some(Arc::clone(context)), access)
    }

    /// Read-only, over every table with these rows, each of which has the same columns.
    pub fn of_rows(tables: BTreeMap<&str, Vec<Vec<(&str, Value)>>>) -> Result<Self> {
        Ok(Self {
            has_all_tables: true,
            ..Self::new(snapshot::in_memory(tables)?, None, Access::Snapshot)?
        })
    }

    /// Lets a large sort spill to a temporary file. A client's may not, since that would escape its limits.
    pub fn for_saving(context: &Arc<Context>) -> Result<Self> {
        budget::install();
        let connection = Connection::open_in_memory()?;
        // A service may have nowhere to write.
        let can_spill = tempfile::tempfile().is_ok();
        connection.pragma_update(None, "temp_store", if can_spill { "file" } else { "memory" })?;
        Self::new(connection, Some(Arc::clone(context)), Access::Agent)
    }

    pub(super) fn new(
        mut connection: Connection,
        live: Option<Arc<Context>>,
        access: Access,
    ) -> Result<Self> {
        let variables =
            live.as_ref().filter(|_| access != Access::Agent).map(|it| &it.store().variables);
        let limits = variables.map_or(Limits::LOCAL, Limits::of);
        let scratch = SharedScratch::new(limits);
        confine(&mut connection, variables.is_some())?;
        let state = State::new(limits);
        functions::register(&connection, &state)?;
        if let Some(context) = &live {
            vtab::register(&connection, context, &scratch)?;
        }
        let refusals = scratch.clone();
        connection.authorizer(Some(move |request: rusqlite::hooks::AuthContext<'_>| {
            let Err(reason) = authorizer::check(&request, access) else {
                return Authorization::Allow;
            };
            refusals.lock().refusal.get_or_insert(Cause::Denied.with(reason));
            Authorization::Deny
        }))?;
        let database = Arc::new(Mutex::new(clients::SCHEMAS[0]));
        let current = Arc::clone(&database);
        functions::register_fact(&connection, &["database", "schema"], move || {
            current.lock().map(|name| *name).ok().into()
        })?;
        functions::register_fact(&connection, &["version"], || clients::MYSQL_VERSION.into())?;
        let is_cancelled = Arc::new(|| false);
        let mut session = Self {
            has_all_tables: live.is_some(),
            connection,
            live,
            access,
            limits,
            scratch,
            state,
            catalog: Catalog::default(),
            is_cancelled,
            database,
            warnings: Vec::new(),
            transaction: Transaction::default(),
        };
        // The control socket and snapshots have no login.
        session.introduce(0, "waitscope")?;
        Ok(session)
    }

    /// Gives it the functions by which a MySQL client asks who it is.
    pub fn introduce(&mut self, id: u32, user: &str) -> Result<()> {
        let user = format!("{user}@localhost");
        functions::register_fact(
            &self.connection,
            &["user", "current_user", "session_user", "system_user"],
            move || user.as_str().into(),
        )?;
        Ok(functions::register_fact(&self.connection, &["connection_id"], move || {
            u64::from(id).into()
        })?)
    }

    pub fn use_database(&mut self, name: &str) -> Result<()> {
        let known = clients::SCHEMAS
            .into_iter()
            .chain(["information_schema"])
            .find(|it| it.eq_ignore_ascii_case(name));
        let unknown = || {
            Cause::UnknownDatabase
                .with(format!("unknown database '{name}'; there are performance_schema and sys"))
        };
        *self.database.lock().unwrap_or_else(PoisonError::into_inner) =
            known.ok_or_else(unknown)?;
        Ok(())
    }

    /// The columns that a statement with parameters will have, found without running it.
    pub fn heading_of(&mut self, sql: &str) -> Result<Answer> {
        let blank = clients::bind(sql, &[]);
        match dialect::translate(&blank)? {
            Command::Sqlite(sql) => {
                let Rewritten { sql, into, .. } = rewrite(&sql, &self.catalog, self.limits.memory)?;
                if !into.is_empty() {
                    return Ok(Answer::default());
                }
                self.confined(|session| Ok(heading(&session.connection.prepare(&sql)?)))
            }
            Command::ShowDatabases
            | Command::ShowTables(_)
            | Command::Describe(_)
            | Command::ShowCreate(_) => self.execute(&blank),
            _ => Ok(Answer::default()),
        }
    }

    /// `test` is asked now and then while a statement runs.
    pub fn cancel_when(&mut self, test: impl Fn() -> bool + Send + Sync + 'static) {
        self.is_cancelled = Arc::new(test);
    }

    fn edit(&mut self, edits: Vec<Edit>) -> Result<Answer> {
        let warnings = edits.iter().filter_map(|edit| match edit {
            Edit::Setup(change) => change.warning(),
            _ => None,
        });
        let answer = Answer { warnings: warnings.collect(), ..Answer::default() };
        let declared = self.transaction.read_only.then_some("the transaction is READ ONLY");
        match (&self.live, self.access.read_only().or(declared)) {
            (Some(context), None) => context.remote.edit(edits)?,
            (_, reason) => return Err(Cause::Denied.with(reason.unwrap_or_default())),
        }
        self.transaction.has_written = true;
        Ok(answer)
    }

    fn dispatch(&mut self, sql: &str, sink: Option<Sink<'_>>) -> Result<Answer> {
        if sql.len() > LONGEST_STATEMENT {
            return Err(Cause::TooLarge.with(STATEMENT_TOO_LONG));
        }
        let warnings = std::mem::take(&mut self.warnings);
        let odd_space = characters::check(sql)?;
        let mut answer =
            match dialect::translate(sql)? {
                Command::Sqlite(sql) => self.run(&sql, sink),
                Command::Do(sql) => self
                    .run(&sql, None)
                    .map(|it| Answer { warnings: it.warnings, ..Answer::default() }),
                Command::Rules(rules) => self.apply(rules),
                Command::Truncate(name) => self.truncate(&name),
                Command::FlushStatus => self.edit(vec![Edit::Truncate(Truncate::Status)]),
                Command::ShowDatabases => Ok(Answer::new(
                    &["Database"],
                    clients::SCHEMAS.map(|name| vec![name.into()]).into(),
                )),
                Command::ShowTables(pattern) => self.show_tables(&pattern),
                Command::Describe(name) => show::describe(&name),
                Command::ShowCreate(name) => show::create_table(&name),
                Command::ShowWarnings => {
                    let rows = warnings
                        .into_iter()
                        .map(|text| vec!["Warning".into(), 1105u64.into(), text.into()]);
                    Ok(Answer::new(&["Level", "Code", "Message"], rows.collect()))
                }
                Command::Use(name) => self.use_database(&name).map(|()| Answer::default()),
                Command::Kill { .. } => Err(Cause::Denied
                    .with("KILL is for MySQL's clients; here, Ctrl-C cancels a statement")),
                Command::Begin { read_only } => {
                    self.transaction = Transaction { read_only, has_written: false };
                    Ok(Answer::default())
                }
                Command::Commit => {
                    self.transaction = Transaction::default();
                    Ok(Answer::default())
                }
                Command::Rollback => {
                    let warning = std::mem::take(&mut self.transaction).has_written.then(|| {
                        "there are no transactions, so the changes were not rolled back".to_owned()
                    });
                    Ok(Answer { warnings: warning.into_iter().collect(), ..Answer::default() })
                }
                Command::Nothing => Ok(Answer::default()),
            }?;
        answer.warnings.extend(odd_space);
        self.warnings.clone_from(&answer.warnings);
        Ok(answer)
    }

    fn run(&mut self, sql: &str, sink: Option<Sink<'_>>) -> Result<Answer> {
        let Rewritten { sql, columns, into, defines, assigned, warnings } =
            rewrite(sql, &self.catalog, self.limits.memory)?;
        if let Some(context) = &self.live {
            context.remote.catch_up()?;
        }
        let answer = self.confined(|session| match &into[..] {
            [] => session.fetch(&sql, sink),
            names => session.assign(names, &sql),
        });
        // Even a statement that fails may have set some.
        for name in assigned.iter().chain(&into) {
            let written = into.iter().rposition(|it| it == name).and_then(|at| columns.get(at));
            let written =
                written.filter(|_| answer.as_ref().is_ok_and(|it| it.warnings.is_empty()));
            let kind = written.map(|it| it.kind).filter(|kind| *kind != Type::Unknown);
            self.catalog
                .define_variable(name.clone(), kind.unwrap_or_else(|| self.state.type_of(name)));
        }
        let mut answer = answer?;
        if let Some(name) = defines {
            self.catalog.define_table(name, columns);
        }
        answer.warnings.extend(warnings);
        Ok(answer)
    }

    /// Puts the one row of a `SELECT` into user variables. It warns if there is none.
    fn assign(&self, names: &[String], sql: &str) -> Result<Answer> {
        let Answer { columns, rows, .. } =
            self.fetch(&format!("SELECT * FROM ({sql}) LIMIT 2"), None)?;
        let (wanted, given) = (names.len(), columns.len());
        ensure!(wanted == given, "INTO names {wanted} variables for {given} columns");
        ensure!(rows.len() <= 1, "SELECT ... INTO gave more than one row; add LIMIT 1");
        let Some(row) = rows.first() else {
            let warnings =
                vec!["SELECT ... INTO gave no row, so the variables keep their values".to_owned()];
            return Ok(Answer { warnings, ..Answer::default() });
        };
        names.iter().zip(row).try_for_each(|(name, value)| self.state.assign(name, value))?;
        Ok(Answer::default())
    }

    /// Does the work within the limits, and then makes the edits that it asked for.
    fn confined(&mut self, work: impl FnOnce(&Self) -> Result<Answer>) -> Result<Answer> {
        let interrupt = Interrupt::new(self.limits.time, Arc::clone(&self.is_cancelled));
        let mut watched = interrupt.clone();
        self.connection.progress_handler(100, Some(move || watched.is_due()))?;
        self.state.begin_statement(interrupt.clone());
        let limit = budget::Limit::begin(self.limits.memory);
        let answer = work(self);
        drop(limit);
        let (edits, refusal) = self.scratch.finish();
        let refusal = refusal.or(self.state.end_statement());
        budget::release_spare();
        let mut answer = answer
            .map_err(|error| fault::explain(error, refusal, &self.limits, interrupt.is_late()))?;
        self.transaction.has_written |= answer.matched > 0;
        if !edits.is_empty() {
            answer.warnings = self.edit(edits)?.warnings;
        }
        Ok(answer)
    }

    fn fetch(&self, sql: &str, mut sink: Option<Sink<'_>>) -> Result<Answer> {
        const PART: usize = 256 << 10;
        let before = self.connection.total_changes();
        let mut statement = self.connection.prepare(sql)?;
        if statement.parameter_count() > 0 {
            return Err(Cause::Syntax.with("bad SQL: it has a parameter, which has no value"));
        }
        let mut answer = heading(&statement);
        let (mut held, mut bytes, mut cursor) = (Charge::default(), 0, statement.query([])?);
        while let Some(row) = cursor.next()? {
            let cells = (0..answer.columns.len()).map(|at| row.get_ref(at).map(Value::from));
            let row = cells.collect::<Result<Vec<_>, _>>()?;
            let size = Value::row_size(&row);
            if !held.add(size) {
                return Err(self.limits.too_large());
            }
            answer.rows.push(row);
            bytes += size;
            if let Some(sink) = sink.as_mut().filter(|_| bytes >= PART) {
                (held, bytes) = (Charge::default(), 0);
                if !sink(std::mem::take(&mut answer.rows)) {
                    return Err(Cause::Cancelled.with("the client has stopped reading"));
                }
            }
        }
        answer.matched = self.connection.total_changes() - before;
        Ok(answer)
    }

    fn truncate(&mut self, name: &str) -> Result<Answer> {
        let relation = show::find(name)?;
        let Some(what) = relation.writes.truncate else {
            return Err(Cause::Denied.with(format!(
                "TRUNCATE is not allowed on {}: the table is read-only",
                relation.name
            )));
        };
        self.edit(vec![Edit::Truncate(what)])
    }

    fn show_tables(&mut self, pattern: &Pattern) -> Result<Answer> {
        let mut rows = if self.has_all_tables {
            RELATIONS.iter().map(|relation| vec![relation.name.as_str().into()]).collect()
        } else {
            self.run("SELECT name FROM sqlite_master WHERE type = 'table'", None)?.rows
        };
        rows.retain(|row| pattern.matches(&row[0].to_string()));
        rows.sort_by_key(|row| row[0].to_string());
        Ok(Answer::new(&["Tables_in_performance_schema"], rows))
    }
}

fn heading(statement: &rusqlite::Statement<'_>) -> Answer {
    Answer {
        columns: statement.column_names().map(clients::restore_variables).collect(),
        declared: statement.columns().map(|column| column.decl_type().map(str::to_owned)).collect(),
        ..Answer::default()
    }
}

/// Takes from SQLite all that a client or a snapshot could abuse.
fn confine(connection: &mut Connection, is_shared: bool) -> Result<()> {
    if connection.pragma_query_value(None, "temp_store", |row| row.get::<_, i32>(0))? == 0 {
        connection.pragma_update(None, "temp_store", "memory")?;
    }
    connection.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    connection.set_limit(Limit::SQLITE_LIMIT_LIKE_PATTERN_LENGTH, LONGEST_PATTERN as i32)?;
    if is_shared {
        // Some functions are quadratic in it, and cannot be broken off.
        connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, LONGEST_VALUE as i32)?;
    }
    for (option, on) in [
        (DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true),
        (DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false),
        (DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false),
    ] {
        connection.set_db_config(option, on)?;
    }
    // SAFETY: the handle is open. Null keeps no module: full-text search, R-trees and page statistics go.
    unsafe { rusqlite::ffi::sqlite3_drop_modules(connection.handle(), std::ptr::null_mut()) };
    Ok(())
}

impl Database for Session {
    fn execute(&mut self, sql: &str) -> Result<Answer> {
        self.dispatch(sql, None)
    }

    fn stream(&mut self, sql: &str, sink: Sink<'_>) -> Result<Answer> {
        self.dispatch(sql, Some(sink))
    }

    fn apply(&mut self, rules: Vec<Rule>) -> Result<Answer> {
        self.edit(rules.iter().cloned().map(Change::Instruments).map(Edit::Setup).collect())?;
        let rows = self.run("SELECT NAME FROM setup_instruments", None)?.rows;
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
