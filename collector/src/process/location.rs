//! Where a file of a target's may be found, and how to open it without being led astray.

use std::{
    fs::File,
    os::{
        fd::AsRawFd as _,
        unix::fs::{MetadataExt as _, OpenOptionsExt as _},
    },
    path::{Path, PathBuf},
};

use nix::{
    fcntl::{OFlag, OpenHow, ResolveFlag, openat2},
    libc,
};

pub enum Location {
    /// A link under `/proc`, which leads to the file even if it has been deleted or replaced.
    Link(PathBuf),
    /// A root directory, and a path whose symbolic links must stay within it.
    Within(PathBuf, PathBuf),
}

fn handle(path: &Path) -> Option<File> {
    File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()
}

impl Location {
    pub fn under_each(roots: &[PathBuf], path: &Path) -> impl Iterator<Item = Self> {
        roots.iter().map(|root| Self::Within(root.clone(), path.to_owned()))
    }

    /// Looks before it opens, since opening a FIFO blocks and opening a device can act.
    pub fn open(&self, inode: Option<u64>) -> Option<File> {
        let handle = match self {
            Self::Link(path) => handle(path)?,
            Self::Within(root, path) => {
                let how = OpenHow::new().flags(OFlag::O_PATH | OFlag::O_CLOEXEC);
                openat2(handle(root)?, path, how.resolve(ResolveFlag::RESOLVE_IN_ROOT)).ok()?.into()
            }
        };
        let it = handle.metadata().ok()?;
        if !it.is_file() || inode.is_some_and(|inode| inode != it.ino()) {
            return None;
        }
        // A lease on the file would make a blocking open wait for its holder.
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NONBLOCK);
        options.open(format!("/proc/self/fd/{}", handle.as_raw_fd())).ok()
    }
}
