//! Admission control: who may connect, and how many at once. Every protocol goes through here.

use std::{
    collections::HashMap,
    os::{
        fd::{AsFd, AsRawFd as _, OwnedFd},
        unix::net::UnixStream,
    },
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use collector_common::Uid;
use nix::{
    libc,
    sys::socket::{Shutdown, getsockopt, shutdown, sockopt::PeerCredentials},
    unistd::{Gid, geteuid},
};

use super::reader::ReaderView;
use crate::{
    sql::{Access, Session},
    store::{ClientUser, Store, variables::Variable},
    tables::{Context, system_variables},
};

/// So that readers cannot shut the owner out.
const RESERVED: usize = 4;

pub struct Admission {
    pub context: Arc<Context>,
    read_group: Option<Gid>,
    connections: Mutex<HashMap<u32, Arc<Connection>>>,
    last_id: AtomicU32,
}

struct Connection {
    user: ClientUser,
    socket: OwnedFd,
    cancelled: AtomicBool,
    in_handshake: AtomicBool,
}

/// One of the `max_connections`. Dropping it frees that.
pub struct Permit {
    pub id: u32,
    pub access: Access,
    admission: Arc<Admission>,
    connection: Arc<Connection>,
}

#[derive(Clone, Copy)]
pub struct Peer {
    pub user: ClientUser,
    pub access: Access,
}

impl Peer {
    pub const REMOTE: Self = Self { user: ClientUser::NETWORK, access: Access::Reader };
}

impl Admission {
    pub fn new(context: Arc<Context>, read_group: Option<Gid>) -> Arc<Self> {
        Arc::new(Self {
            context,
            read_group,
            connections: Mutex::default(),
            last_id: AtomicU32::new(0),
        })
    }

    fn connections(&self) -> MutexGuard<'_, HashMap<u32, Arc<Connection>>> {
        self.connections.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// By the peer's credentials, so a changed mode on the socket lets nobody in.
    pub fn authenticate(&self, stream: &UnixStream) -> Result<Peer> {
        let peer = getsockopt(stream, PeerCredentials)?;
        let is_member = |group: Gid| {
            peer.gid() == group.as_raw() || peer_groups(stream).contains(&group.as_raw())
        };
        let access = if peer.uid() == 0 || peer.uid() == geteuid().as_raw() {
            Access::Owner
        } else if self.read_group.is_some_and(is_member) {
            Access::Reader
        } else {
            bail!("permission denied: only the agent's user and its --read-group may connect");
        };
        Ok(Peer { user: ClientUser::local(Uid(peer.uid())), access })
    }

    pub fn admit(self: &Arc<Self>, peer: Peer, socket: impl AsFd) -> Result<Permit> {
        let most = self.context.store().variables.capacity(Variable::MaxConnections);
        let mut connections = self.connections();
        ensure!(
            connections.len() < most + if peer.access == Access::Owner { RESERVED } else { 0 },
            "too many clients: max_connections is {most}"
        );
        let socket = socket.as_fd().try_clone_to_owned()?;
        let connection = Arc::new(Connection {
            user: peer.user,
            socket,
            cancelled: AtomicBool::new(false),
            in_handshake: AtomicBool::new(false),
        });
        let id = self.last_id.fetch_add(1, Relaxed).wrapping_add(1);
        connections.insert(id, Arc::clone(&connection));
        Ok(Permit { id, access: peer.access, admission: Arc::clone(self), connection })
    }

    /// How long a write to a client may block.
    pub fn write_timeout(&self) -> Duration {
        system_variables::write_timeout(&self.context.store().variables)
    }
}

impl Permit {
    /// Its statements end when the client leaves, or is killed. Use it on one thread.
    pub fn session(&self) -> Result<Session> {
        let mut session = Session::with_access(&self.context(), self.access)?;
        let connection = Arc::clone(&self.connection);
        session.cancel_when(move || {
            connection.cancelled.swap(false, Relaxed) || connection.has_left()
        });
        Ok(session)
    }

    fn context(&self) -> Arc<Context> {
        let shared = &self.admission.context;
        if self.access == Access::Owner {
            return Arc::clone(shared);
        }
        let view = ReaderView { remote: Arc::clone(&shared.remote), user: self.user() };
        Arc::new(Context { remote: Arc::new(view), facts: shared.facts.clone(), is_final: false })
    }

    pub fn user(&self) -> ClientUser {
        self.connection.user
    }

    /// Drops the client unless it completes its handshake soon, however slowly it sends. Call on the server's thread.
    pub fn start_handshake_timer(&self) {
        let connection = Arc::downgrade(&self.connection);
        self.connection.in_handshake.store(true, Relaxed);
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_secs(10)).await;
            connection
                .upgrade()
                .filter(|connection| connection.in_handshake.load(Relaxed))
                .inspect(|connection| connection.close());
        });
    }

    pub fn stop_handshake_timer(&self) {
        self.connection.in_handshake.store(false, Relaxed);
    }

    pub fn store(&self) -> &Store {
        self.admission.context.store()
    }

    /// Call before each statement, so that a kill meant for the last does not hit it.
    pub fn begin_statement(&self) {
        self.connection.cancelled.store(false, Relaxed);
    }

    /// Ends another client's statement, or its whole connection. `None` if there is no such
    /// client, and false if it is not ours to end.
    pub fn kill(&self, id: u32, closes: bool) -> Option<bool> {
        let connection = Arc::clone(self.admission.connections().get(&id)?);
        let allowed = self.access == Access::Owner || connection.user == self.user();
        if allowed {
            connection.cancelled.store(true, Relaxed);
            if closes {
                connection.close();
            }
        }
        Some(allowed)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.admission.connections().remove(&self.id);
    }
}

impl Connection {
    fn close(&self) {
        // Fails only if it has gone by itself.
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }

    fn has_left(&self) -> bool {
        // TCP tells only that the peer will send no more.
        let events = if self.user == ClientUser::NETWORK { libc::POLLRDHUP } else { 0 };
        let mut watched = libc::pollfd { fd: self.socket.as_raw_fd(), events, revents: 0 };
        // SAFETY: there is one entry.
        unsafe { libc::poll(&raw mut watched, 1, 0) > 0 }
    }
}

pub(super) fn spawn_client(serve: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    // SQLite's parser and planner recurse as deep as a statement nests.
    let builder = thread::Builder::new().name("client".into()).stack_size(16 << 20);
    builder.spawn(|| {
        serve().unwrap_or_else(|error| log::debug!("a client left: {error:#}"));
        crate::sql::release_spare();
    })?;
    Ok(())
}

/// As they were when the peer connected.
fn peer_groups(stream: &UnixStream) -> Vec<u32> {
    const MOST: usize = 65_536;
    let (mut groups, mut len) = (vec![0u32; MOST], 4 * MOST as u32);
    // SAFETY: `len` is the buffer's, and the kernel writes no more.
    let status = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &raw mut len,
        )
    };
    groups.truncate(if status == 0 { len as usize / 4 } else { 0 });
    groups
}
