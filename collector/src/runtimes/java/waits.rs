//! What a wait in the JVM is for, by its frames.

use crate::instrument::{LockIdentity, Meaning, RuntimeWait};

pub const MONITOR: &str = "java/monitor";
pub const LOCK: &str = "java/lock";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Monitor,
    Safepoint,
    Sleep,
    Event,
    /// `LockSupport.park`, for which the Java frames tell the rest.
    Park,
}

/// How the JVM's functions begin.
#[rustfmt::skip]
const NATIVE: &[(Purpose, &[&str])] = &[
    (Purpose::Monitor, &["ObjectMonitor::EnterI", "ObjectMonitor::ReenterI", "ObjectMonitor::enter", "ObjectMonitor::reenter"]),
    (Purpose::Safepoint, &["SafepointSynchronize::block", "VMThread::execute", "VMThread::wait_until_executed", "VM_GC_Sync_Operation::"]),
    (Purpose::Sleep, &["JVM_Sleep", "JavaThread::sleep"]),
    (Purpose::Event, &["ObjectMonitor::wait"]),
    (Purpose::Park, &["Unsafe_Park", "Parker::park"]),
];

/// Classes of `java.util.concurrent.locks`.
const LOCKS: &[&str] = &["ReentrantLock", "ReentrantReadWriteLock", "StampedLock"];

/// The JDK's functions in which a thread waits for work.
#[rustfmt::skip]
const IDLE: &[&str] = &[
    "ThreadPoolExecutor.getTask", "ForkJoinPool.awaitWork", "ForkJoinPool.runWorker", "TimerThread.mainLoop",
    "ReferenceQueue.remove", "Reference.waitForReferencePendingList",
];

impl Purpose {
    pub fn of(function: &str) -> Option<Self> {
        NATIVE
            .iter()
            .find(|(_, names)| names.iter().any(|it| function.starts_with(it)))
            .map(|it| it.0)
    }
}

pub fn is_idle(function: &str) -> bool {
    IDLE.iter().any(|it| function.ends_with(it))
}

/// `library` has the JDK's functions up to the user's first, innermost first.
pub fn classify(purpose: Option<Purpose>, library: &[&str]) -> Option<RuntimeWait> {
    let contended = Meaning::Lock(LockIdentity::CallSite);
    let class = |function: &&str| {
        let rest = function.strip_prefix("java.util.concurrent.locks.")?;
        LOCKS.iter().find(|it| rest.starts_with(**it))
    };
    // After its condition, a thread queues for the lock again.
    let is_taking_back = || {
        library.array_windows().any(|[inner, outer]| {
            inner.ends_with(".acquire") && outer.contains("$ConditionObject.await")
        })
    };
    Some(match purpose {
        Some(Purpose::Monitor) => RuntimeWait::new(MONITOR, "a Java monitor", contended),
        Some(Purpose::Safepoint) => RuntimeWait::new(
            "java/safepoint",
            "a pause of the JVM (safepoint)",
            Meaning::Lock(LockIdentity::Name),
        ),
        Some(Purpose::Sleep) => RuntimeWait::unnamed(Meaning::Sleep),
        Some(Purpose::Park) if let Some(class) = library.iter().find_map(class) => {
            RuntimeWait::new(LOCK, format!("a {class}"), contended)
        }
        Some(Purpose::Park) if is_taking_back() => {
            RuntimeWait::new(LOCK, "a condition's lock", contended)
        }
        _ if library.iter().any(|it| is_idle(it)) => RuntimeWait::unnamed(Meaning::Idle),
        Some(Purpose::Park | Purpose::Event) => RuntimeWait::unnamed(Meaning::Event),
        None => return None,
    })
}
