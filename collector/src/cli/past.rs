//! The options that choose a window of a history.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};

use super::output;
use crate::{
    calendar,
    history::{self, Range, WindowTables},
};

#[derive(clap::Args, Clone, Default)]
pub struct Past {
    /// Read what --record has kept in this directory
    #[arg(long, value_name = "DIR", help_heading = HEADING)]
    pub history: Option<PathBuf>,
    /// From this time: 10m, 03:15, '2026-12-23 03:15' or RFC 3339 [default: its start]
    #[arg(long, value_name = "TIME", requires = "history", help_heading = HEADING)]
    since: Option<String>,
    /// Up to this time [default: its end]
    #[arg(long, value_name = "TIME", requires = "history", help_heading = HEADING)]
    until: Option<String>,
}

const HEADING: &str = "Reading a history";

pub fn range(since: Option<&str>, until: Option<&str>) -> Result<Range> {
    let now = calendar::now();
    let since = since.map(|it| calendar::parse(it, &now, None)).transpose().context("--since")?;
    let until = until.map(|it| calendar::parse(it, &now, since)).transpose().context("--until")?;
    if let Some((since, until)) = since.zip(until) {
        ensure!(
            since < until,
            "the window would end at {}, which is not after its start at {}",
            calendar::local(until),
            calendar::local(since)
        );
    }
    Ok(Range { since, until })
}

/// A window in which nothing was recorded is an error, so that it cannot pass for a quiet time.
pub fn open(directory: &Path, range: Range) -> Result<WindowTables> {
    let tables = WindowTables::open(directory, range)?;
    output::warn(&tables.warnings);
    if tables.is_empty {
        let end = |word, time: Option<_>| {
            time.map(|it| format!(" {word} {}", calendar::local(it))).unwrap_or_default()
        };
        let extent = history::extent(directory)?.map(|(start, end)| {
            format!(
                "; the history runs from {} to {}",
                calendar::local(start),
                calendar::local(end)
            )
        });
        bail!(
            "nothing was recorded{}{}{}",
            end("from", range.since),
            end("until", range.until),
            extent.unwrap_or_default()
        );
    }
    Ok(tables)
}

impl Past {
    pub fn range(&self) -> Result<Range> {
        range(self.since.as_deref(), self.until.as_deref())
    }
}
