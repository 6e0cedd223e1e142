//! Where an agent's socket lies, and how it comes and goes.

use std::{
    env,
    ffi::OsString,
    fs::{self, Permissions},
    io::ErrorKind,
    os::unix::{
        fs::{FileTypeExt as _, MetadataExt as _, PermissionsExt as _},
        net::{SocketAddr, UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use nix::unistd::Gid;

use crate::paths::Directory;

/// Each agent's socket is `PID.sock` in here, unless it is given another.
pub fn default_directory() -> PathBuf {
    env::var_os("WAITSCOPE_RUNTIME_DIR").map_or_else(|| "/run/waitscope".into(), PathBuf::from)
}

pub fn sockets_in(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut sockets: Vec<_> =
        paths.filter(|it| it.extension().is_some_and(|it| it == "sock")).collect();
    sockets.sort();
    sockets
}

pub fn is_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket())
}

pub fn is_stale(path: &Path) -> bool {
    is_socket(path)
        && UnixStream::connect(path).is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused)
}

/// A socket that is bound under a private name, so that a bad path fails before any tracing starts.
pub struct Reservation {
    listener: UnixListener,
    private: Private,
    name: OsString,
    path: PathBuf,
}

const PRIVATE_NAME: &str = "socket";

/// Dropping it removes the private directory.
struct Private {
    parent: Directory,
    directory: Directory,
    name: OsString,
}

impl Drop for Private {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.directory.at(PRIVATE_NAME));
        let _ = fs::remove_dir(self.parent.at(&self.name));
    }
}

impl Reservation {
    /// With no path, in the default directory.
    pub fn new(path: Option<&Path>, group: Option<Gid>) -> Result<Self> {
        let path = match path {
            Some(path) => path.to_owned(),
            None => {
                let name = default_directory();
                let directory = Directory::create(&name).map_err(|error| {
                    anyhow!("cannot create {}: {error}; give --socket", name.display())
                })?;
                for stale in sockets_in(&name)
                    .iter()
                    .filter(|it| is_stale(it))
                    .filter_map(|it| it.file_name())
                {
                    let _ = fs::remove_file(directory.at(stale));
                }
                name.join(format!("{}.sock", std::process::id()))
            }
        };
        Self::bind(&path, group).with_context(|| cannot_listen(&path))
    }

    fn bind(path: &Path, group: Option<Gid>) -> Result<Self> {
        ensure!(
            SocketAddr::from_pathname(path).is_ok(),
            "a socket's path can have at most 107 bytes"
        );
        let (parent, name) = Directory::of(path)?;
        let place = parent.at(&name);
        if is_socket(&place) && is_stale(path) {
            fs::remove_file(&place)?;
        } else if is_socket(&place) {
            bail!("another agent is listening there");
        }
        ensure!(fs::symlink_metadata(&place).is_err(), "it exists, and is not a socket");

        let (directory, private_name) = parent.private()?;
        let private = Private { parent, directory, name: private_name };
        let hidden = private.directory.at(PRIVATE_NAME);
        let listener = UnixListener::bind(&hidden)?;
        if let Some(group) = group {
            std::os::unix::fs::chown(&hidden, None, Some(group.as_raw())).context(
                "cannot give it to the --read-group; that takes CAP_CHOWN, or being a member",
            )?;
        }
        fs::set_permissions(
            &hidden,
            Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }),
        )?;
        Ok(Self { listener, private, name, path: path.to_owned() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the socket appear, already listening and with its final mode.
    pub(super) fn publish(self) -> Result<(UnixListener, Published)> {
        let Self { listener, private, name, path } = self;
        let hidden = private.directory.at(PRIVATE_NAME);
        let published = Published {
            inode: fs::metadata(&hidden)?.ino(),
            directory: private.parent.try_clone()?,
            name,
        };
        fs::hard_link(hidden, private.parent.at(&published.name))
            .with_context(|| cannot_listen(&path))?;
        Ok((listener, published))
    }
}

fn cannot_listen(path: &Path) -> String {
    format!("cannot listen on {}", path.display())
}

pub(super) struct Published {
    directory: Directory,
    name: OsString,
    inode: u64,
}

impl Drop for Published {
    fn drop(&mut self) {
        let path = self.directory.at(&self.name);
        if fs::symlink_metadata(&path).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::remove_file(path);
        }
    }
}
