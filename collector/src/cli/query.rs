//! `waitscope query`

use std::io::{self, IsTerminal as _, Read as _};

use anyhow::{Context as _, Result};
use rustyline::error::ReadlineError;

use super::{
    options::Reading,
    output::{self, PipeClosed},
    progress::Progress,
    prompt::Prompt,
    render::{self, Format},
};
use crate::{
    sql::{Database, Script},
    text,
};

#[derive(clap::Args)]
pub struct Args {
    /// Statements, each ended by ; or, for one column to a line, by \G
    sql: Option<String>,
    #[command(flatten)]
    reading: Reading,
}

pub fn main(args: &Args) -> Result<()> {
    let (database, format) = (&mut *args.reading.source.open()?, args.reading.format);
    match &args.sql {
        Some(sql) if sql != "-" => run(database, sql, format),
        None if io::stdin().is_terminal() => prompt(database, format),
        _ => {
            let mut bytes = Vec::new();
            io::stdin().read_to_end(&mut bytes).context("cannot read standard input")?;
            run(database, &text::decode(&bytes).context("standard input")?, format)
        }
    }
}

/// Stops at the first error.
fn run(database: &mut dyn Database, sql: &str, format: Format) -> Result<()> {
    let statements = Script::split(sql).statements;
    let mut pipe = Ok(());
    for statement in &statements {
        let answer = match Progress::during("running", || database.execute(statement.sql)) {
            Err(error) if statements.len() > 1 => {
                Err(error.context(format!("line {}", statement.line)))
            }
            answer => answer,
        }?;
        output::warn(&answer.warnings);
        // The reader may have left, but the writes that follow are still wanted.
        match render::print(&answer, if statement.vertical { Format::Vertical } else { format }) {
            Err(error) if error.is::<PipeClosed>() => pipe = Err(error),
            printed => printed?,
        }
    }
    pipe
}

fn prompt(database: &mut dyn Database, format: Format) -> Result<()> {
    let mut prompt = Prompt::new()?;
    output::print(
        "End a statement with ; or \\G. SHOW TABLES; lists the tables, Tab completes, Ctrl-D leaves.\n",
    )?;
    let mut sql = String::new();
    loop {
        match prompt.editor.readline(if sql.is_empty() { "waitscope> " } else { "        -> " }) {
            Ok(line)
                if sql.is_empty()
                    && ["exit", "quit", "\\q"].contains(&line.trim().trim_end_matches(';')) =>
            {
                return Ok(());
            }
            Ok(line) => sql.extend([line.as_str(), "\n"]),
            Err(ReadlineError::Interrupted) => sql.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error).context("cannot read the terminal"),
        }
        if !Script::split(&sql).open {
            prompt.remember(sql.trim())?;
            if let Err(error) = run(database, &std::mem::take(&mut sql), format) {
                output::note(&format!("{error:#}"));
            }
        }
    }
}
