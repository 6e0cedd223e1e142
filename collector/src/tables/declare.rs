//! How a table is declared: where its rows come from, and each column with the way to read it.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, bail};

use super::{
    Value,
    pages::{PAGE_ROWS, Page},
};
use crate::{
    instrument::{InstrumentId, Kind},
    store::{Edit, Handle, Remote, Stat, Store, Truncate},
};

/// What tables read from.
pub struct Context {
    pub remote: Arc<dyn Remote>,
    /// Rows of `global_variables` that the store does not hold.
    pub facts: Vec<(&'static str, String)>,
    /// The store has stopped changing and is read in order, so a large table needs no whole copy.
    pub is_final: bool,
}

impl Context {
    pub fn store(&self) -> &Store {
        self.remote.store()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Integer,
    Real,
    Picos,
    Bytes,
    Address,
    /// Text that is compared without regard to letter case.
    Name,
    Text,
    /// A number if it looks like one, else text.
    Mixed,
}

impl Type {
    /// As `DESCRIBE` has it.
    pub fn data_type(self) -> String {
        self.sql().split(' ').next().unwrap_or_default().to_lowercase()
    }

    pub const fn sql(self) -> &'static str {
        match self {
            Self::Integer | Self::Picos | Self::Bytes | Self::Address => "BIGINT",
            Self::Real => "DOUBLE",
            Self::Name => "TEXT COLLATE NOCASE",
            Self::Text => "TEXT",
            Self::Mixed => "NUMERIC COLLATE NOCASE",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub kind: Type,
    pub writable: bool,
    pub about: &'static str,
}

impl Column {
    pub fn new(name: impl Into<String>, kind: Type) -> Self {
        Self { name: name.into(), kind, writable: false, about: "" }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Writes {
    pub insert: Option<fn(&Assigned<'_>) -> Result<Edit>>,
    pub delete: bool,
    pub truncate: Option<Truncate>,
}

type Load = Box<dyn Fn(&Context) -> Result<Box<dyn Rows>> + Send + Sync>;

pub enum Body {
    Table(Load),
    /// A `SELECT` with the relation's columns.
    View(String),
}

pub struct Relation {
    pub name: String,
    pub about: String,
    pub columns: Vec<Column>,
    pub writes: Writes,
    pub body: Body,
}

impl Relation {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name.eq_ignore_ascii_case(name))
    }

    /// The part of `CREATE TABLE` in parentheses.
    pub fn schema(&self) -> String {
        let columns = self.columns.iter().map(|it| format!("\"{}\" {}", it.name, it.kind.sql()));
        columns.collect::<Vec<_>>().join(", ")
    }
}

/// A copy of a table's records. A cell is worked out only if a query asks for it.
pub trait Rows: Send + Sync {
    fn count(&self) -> usize;
    fn bytes(&self) -> usize;
    fn cell(&self, row: usize, column: usize, context: &Context) -> Value;
    /// The edit that updates a row, or deletes it if nothing is assigned.
    fn edit(&self, row: usize, assigned: Option<&Assigned<'_>>) -> Result<Option<Edit>>;
}

/// The columns that an `INSERT` or `UPDATE` sets.
pub struct Assigned<'a>(pub Vec<(&'a Column, Value)>);

impl Assigned<'_> {
    pub fn text(&self, name: &str) -> Result<Option<String>> {
        match self.0.iter().find(|(column, _)| column.name == name) {
            None => Ok(None),
            Some((_, Value::Null)) => bail!("{name} cannot be NULL"),
            Some((_, value)) => Ok(Some(value.to_string())),
        }
    }

    pub fn yes_or_no(&self, name: &str) -> Result<Option<bool>> {
        match self.text(name)? {
            None => Ok(None),
            Some(text) if text.eq_ignore_ascii_case("YES") => Ok(Some(true)),
            Some(text) if text.eq_ignore_ascii_case("NO") => Ok(Some(false)),
            Some(text) => bail!("{name} takes 'YES' or 'NO', not '{text}'"),
        }
    }
}

type Scan<R> =
    Arc<dyn for<'a> Fn(&'a Context) -> Result<Box<dyn Iterator<Item = R> + 'a>> + Send + Sync>;
type Cell<R> = Box<dyn Fn(&R, &Context) -> Value + Send + Sync>;
type Editor<R> = fn(&R, Option<&Assigned<'_>>) -> Result<Option<Edit>>;
type Source<R> = Box<dyn Fn(&Context) -> Result<Vec<R>> + Send + Sync>;

pub struct Table<R> {
    source: Source<R>,
    scan: Option<Scan<R>>,
    columns: Vec<Column>,
    cells: Vec<Cell<R>>,
    editor: Option<Editor<R>>,
    writes: Writes,
}

struct Loaded<R> {
    rows: Vec<R>,
    cells: Arc<[Cell<R>]>,
    editor: Option<Editor<R>>,
}

impl<R: Send + Sync> Rows for Loaded<R> {
    fn count(&self) -> usize {
        self.rows.len()
    }

    fn bytes(&self) -> usize {
        size_of_val(self.rows.as_slice())
    }

    fn cell(&self, row: usize, column: usize, context: &Context) -> Value {
        let found = self.rows.get(row).zip(self.cells.get(column));
        found.map_or(Value::Null, |(row, cell)| cell(row, context))
    }

    fn edit(&self, row: usize, assigned: Option<&Assigned<'_>>) -> Result<Option<Edit>> {
        let Some((row, editor)) = self.rows.get(row).zip(self.editor) else {
            bail!("the table is read-only");
        };
        editor(row, assigned)
    }
}

struct Paged<R> {
    scan: Scan<R>,
    cells: Arc<[Cell<R>]>,
    count: usize,
    page: Mutex<Page<R>>,
}

impl<R: Send + Sync> Rows for Paged<R> {
    fn count(&self) -> usize {
        self.count
    }

    fn bytes(&self) -> usize {
        self.count.min(PAGE_ROWS) * size_of::<R>()
    }

    fn cell(&self, row: usize, column: usize, context: &Context) -> Value {
        let mut page = self.page.lock().unwrap_or_else(PoisonError::into_inner);
        let found = page.row(row, || (self.scan)(context).into_iter().flatten());
        found.zip(self.cells.get(column)).map_or(Value::Null, |(row, cell)| cell(row, context))
    }

    fn edit(&self, _: usize, _: Option<&Assigned<'_>>) -> Result<Option<Edit>> {
        bail!("the table is read-only")
    }
}

impl<R: Send + Sync + 'static> Table<R> {
    pub fn new(source: impl Fn(&Context) -> Result<Vec<R>> + Send + Sync + 'static) -> Self {
        Self {
            source: Box::new(source),
            scan: None,
            columns: Vec::new(),
            cells: Vec::new(),
            editor: None,
            writes: Writes::default(),
        }
    }

    /// For rows that are only copied from the store.
    pub fn of(source: impl Fn(&Store) -> Vec<R> + Send + Sync + 'static) -> Self {
        Self::new(move |context| Ok(source(context.store())))
    }

    /// For a table that may have millions of rows.
    pub fn large(
        scan: impl for<'a> Fn(&'a Context) -> Result<Box<dyn Iterator<Item = R> + 'a>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        let scan: Scan<R> = Arc::new(scan);
        Self {
            scan: Some(Arc::clone(&scan)),
            ..Self::new(move |context| Ok(scan(context)?.collect()))
        }
    }

    /// For rows that add up several records.
    pub fn adding_up(source: impl Fn(&Store) -> Vec<R> + Send + Sync + 'static) -> Self {
        Self::new(move |context| context.remote.add_up(&source))
    }

    /// A column that needs more than its row.
    pub fn lookup<V: Into<Value>>(
        mut self,
        name: impl Into<String>,
        kind: Type,
        cell: impl Fn(&R, &Store) -> V + Send + Sync + 'static,
    ) -> Self {
        self.columns.push(Column::new(name, kind));
        self.cells.push(Box::new(move |row, context| cell(row, context.store()).into()));
        self
    }

    pub fn column<V: Into<Value>>(
        self,
        name: impl Into<String>,
        kind: Type,
        cell: impl Fn(&R) -> V + Send + Sync + 'static,
    ) -> Self {
        self.lookup(name, kind, move |row, _| cell(row))
    }

    /// One of MySQL's columns that has no meaning here.
    pub fn null(self, name: impl Into<String>, kind: Type) -> Self {
        self.column(name, kind, |_| Value::Null).about("Always NULL")
    }

    pub fn instrument(
        self,
        name: &'static str,
        id: impl Fn(&R) -> InstrumentId + Send + Sync + 'static,
    ) -> Self {
        self.lookup(name, Type::Name, move |row, store| {
            store.instrument(id(row)).map(|label| Arc::clone(&label.name))
        })
    }

    pub fn site(self, name: &'static str, site: fn(&R) -> Handle) -> Self {
        self.lookup(name, Type::Text, move |row, store| store.site_name(site(row)))
    }

    /// Count, sum, minimum, average and maximum. `suffix` is `READ`, `WRITE` and so on.
    pub fn stat(
        self,
        suffix: &str,
        stat: impl Fn(&R) -> Stat + Copy + Send + Sync + 'static,
    ) -> Self {
        let count = if suffix == "WAIT" { "STAR" } else { suffix };
        self.column(format!("COUNT_{count}"), Type::Integer, move |row| stat(row).count)
            .column(format!("SUM_TIMER_{suffix}"), Type::Picos, move |row| stat(row).sum())
            .column(format!("MIN_TIMER_{suffix}"), Type::Picos, move |row| stat(row).min())
            .column(format!("AVG_TIMER_{suffix}"), Type::Picos, move |row| stat(row).average())
            .column(format!("MAX_TIMER_{suffix}"), Type::Picos, move |row| stat(row).max())
    }

    /// The waits that slept. `stat` gives their instrument, unless they can be no function's calls.
    pub fn blocked(
        self,
        stat: impl Fn(&R) -> (Option<InstrumentId>, Stat) + Copy + Send + Sync + 'static,
    ) -> Self {
        let known = move |row: &R, store: &Store| {
            let (instrument, stat) = stat(row);
            let kind = instrument.and_then(|id| store.instrument(id)).map(|it| it.kind);
            (!matches!(kind, Some(Kind::Function(_)))).then_some(stat)
        };
        self.lookup("COUNT_BLOCKED", Type::Integer, move |row, store| {
            Some(known(row, store)?.count_blocked)
        })
        .about("The waits that slept; NULL for a function of your own")
        .lookup("SUM_TIMER_BLOCKED", Type::Picos, move |row, store| {
            Some(known(row, store)?.blocked())
        })
        .about("The part of SUM_TIMER_WAIT that was spent asleep")
    }

    fn last(mut self, change: impl FnOnce(&mut Column)) -> Self {
        self.columns.last_mut().map(change);
        self
    }

    /// Describes the last column.
    pub fn about(self, about: &'static str) -> Self {
        self.last(|column| column.about = about)
    }

    /// Lets `UPDATE` set the last column.
    pub fn writable(self) -> Self {
        self.last(|column| column.writable = true)
    }

    pub fn editor(mut self, editor: Editor<R>) -> Self {
        self.editor = Some(editor);
        self
    }

    /// Allows `INSERT` and `DELETE`.
    pub fn inserter(mut self, insert: fn(&Assigned<'_>) -> Result<Edit>) -> Self {
        (self.writes.insert, self.writes.delete) = (Some(insert), true);
        self
    }

    pub fn truncates(mut self, what: Truncate) -> Self {
        self.writes.truncate = Some(what);
        self
    }

    pub fn named(self, name: impl Into<String>, about: impl Into<String>) -> Relation {
        let Self { source, scan, columns, cells, editor, writes } = self;
        let cells: Arc<[_]> = cells.into();
        let load: Load = Box::new(move |context| {
            if let Some(scan) = scan.clone().filter(|_| context.is_final) {
                let (count, cells) = (scan(context)?.count(), Arc::clone(&cells));
                return Ok(Box::new(Paged { scan, cells, count, page: Mutex::new(Page::EMPTY) }));
            }
            Ok(Box::new(Loaded { rows: source(context)?, cells: Arc::clone(&cells), editor }))
        });
        Relation {
            name: name.into(),
            about: about.into(),
            columns,
            writes,
            body: Body::Table(load),
        }
    }
}
