//! The addresses of a TCP socket that the probes have not named, from `/proc/PID/net`.

use std::{
    collections::{HashMap, HashSet},
    fs,
    net::SocketAddr,
    path::PathBuf,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use collector_common::Pid;
use procfs::{net::TcpState, process::Process};

use super::proc;

#[derive(Clone, Copy)]
pub struct Connection {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// Nothing listens on its own port, so it was not accepted.
    pub is_client: bool,
}

struct Listing {
    namespace: PathBuf,
    read_at: Instant,
    by_inode: HashMap<u64, Connection>,
}

/// Each of thousands of threads may be asleep on a socket, and the file lists them all.
static LAST: Mutex<Option<Listing>> = Mutex::new(None);
const KEPT_FOR: Duration = Duration::from_secs(2);

pub fn connection(pid: Pid, inode: u64) -> Option<Connection> {
    let namespace = fs::read_link(proc::live_path(pid, "ns/net")).ok()?;
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    last.take_if(|it| it.namespace != namespace || it.read_at.elapsed() > KEPT_FOR);
    let listing = last.get_or_insert_with(|| {
        let by_inode = list(pid).unwrap_or_default();
        Listing { namespace, read_at: Instant::now(), by_inode }
    });
    listing.by_inode.get(&inode).copied()
}

fn list(pid: Pid) -> Option<HashMap<u64, Connection>> {
    let process = Process::new(proc::anchor(pid).0 as i32).ok()?;
    let sockets = [process.tcp(), process.tcp6()].into_iter().flatten().flatten();
    let (listeners, others): (Vec<_>, Vec<_>) =
        sockets.partition(|it| it.state == TcpState::Listen);
    let ports: HashSet<_> = listeners.iter().map(|it| it.local_address.port()).collect();
    let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let connections = others.into_iter().map(|it| {
        let (local, peer) = (plain(it.local_address), plain(it.remote_address));
        (it.inode, Connection { local, peer, is_client: !ports.contains(&local.port()) })
    });
    Some(connections.collect())
}
