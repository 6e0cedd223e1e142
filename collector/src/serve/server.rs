//! Serves the control socket. Each client has its own SQL session.

use std::{sync::Arc, thread, time::Duration};

use anyhow::Result;
use tokio::{
    io::{AsyncBufReadExt as _, AsyncReadExt as _, AsyncWriteExt as _, BufReader},
    net::{UnixListener, UnixStream},
    task::spawn_blocking,
};

use super::{
    Reservation,
    protocol::{MAX_REQUEST, Reply, Request, TOO_LONG, encode},
    socket::Published,
};
use crate::{
    sql::{Database as _, Session},
    tables::Context,
};

/// Dropping it removes the socket.
pub struct Server {
    _socket: Published,
}

impl Server {
    pub fn start(socket: Reservation, context: Arc<Context>) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (listener, published) = socket.publish()?;
        listener.set_nonblocking(true)?;
        let listener = runtime.block_on(async { UnixListener::from_std(listener) })?;
        thread::Builder::new()
            .name("serve".into())
            .spawn(move || runtime.block_on(accept(listener, context)))?;
        Ok(Self { _socket: published })
    }
}

async fn accept(listener: UnixListener, context: Arc<Context>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let client = converse(stream, Arc::clone(&context));
                tokio::spawn(async {
                    client.await.inspect_err(|error| log::debug!("a client left: {error:#}"))
                });
            }
            Err(error) => {
                log::warn!("cannot accept a client: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn converse(stream: UnixStream, context: Arc<Context>) -> Result<()> {
    let (reader, mut writer) = stream.into_split();
    let mut reader = BufReader::new(reader);
    let mut session = Session::live(&context)?;
    loop {
        let mut line = Vec::new();
        (&mut reader).take(MAX_REQUEST as u64 + 1).read_until(b'\n', &mut line).await?;
        if line.is_empty() {
            return Ok(());
        } else if line.len() > MAX_REQUEST {
            return Ok(writer.write_all(&encode(&Reply::Error(TOO_LONG.to_owned()))?).await?);
        }
        let interrupter = session.interrupter();
        let mut work = spawn_blocking(move || (answer(&mut session, &line), session));
        let reply;
        (reply, session) = tokio::select! {
            done = &mut work => done?,
            () = left(&mut reader) => {
                // Again and again, because an interrupt that comes before the statement is lost.
                while !work.is_finished() {
                    interrupter.interrupt();
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                work.await?
            }
        };
        writer.write_all(&reply?).await?;
    }
}

async fn left(reader: &mut (impl tokio::io::AsyncBufRead + Unpin)) {
    if reader.fill_buf().await.is_ok_and(|next| !next.is_empty()) {
        std::future::pending::<()>().await;
    }
}

fn answer(session: &mut Session, line: &[u8]) -> serde_json::Result<Vec<u8>> {
    let answer = match serde_json::from_slice(line) {
        Ok(Request::Sql(sql)) => session.execute(&sql),
        Ok(Request::Rules(rules)) => session.apply(rules),
        Err(error) => Err(anyhow::anyhow!("the agent cannot read the request: {error}")),
    };
    encode(&answer.map_or_else(|error| Reply::Error(format!("{error:#}")), Reply::Answer))
}
