//! Go: what a goroutine parks for, by its frames. The module's own table has their names and lines.

use crate::instrument::{LockIdentity, Meaning, RuntimeWait};

/// The functions that `--uprobes go` probes, in the order in which the probes go on. So no
/// goroutine is seen to park whose waking would be missed.
pub const PROBED: [(&str, collector_common::GoPoint); 2] = [
    ("runtime.ready", collector_common::GoPoint::READY),
    ("runtime.gopark", collector_common::GoPoint::PARK),
];

/// `None` for any other reason to park, such as the network or a timer.
pub fn classify(functions: &[String]) -> Option<RuntimeWait> {
    let has =
        |parts: &[&str]| functions.iter().any(|name| parts.iter().any(|it| name.contains(it)));
    let lock = Meaning::Lock(LockIdentity::CallSite);
    let on_mutex = has(&["sync.(*Mutex).lockSlow"]);
    // In some releases a reader sleeps by the same function as a mutex, and the rest is inlined.
    Some(
        if has(&["sync.(*RWMutex).", "sync.runtime_SemacquireRWMutex"])
            || !on_mutex && has(&["sync.runtime_SemacquireMutex"])
        {
            RuntimeWait::new("go/rwmutex", "a sync.RWMutex", lock)
        } else if on_mutex {
            RuntimeWait::new("go/mutex", "a sync.Mutex", lock)
        } else if has(&["runtime.chanrecv", "runtime.chansend", "runtime.selectgo"]) {
            RuntimeWait::new("go/channel", "a channel", Meaning::Channel)
        } else {
            return None;
        },
    )
}
