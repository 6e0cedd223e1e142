//! What the analysis gives.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Deadlock,
    Lock,
    Cpu,
    CpuQueue,
    Throttled,
    PageFault,
    File,
    Peer,
    Sleep,
    Kernel,
}

impl Cause {
    /// In the order of the variants.
    #[rustfmt::skip]
    pub const NAMES: [&str; 10] = [
        "deadlock", "lock", "cpu", "cpu_queue", "throttled", "page_fault", "file", "peer", "sleep", "kernel",
    ];

    pub const fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub cause: Cause,
    /// In seconds, over all threads.
    pub time: f64,
    pub object: Option<String>,
    pub waiters: Option<String>,
    pub source: Option<String>,
    pub blocker: Option<String>,
    pub blocker_source: Option<String>,
    pub summary: String,
}

impl Finding {
    pub(super) fn new(cause: Cause, time: f64, summary: String) -> Self {
        let (object, waiters, source, blocker, blocker_source) = Default::default();
        Self { cause, time, object, waiters, source, blocker, blocker_source, summary }
    }

    /// Running is what a program is for, so time on a CPU must be twice as long to matter as much.
    pub(super) fn weight(&self) -> f64 {
        if self.cause == Cause::Cpu { self.time / 2.0 } else { self.time }
    }
}
