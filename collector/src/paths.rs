//! Places to create files, safe from links that another user has planted on the way.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    os::{
        fd::{AsRawFd as _, OwnedFd},
        unix::fs::MetadataExt as _,
    },
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, bail, ensure};
use nix::{
    errno::Errno,
    fcntl::{AT_FDCWD, OFlag, openat, readlinkat},
    sys::stat::{FchmodatFlags, Mode, fchmodat, mkdirat},
    unistd::geteuid,
};

/// Held open, so that it stays the same whatever becomes of its path.
pub struct Directory(File);

fn plain(error: Errno) -> std::io::Error {
    std::io::Error::from(error).kind().into()
}

fn handle(within: impl std::os::fd::AsFd, name: &OsStr) -> nix::Result<OwnedFd> {
    openat(within, name, OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::empty())
}

/// Root, we ourselves, and the user for whom `sudo` runs us.
fn is_trusted(owner: u32) -> bool {
    let caller = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
    owner == 0 || owner == geteuid().as_raw() || Some(owner) == caller
}

impl Directory {
    /// The directory of a file that is to be made, and the file's name.
    pub fn of(file: &Path) -> Result<(Self, OsString)> {
        let name = file.file_name().context("it is not a file's name")?;
        Ok((Self::walk(file.parent().unwrap_or(file), false)?, name.to_owned()))
    }

    /// Makes what is missing of it, open to all.
    pub fn create(path: &Path) -> Result<Self> {
        Self::walk(path, true)
    }

    fn walk(path: &Path, create: bool) -> Result<Self> {
        const MOST_LINKS: usize = 40;
        let reversed = |path: &Path| path.iter().rev().map(OsStr::to_owned).collect::<Vec<_>>();
        let (mut rest, mut links) = (reversed(path), 0);
        let mut here = File::from(
            handle(AT_FDCWD, ".".as_ref())
                .or_else(|_| handle(AT_FDCWD, "/".as_ref()))
                .map_err(plain)?,
        );
        while let Some(name) = rest.pop() {
            let open = Mode::from_bits_truncate(0o755);
            if create && mkdirat(&here, name.as_os_str(), open).is_ok() {
                // Whatever the umask.
                fchmodat(&here, name.as_os_str(), open, FchmodatFlags::NoFollowSymlink)
                    .map_err(plain)?;
            }
            let next = File::from(handle(&here, &name).map_err(plain)?);
            let metadata = next.metadata()?;
            if metadata.is_dir() {
                here = next;
            } else if metadata.is_symlink() {
                links += 1;
                ensure!(links <= MOST_LINKS, "too many levels of symbolic links");
                ensure!(
                    is_trusted(metadata.uid()),
                    "{} is a symbolic link that belongs to another user",
                    name.display()
                );
                rest.extend(reversed(readlinkat(&next, "").map_err(plain)?.as_ref()));
            } else {
                bail!("{} is not a directory", name.display());
            }
        }
        Ok(Self(here))
    }

    /// A new directory in this one that only we can enter, and its name.
    pub fn private(&self) -> Result<(Self, OsString)> {
        let mode = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let made = tempfile::Builder::new()
            .prefix(".waitscope-")
            .permissions(mode)
            .tempdir_in(self.at(""));
        let path = made.map_err(|error| std::io::Error::from(error.kind()))?.keep();
        let name = path.file_name().unwrap_or_default().to_owned();
        let directory = File::from(handle(&self.0, &name).map_err(plain)?);
        let it = directory.metadata()?;
        let ours = it.is_dir() && it.uid() == geteuid().as_raw() && it.mode() & 0o077 == 0;
        ensure!(ours, "someone is tampering with its directory");
        Ok((Self(directory), name))
    }

    /// Its real path, for SQLite, which opens files by name. An error if another user could redirect that.
    pub fn settled_path(&self) -> Result<PathBuf> {
        const STICKY: u32 = 0o1000;
        let path = std::fs::read_link(self.at("").components().as_path())?;
        let caller = std::env::var("SUDO_GID").ok().and_then(|gid| gid.parse().ok());
        for above in path.ancestors() {
            let it = std::fs::symlink_metadata(above)?;
            let others = if it.gid() == 0 || Some(it.gid()) == caller { 0o002 } else { 0o022 };
            let is_shut = it.mode() & others == 0 || it.mode() & STICKY != 0 && above != path;
            ensure!(is_trusted(it.uid()) && is_shut, "another user can change {}", above.display());
        }
        Ok(path)
    }

    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self(self.0.try_clone()?))
    }

    /// A path to `name` that no one can redirect.
    pub fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", self.0.as_raw_fd())).join(name)
    }
}

/// A file on its way to its place. Until it is whole it has another name, and is its owner's alone.
pub struct Draft {
    // Before the directory, through which it is removed.
    file: tempfile::NamedTempFile,
    directory: Directory,
    name: OsString,
}

impl Draft {
    pub fn new(path: &Path) -> Result<Self> {
        let (directory, name) = Directory::of(path)?;
        // A link in its place is replaced, not followed.
        let old = std::fs::symlink_metadata(directory.at(&name));
        ensure!(old.map_or(true, |it| it.is_file() || it.is_symlink()), "it is not a regular file");
        let file = tempfile::Builder::new().prefix(".waitscope-").tempfile_in(directory.at(""));
        // Without the temporary name, which would only confuse.
        Ok(Self {
            file: file.map_err(|error| std::io::Error::from(error.kind()))?,
            directory,
            name,
        })
    }

    /// A path to it for SQLite, unless another user could redirect that.
    pub fn settled_path(&self) -> Option<PathBuf> {
        Some(self.directory.settled_path().ok()?.join(self.file.path().file_name()?))
    }

    /// Appends `rest`.
    pub fn finish(self, mut rest: impl std::io::Read) -> Result<File> {
        let Self { directory, name, file } = self;
        std::io::copy(&mut rest, &mut file.as_file())?;
        file.as_file().sync_all()?;
        Ok(file.persist(directory.at(name)).map_err(|error| error.error)?)
    }
}
