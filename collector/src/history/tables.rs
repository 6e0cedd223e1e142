//! A window as the usual tables, so that every reading command can draw from it.

mod rows;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::Result;

use super::window::{Range, Window};
use crate::{
    instrument::Rule,
    sql::{Answer, Database, Session, Sink},
    tables::{self, Body},
};

pub struct WindowTables {
    session: Session,
    directory: PathBuf,
    range: Range,
    /// Only it grows with the window, so it is read when a statement first names it.
    has_activity: bool,
    pub is_empty: bool,
    pub warnings: Vec<String>,
}

fn words(sql: &str) -> impl Iterator<Item = &str> {
    sql.split(|it: char| !it.is_alphanumeric() && !matches!(it, '_' | '$'))
}

/// The tables that a statement names, also by way of views.
fn tables_in(sql: &str) -> BTreeSet<&'static str> {
    let of_word = |word| match tables::named(word) {
        Some(tables::Relation { body: Body::View(select), .. }) => tables_in(select),
        relation => relation.map(|it| it.name.as_str()).into_iter().collect(),
    };
    words(sql).flat_map(of_word).collect()
}

impl WindowTables {
    pub fn open(directory: &Path, range: Range) -> Result<Self> {
        Self::read(directory, range, false)
    }

    fn read(directory: &Path, range: Range, has_activity: bool) -> Result<Self> {
        let window = Window::read(directory, range, has_activity)?;
        let session = Session::of_rows(rows::all(&window, range))?;
        // So that a second reading has the same seconds, even if more have been written.
        let range = Range {
            until: range.until.or(window.coverage(range).iter().map(|it| it.1).max()),
            ..range
        };
        Ok(Self {
            session,
            directory: directory.to_owned(),
            range,
            has_activity,
            is_empty: window.seconds == 0,
            warnings: window.warnings,
        })
    }

    fn run(
        &mut self,
        sql: &str,
        run: impl FnOnce(&mut Session) -> Result<Answer>,
    ) -> Result<Answer> {
        let named = tables_in(sql);
        if !self.has_activity && named.contains("activity_history") {
            *self = Self::read(&self.directory, self.range, true)?;
        }
        let mut answer = run(&mut self.session)?;
        let missing = named.into_iter().filter(|it| !rows::RECORDED.contains(it));
        answer
            .warnings
            .extend(missing.map(|it| format!("a history does not keep {it}, so it is empty here")));
        Ok(answer)
    }
}

impl Database for WindowTables {
    fn execute(&mut self, sql: &str) -> Result<Answer> {
        self.run(sql, |session| session.execute(sql))
    }

    fn stream(&mut self, sql: &str, sink: Sink<'_>) -> Result<Answer> {
        self.run(sql, |session| session.stream(sql, sink))
    }

    fn apply(&mut self, _: Vec<Rule>) -> Result<Answer> {
        anyhow::bail!("a history is read-only")
    }
}
