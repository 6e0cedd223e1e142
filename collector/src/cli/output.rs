//! Writing to standard output and standard error, either of which may be gone.

use std::{
    fmt,
    io::{self, ErrorKind, IsTerminal as _, Write as _},
};

use anyhow::{Result, anyhow};

use crate::text;

/// The reader has seen enough, which is no error.
#[derive(Debug)]
pub struct PipeClosed;

impl fmt::Display for PipeClosed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the output was closed")
    }
}

impl std::error::Error for PipeClosed {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Out,
    Err,
}

impl Stream {
    pub fn write(self, text: &str) -> Result<()> {
        let written = match self {
            Self::Out => {
                io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush())
            }
            Self::Err => io::stderr().write_all(text.as_bytes()),
        };
        written.map_err(|error| match error.kind() {
            ErrorKind::BrokenPipe => PipeClosed.into(),
            _ => anyhow!("cannot write the output: {error}"),
        })
    }

    pub fn is_terminal(self) -> bool {
        match self {
            Self::Out => io::stdout().is_terminal(),
            Self::Err => io::stderr().is_terminal(),
        }
    }

    /// `None` unless it is a terminal that knows its width.
    pub fn width(self) -> Option<usize> {
        let size = match self {
            Self::Out => terminal_size::terminal_size_of(io::stdout()),
            Self::Err => terminal_size::terminal_size_of(io::stderr()),
        };
        size.map(|(width, _)| width.0.into())
    }

    /// A terminal on which the cursor can be moved.
    pub fn is_capable(self) -> bool {
        self.is_terminal() && variable("TERM").is_some_and(|term| term != "dumb")
    }

    pub fn takes_color(self) -> bool {
        self.is_capable() && variable("NO_COLOR").is_none()
    }
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

pub fn print(text: &str) -> Result<()> {
    Stream::Out.write(text)
}

/// One line on standard error.
pub fn note(message: &str) {
    // There is nowhere left to complain.
    let _ = Stream::Err.write(&format!("waitscope: {}\n", text::printable(message)));
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| note(&format!("warning: {warning}")));
}
