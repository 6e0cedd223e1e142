//! How a reader reaches the writer.

use anyhow::{Context as _, Result};

use super::{ClientUser, Edit, GraphCopy, Store};

pub trait Remote: Send + Sync {
    fn store(&self) -> &Store;

    /// Returns once the store holds every wait that ended before the call.
    fn catch_up(&self) -> Result<()>;

    /// Refreshes [`Store::in_progress`], unless this thread has since it last caught up.
    fn find_waits_in_progress(&self) -> Result<()>;

    /// Brings the times in each state up to now, unless this thread has since it last caught up.
    fn update_times(&self) -> Result<()>;

    /// With the times and the waits in progress as of now.
    fn copy_graph(&self) -> Result<GraphCopy>;

    /// Makes all of the edits, or none.
    fn edit(&self, edits: Vec<Edit>) -> Result<()>;

    /// Holds the writer still while `read` runs.
    fn pause_for(&self, read: &mut dyn FnMut()) -> Result<()>;

    /// Whether this reader may see the SQL that the user's clients have sent.
    fn may_see_text_of(&self, _user: ClientUser) -> bool {
        true
    }
}

impl dyn Remote + '_ {
    /// Reads something that adds up several records, and must miss none of them.
    pub fn add_up<R>(&self, read: impl Fn(&Store) -> R) -> Result<R> {
        const ATTEMPTS: usize = 8;
        let store = self.store();
        for attempt in 0..ATTEMPTS {
            if let Some(result) = store.try_add_up(|| read(store)) {
                return Ok(result);
            }
            std::thread::sleep(std::time::Duration::from_micros(200 << attempt));
        }
        // Only a full container under constant churn gets here. A pause beats a wrong total.
        let mut result = None;
        self.pause_for(&mut || result = Some(read(store)))?;
        result.context("the totals could not be read")
    }
}
