//! Each table as a SQLite virtual table.

use std::{
    borrow::Cow,
    collections::HashMap,
    ffi::{CStr, CString, c_int},
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use rusqlite::{
    Connection, Error, Result, ffi,
    types::ValueRef,
    vtab::{
        self, CreateVTab, Filters, IndexConstraintOp, IndexInfo, Inserts, Module, UpdateVTab,
        Updates, VTab, VTabConfig, VTabConnection, VTabCursor, VTabKind,
    },
};

use super::{budget::Charge, limits::Limits};
use crate::{
    store::Edit,
    tables::{Assigned, Body, Context, RELATIONS, Relation, Rows, Type, Value},
};

/// What one statement has read and wants to change.
#[derive(Default)]
pub struct Scratch {
    /// A table is copied once, so that joins and subqueries agree with each other.
    copies: HashMap<&'static str, Arc<Copy>>,
    /// Sent together once the statement has succeeded.
    edits: Vec<Edit>,
    pub refusal: Option<anyhow::Error>,
    held: Charge,
}

#[derive(Clone)]
pub struct SharedScratch(Arc<Mutex<Scratch>>, Limits);

impl SharedScratch {
    pub fn new(limits: Limits) -> Self {
        Self(Arc::default(), limits)
    }

    /// Ends the statement, and gives its edits and its refusal.
    pub fn finish(&self) -> (Vec<Edit>, Option<anyhow::Error>) {
        let Scratch { edits, refusal, .. } = std::mem::take(&mut *self.lock());
        (edits, refusal)
    }

    fn charge(&self, bytes: usize) -> Result<()> {
        let mut scratch = self.lock();
        if scratch.held.add(bytes) {
            return Ok(());
        }
        scratch.refusal = Some(self.1.too_large());
        Err(Error::InvalidQuery)
    }

    pub fn lock(&self) -> MutexGuard<'_, Scratch> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Integer(i64),
    /// In lower case. SQLite checks each match again.
    Text(String),
}

impl Key {
    /// `None` if SQLite would have to convert the value to compare it.
    fn new(value: Value, kind: Type) -> Option<Self> {
        match (value, matches!(kind, Type::Name | Type::Text)) {
            (Value::Integer(number), false) => Some(Self::Integer(number)),
            (Value::Text(text), true) => Some(Self::Text(text.to_ascii_lowercase())),
            _ => None,
        }
    }
}

struct Copy {
    rows: Box<dyn Rows>,
    /// By column, built when a join first looks a value up.
    indexes: Vec<OnceLock<HashMap<Key, Vec<usize>>>>,
}

#[derive(Clone)]
struct Source {
    relation: &'static Relation,
    context: Arc<Context>,
    scratch: SharedScratch,
}

/// With the name of an instrument, spelled out as a pattern.
const EDIT_SIZE: usize = 512;
/// Of a row in a join's index, at the most.
const INDEX_ENTRY_SIZE: usize = 96;

fn failure(error: anyhow::Error) -> Error {
    Error::ModuleError(format!("{error:#}"))
}

impl Source {
    fn copy(&self) -> Result<Arc<Copy>> {
        let Relation { name, body: Body::Table(load), columns, .. } = self.relation else {
            return Err(Error::InvalidQuery);
        };
        if let Some(copy) = self.scratch.lock().copies.get(name.as_str()) {
            return Ok(Arc::clone(copy));
        }
        let rows = load(&self.context).map_err(failure)?;
        self.scratch.charge(rows.bytes())?;
        let copy =
            Arc::new(Copy { rows, indexes: columns.iter().map(|_| OnceLock::new()).collect() });
        self.scratch.lock().copies.insert(name, Arc::clone(&copy));
        Ok(copy)
    }

    fn edit(&self, row: ValueRef<'_>, assigned: Option<&Assigned<'_>>) -> Result<()> {
        let row = row.as_i64().ok().and_then(|row| row.try_into().ok()).unwrap_or(usize::MAX);
        let edit = self.copy()?.rows.edit(row, assigned).map_err(failure)?;
        self.scratch.lock().edits.extend(edit);
        self.scratch.charge(EDIT_SIZE)
    }
}

pub fn register(
    connection: &Connection,
    context: &Arc<Context>,
    scratch: &SharedScratch,
) -> Result<()> {
    const MODULE: Module<Table> = Module::update_module();
    for relation in RELATIONS.iter() {
        match &relation.body {
            Body::Table(_) => {
                let source =
                    Source { relation, context: Arc::clone(context), scratch: scratch.clone() };
                connection.create_module(
                    relation.name.as_str(),
                    &MODULE,
                    Some(AssertUnwindSafe(source)),
                )?;
            }
            Body::View(select) => {
                connection
                    .execute(&format!("CREATE VIEW \"{}\" AS {select}", relation.name), [])?;
            }
        }
    }
    Ok(())
}

#[repr(C)]
struct Table {
    base: ffi::sqlite3_vtab,
    source: Source,
}

// SAFETY: `base` belongs to the connection, which one thread uses at a time.
unsafe impl Send for Table {}

// SAFETY: `Table` is `repr(C)` and begins with SQLite's own struct.
unsafe impl VTab for Table {
    type Aux = AssertUnwindSafe<Source>;
    type Cursor<'a> = Cursor<'a>;

    fn connect(
        connection: &mut VTabConnection,
        source: Option<&Self::Aux>,
        _: &str,
        _: &str,
        _: &str,
        _: &[&str],
    ) -> Result<(Cow<'static, CStr>, Self)> {
        let source = source.ok_or(Error::InvalidQuery)?.0.clone();
        connection.config(VTabConfig::Innocuous)?;
        let schema = CString::new(format!("CREATE TABLE x({})", source.relation.schema()))?;
        Ok((schema.into(), Self { base: ffi::sqlite3_vtab::default(), source }))
    }

    /// Offers a look-up on one column, so that a join is not quadratic.
    fn best_index(&self, info: &mut IndexInfo) -> Result<bool> {
        let equalities = info.constraints().enumerate().filter(|(_, it)| {
            it.is_usable()
                && it.column() >= 0
                && it.operator() == IndexConstraintOp::SQLITE_INDEX_CONSTRAINT_EQ
        });
        let equalities: Vec<_> = equalities.map(|(at, it)| (at, it.column())).collect();
        // With a constant there is one look-up, and a scan is cheaper than building the index.
        let joined = equalities.into_iter().find(|&(at, _)| {
            matches!(info.rhs_value(at), Ok(None))
                && info.collation(at).is_ok_and(|it| it != "RTRIM")
        });
        if let Some((at, column)) = joined {
            info.constraint_usage(at).set_argv_index(1);
            info.set_idx_num(column);
        }
        let rows = if joined.is_some() { 10 } else { 10_000 };
        info.set_estimated_rows(rows);
        info.set_estimated_cost(rows as f64);
        Ok(true)
    }

    fn open(&self) -> Result<Cursor<'_>> {
        let (source, copy) = (&self.source, self.source.copy()?);
        Ok(Cursor { base: ffi::sqlite3_vtab_cursor::default(), source, copy, matches: None, at: 0 })
    }
}

impl CreateVTab for Table {
    const KIND: VTabKind = VTabKind::Eponymous;
}

/// The arguments of a write are the old and the new row id, and then the columns.
const FIRST_COLUMN: usize = 2;

impl UpdateVTab for Table {
    fn delete(&mut self, row: ValueRef<'_>) -> Result<()> {
        self.source.edit(row, None)
    }

    fn insert(&mut self, arguments: &Inserts<'_>) -> Result<i64> {
        let Source { relation, scratch, .. } = &self.source;
        let given =
            relation.columns.iter().zip(arguments.iter().skip(FIRST_COLUMN).map(Value::from));
        // A column that is left out arrives as NULL.
        let assigned = Assigned(given.filter(|(_, value)| *value != Value::Null).collect());
        let edit =
            relation.writes.insert.ok_or(Error::InvalidQuery)?(&assigned).map_err(failure)?;
        scratch.lock().edits.push(edit);
        scratch.charge(
            EDIT_SIZE
                + assigned.0.iter().map(|(_, it)| it.as_text().map_or(0, str::len)).sum::<usize>(),
        )?;
        Ok(0)
    }

    fn update(&mut self, arguments: &Updates<'_>) -> Result<()> {
        let values = arguments.iter().enumerate().skip(FIRST_COLUMN);
        let given = self.source.relation.columns.iter().zip(values);
        let changed = given.filter(|(_, (at, _))| !arguments.no_change(*at));
        let assigned =
            Assigned(changed.map(|(column, (_, value))| (column, value.into())).collect());
        self.source.edit(arguments.iter().next().unwrap_or(ValueRef::Null), Some(&assigned))
    }
}

#[repr(C)]
struct Cursor<'a> {
    base: ffi::sqlite3_vtab_cursor,
    source: &'a Source,
    copy: Arc<Copy>,
    /// `None` is every row.
    matches: Option<Vec<usize>>,
    at: usize,
}

impl Cursor<'_> {
    fn row(&self) -> Option<usize> {
        match &self.matches {
            Some(matches) => matches.get(self.at).copied(),
            None => Some(self.at).filter(|&at| at < self.copy.rows.count()),
        }
    }

    fn look_up(&self, column: usize, value: Value) -> Option<Vec<usize>> {
        if value == Value::Null {
            return Some(Vec::new());
        }
        let kind = self.source.relation.columns.get(column)?.kind;
        let key = Key::new(value, kind).filter(|_| !matches!(kind, Type::Real | Type::Mixed))?;
        let index = self.copy.indexes[column].get_or_init(|| {
            let mut index = HashMap::<_, Vec<_>>::new();
            for row in 0..self.copy.rows.count() {
                if let Some(key) =
                    Key::new(self.copy.rows.cell(row, column, &self.source.context), kind)
                {
                    index.entry(key).or_default().push(row);
                }
            }
            index
        });
        Some(index.get(&key).cloned().unwrap_or_default())
    }
}

// SAFETY: `Cursor` is `repr(C)` and begins with SQLite's own struct.
unsafe impl VTabCursor for Cursor<'_> {
    fn filter(&mut self, column: c_int, _: Option<&CStr>, arguments: &Filters<'_>) -> Result<()> {
        let wanted = arguments.iter().next();
        let was_indexed =
            |it: &Self| it.copy.indexes.get(column as usize).is_some_and(|it| it.get().is_some());
        let before = was_indexed(self);
        self.matches = wanted.and_then(|value| self.look_up(column as usize, value.into()));
        self.at = 0;
        if was_indexed(self) && !before {
            self.source.scratch.charge(self.copy.rows.count() * INDEX_ENTRY_SIZE)?;
        }
        Ok(())
    }

    fn next(&mut self) -> Result<()> {
        self.at += 1;
        Ok(())
    }

    fn eof(&self) -> bool {
        self.row().is_none()
    }

    fn column(&self, output: &mut vtab::Context, column: c_int) -> Result<()> {
        match self.row().filter(|_| !output.no_change()) {
            Some(row) => {
                output.set_result(self.copy.rows.cell(row, column as usize, &self.source.context))
            }
            None => Ok(()),
        }
    }

    fn rowid(&self) -> Result<i64> {
        Ok(self.row().unwrap_or_default() as i64)
    }
}
