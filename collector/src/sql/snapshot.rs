//! Snapshots: plain SQLite files that hold every table and view as an ordinary table.

use std::{
    collections::BTreeMap, fmt::Write as _, fs, io::Read as _, os::unix::ffi::OsStrExt as _,
    path::Path,
};

use anyhow::{Context as _, Result, anyhow, ensure};
use rusqlite::{Connection, OpenFlags, config::DbConfig, params_from_iter};

use super::{Access, Database, Session, budget};
use crate::{
    paths::Draft,
    tables::{self, Body, Value},
};

/// In `PRAGMA user_version`.
pub const FORMAT_VERSION: i32 = 1;
/// In `PRAGMA application_id`.
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"wscp");

/// As immutable, so that SQLite neither reads nor makes a journal beside it.
fn connect(path: &Path) -> Result<Connection> {
    let mut uri = "file:".to_owned();
    for byte in std::path::absolute(path)?.as_os_str().as_bytes() {
        write!(uri, "%{byte:02x}")?;
    }
    budget::install();
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(uri + "?immutable=1", flags)?;
    // We write only tables. A view in the file would be someone else's SQL.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false)?;
    connection.pragma_update(None, "cell_size_check", true)?;
    Ok(connection)
}

/// The file may come from anyone.
pub fn open(path: &Path) -> Result<Session> {
    let open = || {
        ensure!(fs::metadata(path)?.is_file(), "it is not a file");
        let mut magic = Vec::new();
        fs::File::open(path)?.take(16).read_to_end(&mut magic)?;
        ensure!(magic == b"SQLite format 3\0", "it is not a waitscope snapshot");
        let connection = connect(path)?;
        let pragma = |name| {
            let value = connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
            value.map_err(|error| anyhow!("it is damaged ({error})"))
        };
        ensure!(pragma("application_id")? == APPLICATION_ID, "it is not a waitscope snapshot");
        let version = pragma("user_version")?;
        ensure!(
            version <= FORMAT_VERSION,
            "its format, version {version}, needs a newer waitscope"
        );
        ensure_plain(&connection)?;
        Session::new(connection, None, Access::Snapshot)
    };
    open().with_context(|| format!("cannot open the snapshot {}", path.display()))
}

/// Views are off and modules are gone, so this only gives a clearer error.
fn ensure_plain(connection: &Connection) -> Result<()> {
    let mut odd = connection.prepare("SELECT name FROM sqlite_master WHERE rootpage = 0")?;
    for name in odd.query_map([], |row| row.get::<_, String>(0))?.flatten() {
        ensure!(tables::named(&name).is_none(), "its {name} is not a plain table");
    }
    Ok(())
}

/// Fails as [`save`] would, but leaves nothing behind.
pub fn try_path(path: &Path) -> Result<()> {
    Draft::new(path).map(drop).with_context(|| cannot_save(path))
}

fn cannot_save(path: &Path) -> String {
    format!("cannot save to {}", path.display())
}

/// The rows go to the file as they are read.
pub fn save(source: &mut dyn Database, path: &Path) -> Result<fs::File> {
    let mut write_at = |path: &Path| {
        budget::install();
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NOFOLLOW;
        copy_tables(source, &mut Connection::open_with_flags(path, flags)?)
    };
    let mut save = || {
        let draft = Draft::new(path)?;
        if let Some(path) = draft.settled_path() {
            write_at(&path)?;
            return draft.finish(std::io::empty());
        }
        // SQLite opens files by name, and there another user could redirect a name.
        let elsewhere = tempfile::NamedTempFile::new_in("/var/tmp")
            .or_else(|_| tempfile::NamedTempFile::new())?;
        write_at(&elsewhere.path().canonicalize()?)?;
        draft.finish(elsewhere.as_file())
    };
    save().with_context(|| cannot_save(path))
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn insert_into(table: &str, columns: &[&str]) -> String {
    let names: Vec<_> = columns.iter().map(|it| quoted(it)).collect();
    format!(
        "INSERT INTO {} ({}) VALUES ({})",
        quoted(table),
        names.join(", "),
        vec!["?"; names.len()].join(", ")
    )
}

fn copy_tables(source: &mut dyn Database, connection: &mut Connection) -> Result<()> {
    connection.execute_batch(&format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
    ))?;
    let transaction = connection.transaction()?;
    // The source's own list, since it may be of another release.
    for row in source.execute("SHOW TABLES")?.rows {
        let name = row.first().and_then(|name| name.as_text()).unwrap_or_default();
        let select = format!("SELECT * FROM {}", quoted(name));
        let columns = source.execute(&format!("{select} LIMIT 0"))?.columns;
        let declared = columns.iter().map(|column| {
            let declared = tables::named(name).and_then(|relation| relation.column(column));
            format!("{} {}", quoted(column), declared.map_or("", |it| it.kind.sql()))
        });
        transaction.execute(
            &format!("CREATE TABLE {} ({})", quoted(name), declared.collect::<Vec<_>>().join(", ")),
            [],
        )?;
        let mut insert = transaction
            .prepare(&insert_into(name, &columns.iter().map(String::as_str).collect::<Vec<_>>()))?;
        let mut write = |rows: Vec<Vec<Value>>| {
            rows.iter().try_for_each(|row| insert.execute(params_from_iter(row)).map(drop))
        };
        let mut written = Ok(());
        let last = source.stream(&select, &mut |rows| {
            written = write(rows);
            written.is_ok()
        });
        written?;
        write(last?.rows)?;
    }
    Ok(transaction.commit()?)
}

/// Every table and view. A column that the rows lack is NULL.
pub(super) fn in_memory(rows: BTreeMap<&str, Vec<Vec<(&str, Value)>>>) -> Result<Connection> {
    budget::install();
    let mut connection = Connection::open_in_memory()?;
    let transaction = connection.transaction()?;
    for relation in tables::RELATIONS.iter() {
        let name = quoted(&relation.name);
        let create = match &relation.body {
            Body::Table(_) => format!("CREATE TABLE {name} ({})", relation.schema()),
            Body::View(select) => format!("CREATE VIEW {name} AS {select}"),
        };
        transaction.execute(&create, [])?;
    }
    for (table, rows) in rows {
        let Some(first) = rows.first() else { continue };
        let mut insert = transaction
            .prepare(&insert_into(table, &first.iter().map(|it| it.0).collect::<Vec<_>>()))?;
        for row in rows {
            insert.execute(params_from_iter(row.iter().map(|it| &it.1)))?;
        }
    }
    transaction.commit()?;
    Ok(connection)
}
