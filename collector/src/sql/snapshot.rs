//! Snapshots: plain SQLite files that hold every table and view as an ordinary table.

use std::{
    fs::{self, File},
    io::Read as _,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, ensure};
use rusqlite::{Connection, OpenFlags, params_from_iter};
use tempfile::NamedTempFile;

use super::{Database, Session};
use crate::tables;

/// In `PRAGMA user_version`.
pub const FORMAT_VERSION: i32 = 1;
/// In `PRAGMA application_id`.
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"wscp");

/// SQLite would take a path that begins with `file:` for a URI.
fn connect(path: &Path, flags: OpenFlags) -> Result<Connection> {
    Ok(Connection::open_with_flags(std::path::absolute(path)?, flags)?)
}

pub fn open(path: &Path) -> Result<Session> {
    let open = || {
        ensure!(fs::metadata(path)?.is_file(), "it is not a file");
        let mut magic = Vec::new();
        File::open(path)?.take(16).read_to_end(&mut magic)?;
        ensure!(magic == b"SQLite format 3\0", "it is not a waitscope snapshot");
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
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
        Session::new(connection, None)
    };
    open().with_context(|| format!("cannot open the snapshot {}", path.display()))
}

/// A snapshot on its way to `path`. Until it is whole it has another name.
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
}

fn cannot_save(path: &Path) -> String {
    format!("cannot save to {}", path.display())
}

impl Draft {
    pub fn new(path: &Path) -> Result<Self> {
        let create = || {
            let replaceable =
                fs::symlink_metadata(path).map_or(true, |it| it.is_file() || it.is_symlink());
            ensure!(replaceable, "it is not a regular file");
            let directory =
                std::path::absolute(path)?.parent().context("it is not a file's name")?.to_owned();
            let file = tempfile::Builder::new().prefix(".waitscope-").tempfile_in(directory);
            // Without the temporary name, which would only confuse.
            Ok(file.map_err(|error| std::io::Error::from(error.kind()))?)
        };
        Ok(Self { file: create().with_context(|| cannot_save(path))?, path: path.to_owned() })
    }

    pub fn save(self, source: &mut dyn Database) -> Result<File> {
        let Self { file, path } = self;
        let save = || {
            copy_tables(source, file.path())?;
            file.as_file().sync_all()?;
            anyhow::Ok(file.persist(&path).map_err(|error| error.error)?)
        };
        save().with_context(|| cannot_save(&path))
    }
}

fn copy_tables(source: &mut dyn Database, path: &Path) -> Result<()> {
    let mut connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.execute_batch(&format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
         PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
    ))?;
    let transaction = connection.transaction()?;
    let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    // The source's own list, since it may be of another release.
    for row in source.execute("SHOW TABLES")?.rows {
        let name = row.first().and_then(|name| name.as_text()).unwrap_or_default();
        let answer = source.execute(&format!("SELECT * FROM {}", quoted(name)))?;
        let columns = answer.columns.iter().map(|column| {
            let declared = tables::find(name).ok().and_then(|relation| relation.column(column));
            format!("{} {}", quoted(column), declared.map_or("", |it| it.kind.sql()))
        });
        let columns = columns.collect::<Vec<_>>().join(", ");
        transaction.execute(&format!("CREATE TABLE {} ({columns})", quoted(name)), [])?;
        let marks = vec!["?"; answer.columns.len()].join(", ");
        let mut insert =
            transaction.prepare(&format!("INSERT INTO {} VALUES ({marks})", quoted(name)))?;
        for row in &answer.rows {
            insert.execute(params_from_iter(row))?;
        }
    }
    Ok(transaction.commit()?)
}
