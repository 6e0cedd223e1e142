//! One file of a history.

use std::{
    fs,
    io::{Read as _, Write as _},
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context as _, Result, ensure};
use flate2::{Compression, read::ZlibDecoder, write::ZlibEncoder};
use rusqlite::{Connection, OpenFlags, config::DbConfig, limits::Limit, params};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    amount::Amount,
    capture::Rows,
    names::{Mark, Names},
};
use crate::sql;

/// In `PRAGMA user_version`.
const FORMAT_VERSION: i32 = 1;
/// In `PRAGMA application_id`.
pub const APPLICATION_ID: [u8; 4] = *b"wsch";

/// A segment's seconds all begin within this time of the one in its name.
pub const LONGEST: Duration = Duration::from_secs(3600);

/// Of a second, before it is compressed.
const LARGEST_BLOB: usize = 256 << 20;
/// So that a hostile file cannot take all memory.
const MOST_NAMES: usize = 4 << 20;

/// Microseconds since 1970, and a length in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: i64,
    pub length: i64,
}

impl Span {
    pub fn ending_at(end: SystemTime, length: Duration) -> Self {
        let start =
            end.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().saturating_sub(length);
        Self { start: start.as_micros() as i64, length: length.as_nanos() as i64 }
    }

    pub fn start_time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.start.try_into().unwrap_or(0))
    }

    pub fn duration(self) -> Duration {
        Duration::from_nanos(self.length.try_into().unwrap_or(0))
    }

    pub fn end_time(self) -> SystemTime {
        self.start_time() + self.duration()
    }
}

fn pack(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::new(3));
    encoder.write_all(&postcard::to_allocvec(value)?)?;
    Ok(encoder.finish()?)
}

fn unpack<T: DeserializeOwned>(blob: &[u8]) -> Result<T> {
    let mut bytes = Vec::new();
    ZlibDecoder::new(blob).take(LARGEST_BLOB as u64).read_to_end(&mut bytes)?;
    Ok(postcard::from_bytes(&bytes)?)
}

/// A second as it is stored.
pub struct Encoded {
    span: Span,
    names: Option<Vec<u8>>,
    amounts: Vec<u8>,
}

impl Encoded {
    /// `before` is the mark of `names` when the last second had been encoded.
    pub fn new(span: Span, rows: Rows, names: &mut Names, before: Mark) -> Result<Self> {
        let rows = rows.into_iter().filter(|it| it.1 != Amount::default());
        let mut rows: Vec<_> = rows
            .map(|(series, amount)| {
                (series.unit(), names.series.insert_full(series).0 as i64, amount)
            })
            .collect();
        rows.sort_unstable_by_key(|it| it.1);
        // The span is there for the checksum to cover.
        let (mut numbers, mut last) = (vec![span.start, span.length], 0);
        for (unit, id, amount) in rows {
            numbers.push(id - std::mem::replace(&mut last, id));
            amount.write(unit, &mut numbers);
        }
        let names = (names.mark() != before).then(|| pack(&names.since(before))).transpose()?;
        Ok(Self { span, names, amounts: pack(&numbers)? })
    }

    pub fn bytes(&self) -> u64 {
        (self.amounts.len() + self.names.as_ref().map_or(0, Vec::len)) as u64
    }
}

pub struct Writer(Connection);

impl Writer {
    /// `path` is an empty file. Readers go on while it is written, and a second that is in the
    /// write-ahead log outlives the agent.
    pub fn start(path: &Path) -> Result<Self> {
        sql::prepare();
        let connection = Connection::open_with_flags(
            path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NOFOLLOW,
        )?;
        connection.busy_timeout(Duration::from_millis(200))?;
        connection.execute_batch(&format!(
            "PRAGMA page_size = 512; PRAGMA cache_size = 64; PRAGMA journal_mode = OFF; BEGIN;
             PRAGMA application_id = {}; PRAGMA user_version = {FORMAT_VERSION};
             CREATE TABLE seconds (start INTEGER NOT NULL, length INTEGER NOT NULL, names BLOB, amounts BLOB NOT NULL);
             COMMIT; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             PRAGMA wal_autocheckpoint = 128; PRAGMA journal_size_limit = 131072;",
            i32::from_be_bytes(APPLICATION_ID)
        ))?;
        Ok(Self(connection))
    }

    pub fn append(&self, Encoded { span, names, amounts }: &Encoded) -> Result<()> {
        self.0.execute(
            "INSERT INTO seconds VALUES (?, ?, ?, ?)",
            params![span.start, span.length, names, amounts],
        )?;
        Ok(())
    }

    /// For making up a history, whose loss would not matter.
    pub fn without_syncs(&self) -> Result<()> {
        Ok(self.0.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")?)
    }
}

impl Drop for Writer {
    /// With no log, it can be read where nothing can be written. A reader in the way leaves it its log.
    fn drop(&mut self) {
        let _ = self.0.pragma_update(None, "journal_mode", "DELETE");
    }
}

/// The file may come from anyone.
pub struct Reader(Connection);

impl Reader {
    /// `None` if the agent had not yet begun it.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let metadata = fs::symlink_metadata(path)?;
        ensure!(metadata.is_file(), "it is not a file");
        if fs::File::open(path).map(|_| metadata.len())? == 0 {
            return Ok(None);
        }
        sql::prepare();
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, LARGEST_BLOB as i32)?;
        for (option, is_on) in [
            (DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true),
            (DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false),
            (DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false),
        ] {
            connection.set_db_config(option, is_on)?;
        }
        connection.pragma_update(None, "cell_size_check", true)?;
        let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
        ensure!(
            pragma("application_id")?.to_be_bytes() == APPLICATION_ID,
            "it is not a part of a history"
        );
        let version = pragma("user_version")?;
        ensure!(
            version <= FORMAT_VERSION,
            "its format, version {version}, needs a newer waitscope"
        );
        let is_plain = "SELECT count(*) FROM sqlite_master WHERE name = 'seconds' AND rootpage > 0";
        ensure!(
            connection.query_row(is_plain, [], |row| row.get::<_, bool>(0))?,
            "it has no seconds"
        );
        Ok(Some(Self(connection)))
    }

    /// Its first second and its last.
    pub fn ends(&self) -> Result<Vec<Span>> {
        let ends = "SELECT start, length FROM seconds WHERE rowid IN ((SELECT min(rowid) FROM seconds), (SELECT max(rowid) FROM seconds))";
        let mut statement = self.0.prepare(ends)?;
        Ok(statement
            .query_map([], |row| Ok(Span { start: row.get(0)?, length: row.get(1)? }))?
            .collect::<Result<_, _>>()?)
    }

    /// Passes on each second for which `place` gives `Equal`, with its amounts by series, up to the
    /// first for which it gives `Greater`. What came before an error holds.
    pub fn read(
        &self,
        names: &mut Names,
        place: impl Fn(Span) -> std::cmp::Ordering,
        mut take: impl FnMut(Span, &Names, &[(usize, Amount)]),
    ) -> Result<()> {
        let mut statement =
            self.0.prepare("SELECT start, length, names, amounts FROM seconds ORDER BY rowid")?;
        let (mut rows, mut amounts) = (statement.query([])?, Vec::new());
        while let Some(row) = rows.next()? {
            let span = Span { start: row.get(0)?, length: row.get(1)? };
            if place(span).is_gt() {
                break;
            }
            if let Some(blob) = row.get_ref(2)?.as_blob_or_null()? {
                names.extend(unpack(blob)?)?;
                ensure!(names.mark().iter().sum::<usize>() < MOST_NAMES, "it has too many names");
            }
            if place(span).is_eq() {
                let mut numbers = unpack::<Vec<i64>>(row.get_ref(3)?.as_blob()?)?.into_iter();
                ensure!(
                    [numbers.next(), numbers.next()] == [Some(span.start), Some(span.length)],
                    "a second has the wrong time"
                );
                let mut id = 0usize;
                amounts.clear();
                while let Some(step) = numbers.next() {
                    id = id.wrapping_add(step as usize);
                    let amount = names
                        .series
                        .get_index(id)
                        .and_then(|it| Amount::read(it.unit(), &mut numbers));
                    amounts.push((id, amount.context("a second is malformed")?));
                }
                take(span, names, &amounts);
            }
        }
        Ok(())
    }
}
