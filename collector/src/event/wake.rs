//! Who or what ended a sleep.

use collector_common::{CallSiteId, Class, Pid, Tid, Wake, WakeFlags, WakeKind};

use crate::store::WakerKind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Waker {
    pub kind: WakerKind,
    /// `None` in an interrupt, and outside our pid namespace.
    pub task: Option<(Pid, Tid)>,
    pub site: WakerSite,
    /// The other wake-ups for which `site` stands as a sample.
    pub skipped: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WakerSite {
    Unknown,
    Cached(CallSiteId),
    /// A copy of its stack came in an earlier record.
    Ahead,
}

impl Waker {
    /// The probes cannot tell one device from another, so what the thread slept on decides.
    #[inline]
    pub fn decode(wake: &Wake, class: Class, has_object: bool) -> Option<Self> {
        let is_deaf = wake.flags.contains(WakeFlags::UNINTERRUPTIBLE);
        let is_on_storage = match class {
            Class::REGULAR | Class::DIRECTORY | Class::FAULT | Class::AIO => true,
            Class::DEVICE | Class::OTHER_CALL => is_deaf && has_object,
            _ => false,
        };
        let kind = match wake.kind {
            WakeKind::UNSEEN => return None,
            WakeKind::TIMER => WakerKind::Timer,
            _ if wake.flags.contains(WakeFlags::SIGNAL) && !is_deaf => WakerKind::Signal,
            WakeKind::THREAD => WakerKind::Thread,
            _ if is_on_storage => WakerKind::Disk,
            _ if class.is_socket() => WakerKind::Network,
            WakeKind::INTERRUPT if class == Class::POLL => WakerKind::Network,
            _ => WakerKind::Other,
        };
        let site = match wake.call_site {
            _ if wake.flags.contains(WakeFlags::STACK_SENT) => WakerSite::Ahead,
            CallSiteId(0) => WakerSite::Unknown,
            id => WakerSite::Cached(id),
        };
        let task = (wake.tid != Tid(0)).then_some((wake.pid, wake.tid));
        Some(Self { kind, task, site, skipped: wake.skipped })
    }

    /// The thread that woke the sleeper on purpose.
    pub fn thread(self) -> Option<Tid> {
        self.task.filter(|_| self.kind == WakerKind::Thread).map(|(_, tid)| tid)
    }
}
