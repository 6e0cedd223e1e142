//! Finds an agent and talks to it.

use std::{
    io::{BufRead as _, BufReader, ErrorKind, Read as _, Write as _},
    os::unix::net::UnixStream,
    path::Path,
    time::Duration,
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};

use super::{
    protocol::{Reply, Request, encode},
    socket::{default_directory, is_socket, is_stale, sockets_in},
};
use crate::{
    instrument::Rule,
    sql::{Answer, Database, LONGEST_STATEMENT, STATEMENT_TOO_LONG, Sink},
    tables::Value,
};

const LARGEST_RESULT: usize = 2 << 30;

pub struct Client(BufReader<UnixStream>);

impl Client {
    /// With no path, to the one agent that is running.
    pub fn connect(path: Option<&Path>) -> Result<Self> {
        path.map_or_else(discover, connect).map(|stream| Self(BufReader::new(stream)))
    }

    fn ask(&mut self, request: &Request, mut sink: Option<Sink<'_>>) -> Result<Answer> {
        const GONE: &str = "the agent has stopped";
        // An agent that turns us away has said why, and closed the socket.
        let _ = self.0.get_mut().write_all(&encode(request)?);
        let (mut rows, mut bytes) = (Vec::new(), 0);
        loop {
            let mut line = Vec::new();
            ensure!(self.0.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n"), GONE);
            match serde_json::from_slice(&line).context("the other end is not a waitscope agent")? {
                Reply::Rows(more) if let Some(sink) = &mut sink => {
                    ensure!(sink(more), "the rows could not be kept")
                }
                Reply::Rows(more) => {
                    bytes += more.iter().map(|row| Value::row_size(row)).sum::<usize>();
                    if bytes > LARGEST_RESULT {
                        rows = Vec::new();
                    } else {
                        rows.extend(more);
                    }
                }
                Reply::Answer(mut answer) => {
                    ensure!(
                        bytes <= LARGEST_RESULT,
                        "the result is over 2 GiB; narrow it with WHERE or LIMIT"
                    );
                    rows.append(&mut answer.rows);
                    return Ok(Answer { rows, ..answer });
                }
                Reply::Error(message) => bail!(message),
            }
        }
    }
}

impl Database for Client {
    fn execute(&mut self, sql: &str) -> Result<Answer> {
        ensure!(sql.len() <= LONGEST_STATEMENT, STATEMENT_TOO_LONG);
        self.ask(&Request::Sql(sql.to_owned()), None)
    }

    fn stream(&mut self, sql: &str, sink: Sink<'_>) -> Result<Answer> {
        self.ask(&Request::Sql(sql.to_owned()), Some(sink))
    }

    fn apply(&mut self, rules: Vec<Rule>) -> Result<Answer> {
        self.ask(&Request::Rules(rules), None)
    }
}

fn connect(path: &Path) -> Result<UnixStream> {
    UnixStream::connect(path).map_err(|error| {
        let is_socket = is_socket(path);
        let path = path.display();
        match error.kind() {
            ErrorKind::NotFound => anyhow!("no agent is listening on {path}: there is no such socket"),
            ErrorKind::ConnectionRefused if is_socket => {
                anyhow!("no agent is listening on {path}: the socket is stale, and a new agent will replace it")
            }
            ErrorKind::ConnectionRefused => anyhow!("no agent is listening on {path}: it is not a socket"),
            ErrorKind::PermissionDenied => {
                anyhow!("cannot connect to {path}: permission denied; only the agent's user and its --read-group may, so try sudo")
            }
            _ => anyhow!("cannot connect to {path}: {error}"),
        }
    })
}

/// An agent's MySQL socket may lie beside its own. Its first packet has the number 0, where JSON has text.
fn speaks_mysql(path: &Path) -> std::io::Result<bool> {
    let (mut stream, mut start) = (UnixStream::connect(path)?, [0; 4]);
    stream.set_read_timeout(Some(Duration::from_secs(1)))?;
    // It may have turned us away already, and that tells as well.
    let _ = stream.write_all(b"\n");
    Ok(stream.read_exact(&mut start).is_ok() && start[3] == 0)
}

fn discover() -> Result<UnixStream> {
    let mut sockets = sockets_in(&default_directory());
    sockets.retain(|path| !is_stale(path));
    if let [first, _, ..] = &sockets[..] {
        if sockets.iter().all(|path| UnixStream::connect(path).is_err()) {
            return connect(first);
        }
        sockets.retain(|path| !speaks_mysql(path).unwrap_or(false));
    }
    match &sockets[..] {
        [] => bail!(
            "no agent is running; start one with `waitscope agent --pid PID`, or give --socket or --snapshot"
        ),
        [only] => connect(only),
        several => {
            let paths: Vec<_> = several.iter().map(|path| path.display().to_string()).collect();
            bail!(
                "{} agents are running; pick one with --socket: {}",
                paths.len(),
                paths.join(", ")
            )
        }
    }
}
