//! The store as a read-only client sees it.

use std::sync::Arc;

use anyhow::Result;

use crate::store::{ClientUser, Edit, GraphCopy, Remote, Store};

/// Hides the text of other users' statements.
pub struct ReaderView {
    pub remote: Arc<dyn Remote>,
    pub user: ClientUser,
}

impl Remote for ReaderView {
    fn may_see_text_of(&self, user: ClientUser) -> bool {
        user == self.user
    }

    fn store(&self) -> &Store {
        self.remote.store()
    }

    fn catch_up(&self) -> Result<()> {
        self.remote.catch_up()
    }

    fn find_waits_in_progress(&self) -> Result<()> {
        self.remote.find_waits_in_progress()
    }

    fn update_times(&self) -> Result<()> {
        self.remote.update_times()
    }

    fn copy_graph(&self) -> Result<GraphCopy> {
        self.remote.copy_graph()
    }

    fn edit(&self, edits: Vec<Edit>) -> Result<()> {
        self.remote.edit(edits)
    }

    fn pause_for(&self, read: &mut dyn FnMut()) -> Result<()> {
        self.remote.pause_for(read)
    }
}
