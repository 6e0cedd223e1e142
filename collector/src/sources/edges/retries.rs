//! Finds the sleeps that lie between failed tries to lock a file, as in SQLite's busy handler.

use collector_common::{Nanos, Pid, Tid};
use hashbrown::HashMap;
use nix::libc;

use crate::{
    component::Context,
    store::{IoObject, Observed, Outcome},
};

/// Reading `/proc/locks` holds up every file lock on the machine for a moment.
const LOOK_UP_INTERVAL: Nanos = Nanos(1_000_000_000);

pub struct Retry {
    pub file: IoObject,
    /// The first failed try.
    pub tried: Observed,
    pub holder: Option<Pid>,
    /// The thread has failed since it last slept.
    has_failed: bool,
    /// It has come back to the lock after a sleep, so it is not just giving up.
    is_repeated: bool,
}

#[derive(Default)]
pub struct Retries {
    threads: HashMap<Tid, Retry>,
    next_look_up: Nanos,
}

impl Retries {
    #[inline]
    pub fn is_retrying(&self, tid: Tid) -> bool {
        !self.threads.is_empty() && self.threads.contains_key(&tid)
    }

    /// A try that succeeds tells nothing, since it may be for a weaker lock on the way.
    pub fn take_try(&mut self, cx: &Context, pid: Pid, wait: &Observed, file: &IoObject) {
        if !matches!(wait.outcome, Outcome(libc::EAGAIN | libc::EACCES)) {
            return;
        }
        let Some(retry) = self.threads.get_mut(&wait.tid).filter(|it| it.file.has_name_of(file))
        else {
            let (file, tried) = (file.clone(), *wait);
            let first = Retry { file, tried, holder: None, has_failed: true, is_repeated: false };
            self.threads.insert(wait.tid, first);
            return;
        };
        retry.is_repeated |= !std::mem::replace(&mut retry.has_failed, true);
        if retry.is_repeated && cx.kernel.now() >= self.next_look_up {
            self.next_look_up = Nanos(cx.kernel.now().0 + LOOK_UP_INTERVAL.0);
            let Some(holder) = cx.proc.lock_holder(file.inode, pid) else { return };
            let others = self.threads.values_mut().filter(|it| it.file.has_name_of(file));
            others.for_each(|it| it.holder = Some(holder));
        }
    }

    /// The thread has slept on a timer. Returns the lock that it was waiting for, if any.
    pub fn take_sleep(&mut self, tid: Tid) -> Option<&Retry> {
        if !std::mem::take(&mut self.threads.get_mut(&tid)?.has_failed) {
            self.end(tid);
        }
        self.threads.get(&tid).filter(|it| it.is_repeated)
    }

    pub fn end(&mut self, tid: Tid) {
        self.threads.remove(&tid);
    }
}
