//! The names of records. One is shared by all that refer to it, and is metered for its whole life.

use std::{net::SocketAddr, sync::Arc};

use collector_common::Pid;

use super::Gauge;
use crate::memory::arc_size;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SocketAddress {
    pub pid: Pid,
    pub fd: i32,
    pub local: Option<SocketAddr>,
    pub peer: Option<SocketAddr>,
    /// A Unix socket's own path, or else its peer's.
    pub path: Option<Box<str>>,
    /// The target connected it, and did not accept it.
    pub is_client: bool,
}

#[derive(Debug)]
pub struct Label {
    /// A path, `socket:[inode]`, or the name of a thread, process, user or host.
    pub name: Box<str>,
    /// A process's program, the process of a thread, or an account's host.
    pub detail: Option<Box<str>>,
    pub socket: Option<Box<SocketAddress>>,
    gauge: Arc<Gauge>,
}

impl Label {
    pub(super) fn new(
        name: &str,
        detail: Option<&str>,
        socket: Option<SocketAddress>,
        gauge: &Arc<Gauge>,
    ) -> Arc<Self> {
        let label = Self {
            name: name.into(),
            detail: detail.map(Box::from),
            socket: socket.map(Box::new),
            gauge: Arc::clone(gauge),
        };
        gauge.memory.allocate(label.size());
        Arc::new(label)
    }

    fn size(&self) -> usize {
        let len = |text: &Option<Box<str>>| text.as_deref().map_or(0, str::len);
        let socket = self.socket.as_ref().map(|it| size_of::<SocketAddress>() + len(&it.path));
        arc_size::<Self>() + self.name.len() + len(&self.detail) + socket.unwrap_or(0)
    }

    /// A file's directory and its own name.
    pub fn schema_and_name(&self) -> (&str, &str) {
        match self.name.rsplit_once('/').filter(|_| !self.name.starts_with("memfd:")) {
            Some(("", name)) => ("/", name),
            Some(parts) => parts,
            None => ("", &self.name),
        }
    }

    /// The OBJECT_TYPE column. Only its name tells what an object of another kind is.
    pub fn object_type(&self) -> &'static str {
        match self.name.split_once(':') {
            Some(("socket", _)) => "SOCKET",
            Some(("pipe", _)) => "PIPE",
            Some(("semid" | "msqid", _)) => "IPC",
            _ => "FILE",
        }
    }

    pub fn is_client(&self) -> bool {
        self.socket.as_ref().is_some_and(|it| it.is_client)
    }

    /// As [`Label::object_name`], but a connection goes by its server's end, which outlasts it.
    pub fn endpoint(&self) -> String {
        match self.socket.as_ref().filter(|it| !it.is_client).and_then(|it| it.local) {
            Some(local) => format!("{}:{}", local.ip(), local.port()),
            None => self.object_name(),
        }
    }

    /// The OBJECT_NAME column. A socket goes by its peer, or by itself if it has none.
    pub fn object_name(&self) -> String {
        let Some(socket) = &self.socket else { return self.name.to_string() };
        match (socket.peer.or(socket.local), &socket.path) {
            (Some(address), _) => format!("{}:{}", address.ip(), address.port()),
            (None, Some(path)) => path.to_string(),
            (None, None) => self.name.to_string(),
        }
    }
}

impl Drop for Label {
    fn drop(&mut self) {
        self.gauge.memory.free(self.size());
    }
}
