//! Where an agent's socket lies, and how it comes and goes.

use std::{
    env,
    fs::{self, DirBuilder, Permissions},
    io::ErrorKind,
    os::unix::{
        fs::{DirBuilderExt as _, FileTypeExt as _, MetadataExt as _, PermissionsExt as _},
        net::{SocketAddr, UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use tempfile::TempDir;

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
    private: TempDir,
    path: PathBuf,
}

impl Reservation {
    pub fn new(path: Option<&Path>) -> Result<Self> {
        let path = match path {
            Some(path) => path.to_owned(),
            None => {
                let directory = default_directory();
                let created = DirBuilder::new().recursive(true).mode(0o755).create(&directory);
                created.map_err(|error| {
                    anyhow!("cannot create {}: {error}; give --socket", directory.display())
                })?;
                sockets_in(&directory)
                    .iter()
                    .filter(|it| is_stale(it))
                    .for_each(|it| _ = fs::remove_file(it));
                directory.join(format!("{}.sock", std::process::id()))
            }
        };
        Self::bind(&path).with_context(|| cannot_listen(&path))
    }

    fn bind(path: &Path) -> Result<Self> {
        ensure!(
            SocketAddr::from_pathname(path).is_ok(),
            "a socket's path can have at most 107 bytes"
        );
        if is_stale(path) {
            fs::remove_file(path)?;
        } else if is_socket(path) {
            bail!("another agent is listening there");
        }
        ensure!(fs::symlink_metadata(path).is_err(), "it exists, and is not a socket");
        let parent =
            std::path::absolute(path)?.parent().context("it is not a file's name")?.to_owned();
        let private = tempfile::Builder::new()
            .prefix(".waitscope-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(parent)
            .map_err(|error| std::io::Error::from(error.kind()))?;
        // Through a descriptor, since the private path may be too long for a socket's address.
        let directory = fs::File::open(private.path())?;
        let name = format!("/proc/self/fd/{}/socket", std::os::fd::AsRawFd::as_raw_fd(&directory));
        let listener = UnixListener::bind(&name)?;
        fs::set_permissions(&name, Permissions::from_mode(0o600))?;
        Ok(Self { listener, private, path: path.to_owned() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the socket appear, already listening and open to its owner alone.
    pub(super) fn publish(self) -> Result<(UnixListener, Published)> {
        let private = self.private.path().join("socket");
        let inode = fs::metadata(&private)?.ino();
        fs::hard_link(private, &self.path).with_context(|| cannot_listen(&self.path))?;
        Ok((self.listener, Published { path: self.path, inode }))
    }
}

fn cannot_listen(path: &Path) -> String {
    format!("cannot listen on {}", path.display())
}

pub(super) struct Published {
    path: PathBuf,
    inode: u64,
}

impl Drop for Published {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
