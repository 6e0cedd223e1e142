//! The window of a history that `top` shows, and its steps.

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context as _, Result};

use crate::{
    cli::past::{self, Past},
    history::{self, Range, WindowTables},
};

#[derive(Clone, Copy)]
pub enum Step {
    Back,
    Forward,
    Narrow,
    Widen,
}

pub struct Cursor {
    directory: PathBuf,
    until: SystemTime,
    length: Duration,
}

impl Cursor {
    /// `None` if no history is being read.
    pub fn of(past: &Past) -> Result<Option<Self>> {
        const USUAL: Duration = Duration::from_secs(10);
        let Some(directory) = past.history.clone() else { return Ok(None) };
        let range = past.range()?;
        let extent = history::extent(&directory)?;
        let until = range.until.or(range.since.map(|it| it + USUAL)).or(extent.map(|it| it.1));
        let until = until.with_context(|| {
            past::open(&directory, range).err().map(|it| it.to_string()).unwrap_or_default()
        })?;
        let length = range.since.and_then(|it| until.duration_since(it).ok()).unwrap_or(USUAL);
        Ok(Some(Self { directory, until, length }))
    }

    fn since(&self) -> SystemTime {
        self.until.checked_sub(self.length).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    pub fn step(&mut self, step: Step) {
        const LONGEST: Duration = Duration::from_secs(86_400);
        match step {
            Step::Back => self.until = self.since(),
            Step::Forward => self.until += self.length,
            Step::Narrow => self.length = Duration::from_secs((self.length.as_secs() / 2).max(1)),
            Step::Widen => self.length = (self.length * 2).min(LONGEST.max(self.length)),
        }
    }

    pub fn open(&self) -> Result<WindowTables> {
        WindowTables::open(
            &self.directory,
            Range { since: Some(self.since()), until: Some(self.until) },
        )
    }

    /// The `count` equal parts of the window, each by its middle in seconds since 1970.
    pub fn parts(&self, count: usize) -> impl Iterator<Item = f64> {
        let start =
            self.since().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        (0..count)
            .map(move |at| start + self.length.as_secs_f64() * (at as f64 + 0.5) / count as f64)
    }
}
