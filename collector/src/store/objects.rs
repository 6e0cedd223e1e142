//! The object side: instances, which fold into their instrument, and the totals by call site.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use collector_common::{Address, Generation, Pid};

use super::{
    Handle, Head, IoStat, KernelFunctionId, Label, Stat, ThreadId,
    pool::{Key, pooled},
    summary::Summed,
};
use crate::{
    frame::{Frame, FrameCache, short_function},
    instrument::{Flags, InstrumentId, IoKind, RuntimeWait},
};

/// A call site or a stack trace. Its name is worked out when read, since that may load debug information.
pub trait CodeLocation: Send + Sync {
    fn name(&self) -> &str;

    /// Of a stack trace, innermost first.
    fn frames(&self) -> &[Frame] {
        &[]
    }

    /// The frames that are no library's, innermost first.
    fn own_frames(&self) -> &[Frame] {
        &[]
    }

    /// Its frames and the first of its own, for a reader that names many stacks once each.
    fn frames_with(&self, _: &mut FrameCache) -> (Vec<Frame>, Option<Frame>) {
        (self.frames().to_vec(), self.own_frames().first().cloned())
    }

    /// What a runtime says of the waits at a call site.
    fn runtime_wait(&self) -> Option<&RuntimeWait> {
        None
    }

    /// The lock on the heap that is waited for at a call site, such as `Account::mu`.
    fn lock_name(&self) -> Option<&str> {
        None
    }

    /// That name, or else the function that takes the lock: `in deposit`.
    fn lock_label(&self) -> Option<String> {
        let by_function =
            || Some(format!("in {}", short_function(self.own_frames().first()?.without_offset())));
        self.lock_name().map(str::to_owned).or_else(by_function)
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct SynchInstance {
    pub head: Head,
    pub stat: Stat,
    /// The calls that a uprobe saw and that did not block.
    pub unblocked: u64,
    /// The call site of the longest wait.
    pub slowest: Handle,
    pub instrument: InstrumentId,
    pub pid: Pid,
}

impl SynchInstance {
    pub fn address(&self) -> Address {
        Address(self.head.key[1])
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct IoInstance {
    pub head: Head,
    pub stat: IoStat,
    pub slowest: Handle,
    /// The last to use it.
    pub thread: ThreadId,
    pub instrument: InstrumentId,
    pub pid: Pid,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct SourceStat {
    pub(super) head: Head,
    /// A call site, or a stack trace.
    pub site: Handle,
    pub stat: Stat,
    /// Of the longest wait.
    pub kernel_function: KernelFunctionId,
    pub(super) padding: [u16; 3],
}

impl SourceStat {
    pub fn emptied(self) -> Self {
        Self { stat: Stat::default(), ..self }
    }

    pub fn instrument(&self) -> InstrumentId {
        InstrumentId(self.head.key[0] as u32)
    }
}

/// The io_uring requests on one object. They are no thread's time, so they fold into no instrument.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct RequestStat {
    pub(super) head: Head,
    pub stat: IoStat,
}

impl Summed for RequestStat {
    fn add(&mut self, other: &Self) {
        self.stat.add(&other.stat);
    }
}

pooled!(SynchInstance, IoInstance, SourceStat, RequestStat);

/// A named file, socket or pipe. The caller keeps it, so that a wait on it needs no look-up.
#[derive(Clone, Debug)]
pub struct IoObject {
    pub label: Arc<Label>,
    /// Zero if it is not known.
    pub inode: u64,
    pub(super) kind: IoKind,
    pub(super) instrument: InstrumentId,
    pub(super) key: Key,
    pub(super) instance: Handle,
    pub(super) table: Handle,
    /// What `setup_objects` says of it, and when it was asked.
    pub(super) picked: (Generation, Flags),
}

impl IoObject {
    pub fn name(&self) -> &str {
        &self.label.name
    }

    /// A hash of its name.
    pub fn id(&self) -> u64 {
        self.key[0]
    }

    pub fn is_file(&self) -> bool {
        self.kind == IoKind::File
    }

    /// The OBJECT_INSTANCE_BEGIN column.
    pub fn instance_number(&self) -> u64 {
        self.kind.instance_number(self.instance)
    }

    pub fn has_name_of(&self, other: &Self) -> bool {
        self.key == other.key
    }
}
