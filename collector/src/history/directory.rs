//! The files of a history: their names, their rights, and which of them go when it is full.

use std::{
    collections::VecDeque,
    fs::{self, File},
    os::unix::fs::{FileExt as _, OpenOptionsExt as _, PermissionsExt as _, fchown},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context as _, Result, bail};
use nix::{
    libc,
    unistd::{Gid, Uid},
};

use super::segment::APPLICATION_ID;
use crate::paths::Directory;

/// Who may read the files, besides root.
#[derive(Clone, Copy, Default)]
pub struct Rights {
    pub owner: Option<(Uid, Gid)>,
    pub group: Option<Gid>,
}

/// `waitscope-NUMBER-START.db`. The numbers give their order, whatever the clock has done.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    number: u64,
    pub start: SystemTime,
    pub path: PathBuf,
}

impl Entry {
    fn of(path: PathBuf) -> Option<Self> {
        let name = path.file_name()?.to_str()?.strip_prefix("waitscope-")?.strip_suffix(".db")?;
        let (number, start) = name.split_once('-')?;
        let start = SystemTime::UNIX_EPOCH
            + Duration::from_secs(start.parse::<u64>().ok().filter(|&it| it < 1 << 40)?);
        Some(Self { number: number.parse().ok()?, start, path })
    }

    /// It goes last, so that no log is left without it.
    fn files(&self) -> [PathBuf; 3] {
        ["-shm", "-wal", ""].map(|suffix| {
            let mut name = self.path.clone().into_os_string();
            name.push(suffix);
            name.into()
        })
    }

    pub fn bytes(&self) -> u64 {
        self.files().iter().filter_map(|it| Some(fs::symlink_metadata(it).ok()?.len())).sum()
    }

    /// Only then may it be deleted.
    fn is_ours(&self) -> bool {
        const ID_OFFSET: u64 = 68;
        let Ok(metadata) = fs::symlink_metadata(&self.path) else { return false };
        let mut id = [0; 4];
        let has_id =
            || File::open(&self.path).and_then(|it| it.read_exact_at(&mut id, ID_OFFSET)).is_ok();
        metadata.is_file() && (metadata.len() == 0 || { has_id }() && id == APPLICATION_ID)
    }

    pub fn remove(&self) {
        self.files().iter().for_each(|it| _ = fs::remove_file(it));
    }
}

/// Oldest first.
pub fn list(directory: &Path) -> Result<Vec<Entry>> {
    let mut all: Vec<_> =
        fs::read_dir(directory)?.filter_map(|it| Entry::of(it.ok()?.path())).collect();
    all.sort();
    Ok(all)
}

/// A directory that this agent alone writes to.
pub struct Archive {
    path: PathBuf,
    rights: Rights,
    /// Oldest first, each with its bytes.
    closed: VecDeque<(Entry, u64)>,
    last_number: u64,
    _lock: File,
}

impl Archive {
    pub fn open(path: &Path, rights: Rights) -> Result<Self> {
        let path = Directory::create(path)?.settled_path()?;
        let mut options = File::options();
        let lock = options
            .write(true)
            .create(true)
            .mode(0o600)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(path.join("waitscope.lock"))?;
        match lock.try_lock() {
            Err(fs::TryLockError::WouldBlock) => bail!("another agent is recording there"),
            locked => locked?,
        }
        let all = list(&path)?;
        let last_number = all.last().map_or(0, |it| it.number);
        let closed =
            all.into_iter().filter(Entry::is_ours).map(|it| (it.clone(), it.bytes())).collect();
        Ok(Self { path, rights, closed, last_number, _lock: lock })
    }

    /// An empty file. SQLite gives its log the same rights.
    pub fn create(&mut self, start: SystemTime) -> Result<Entry> {
        let seconds = start.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        self.last_number = self.last_number.wrapping_add(1);
        let path = self.path.join(format!("waitscope-{:06}-{seconds}.db", self.last_number));
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        let (entry, Rights { owner, group }) =
            (Entry::of(path).context("the clock is out of range")?, self.rights);
        let give = || {
            file.set_permissions(fs::Permissions::from_mode(if group.is_some() {
                0o640
            } else {
                0o600
            }))?;
            fchown(
                &file,
                owner.map(|it| it.0.into()),
                group.or(owner.map(|it| it.1)).map(Into::into),
            )
        };
        give().inspect_err(|_| entry.remove())?;
        Ok(entry)
    }

    pub fn close(&mut self, entry: Entry) {
        self.closed.push_back((entry.clone(), entry.bytes()));
    }

    /// Deletes the oldest closed segments until the rest take at most `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        let mut total: u64 = self.closed.iter().map(|it| it.1).sum();
        while total > bytes
            && let Some((oldest, own)) = self.closed.pop_front()
        {
            total -= own;
            if oldest.is_ours() {
                oldest.remove();
            }
        }
    }
}
