//! Gives each call site and each stack trace one record in the store.

use std::sync::Arc;

use collector_common::{Address, FrameRecord, Registers};
use hashbrown::HashMap;

use super::site::{Annotation, LockSamples, Site};
use crate::{
    frame::{Frame, FrameCache},
    process::{AddressSpace, CallLocation, ModuleId, StackTrace, Trace, TracedCall},
    runtimes,
    store::{CodeLocation, Handle, Writer},
};

impl CodeLocation for StackTrace {
    fn name(&self) -> &str {
        self.text()
    }

    fn frames(&self) -> &[Frame] {
        self.frames()
    }

    fn own_frames(&self) -> &[Frame] {
        self.own_frames()
    }

    fn frames_with(&self, cache: &mut FrameCache) -> (Vec<Frame>, Option<Frame>) {
        self.frames_with(cache)
    }
}

/// The same in every process that maps the module.
type Key = (ModuleId, u64);

#[derive(PartialEq, Eq, Hash)]
pub enum CallKey {
    Native(Key),
    Managed(Arc<Frame>),
}

/// A stack's calls, which no longer need their process.
pub struct Calls {
    calls: Box<[(TracedCall, bool)]>,
    starts_unmapped: bool,
    is_cut: bool,
}

/// With whether it starts unmapped, and is cut short.
type TraceKey = (Box<[CallKey]>, bool, bool);

impl From<runtimes::Trace> for Calls {
    fn from(runtimes::Trace { calls, starts_unmapped, is_cut }: runtimes::Trace) -> Self {
        Self { calls: calls.into(), starts_unmapped, is_cut }
    }
}

impl Calls {
    pub fn of(
        space: &mut AddressSpace,
        registers: Registers,
        stack: &[u8],
        records: &[FrameRecord],
    ) -> Self {
        let Trace { calls, starts_unmapped, is_cut } = space.trace(registers, stack, records);
        let locate = |(call, is_own)| {
            space.locate(call).map(|(it, at)| (TracedCall::Native(Arc::clone(it), at), is_own))
        };
        Self { calls: calls.into_iter().filter_map(locate).collect(), starts_unmapped, is_cut }
    }

    pub fn unknown() -> Self {
        Self { calls: Box::default(), starts_unmapped: false, is_cut: true }
    }

    pub fn key(&self) -> TraceKey {
        let calls = self.calls.iter().map(|(call, _)| match call {
            TracedCall::Native(module, at) => CallKey::Native((module.id, *at)),
            TracedCall::Managed(frame) => CallKey::Managed(Arc::clone(frame)),
        });
        (calls.collect(), self.starts_unmapped, self.is_cut)
    }

    /// With the bytes that it takes.
    pub fn to_trace(&self) -> (StackTrace, usize) {
        (
            StackTrace::new(self.calls.clone(), self.starts_unmapped, self.is_cut),
            size_of_val(&*self.calls),
        )
    }
}

struct Known {
    outermost: Option<TracedCall>,
    lock: LockSamples,
}

#[derive(Default)]
pub struct Locations {
    known: HashMap<Handle, Known>,
    sites: HashMap<(Vec<Key>, Annotation), Handle>,
    /// Spares each look-up of a site an allocation.
    key: (Vec<Key>, Annotation),
    stacks: HashMap<TraceKey, Handle>,
}

impl Locations {
    /// `callers` are innermost first. Their lines decide among them when the site is read.
    /// `None` if there is no room, and [`Handle::NONE`] if there is nothing to keep.
    #[inline]
    pub fn site(
        &mut self,
        writer: &mut Writer,
        space: &AddressSpace,
        callers: &[Address],
        annotation: Annotation,
    ) -> Option<Handle> {
        // Compiled and interpreted code reach one line by different native calls.
        let callers = if annotation.frames.is_empty() { callers } else { &[] };
        let calls = || callers.iter().filter_map(|&call| space.locate(call));
        self.key.0.clear();
        self.key.0.extend(calls().map(|(module, address)| (module.id, address)));
        self.key.1 = annotation;
        if self.key == Default::default() {
            return Some(Handle::NONE);
        } else if let Some(&site) = self.sites.get(&self.key) {
            return Some(site);
        }
        let (annotation, lock) = (self.key.1.clone(), LockSamples::default());
        let native =
            calls().next_back().map(|(module, at)| TracedCall::Native(Arc::clone(module), at));
        let outermost =
            native.or_else(|| Some(TracedCall::Managed(annotation.frames.first()?.clone().into())));
        let mut calls: Vec<_> =
            calls().map(|(module, at)| CallLocation::new(Arc::clone(module), at)).collect();
        let call = calls.pop().map(|it| it.with_callees(calls.into()));
        let site = writer.add_site(Site { call, annotation, lock: Arc::clone(&lock) })?;
        self.sites.insert(self.key.clone(), site);
        self.known.insert(site, Known { outermost, lock });
        Some(site)
    }

    pub fn lock_samples(&self, site: Handle) -> Option<&LockSamples> {
        self.known.get(&site).map(|it| &it.lock)
    }

    /// A stack of which only the call site is known.
    pub fn calls_of_site(&self, site: Handle) -> Option<Calls> {
        let call = self.known.get(&site)?.outermost.clone()?;
        Some(Calls { calls: Box::new([(call, true)]), ..Calls::unknown() })
    }

    pub fn stack_trace(&mut self, writer: &mut Writer, calls: &Calls) -> Option<Handle> {
        let key = calls.key();
        if let Some(&trace) = self.stacks.get(&key) {
            return Some(trace);
        }
        let (trace, bytes) = calls.to_trace();
        let trace = writer.add_stack(trace, bytes + size_of_val(&*key.0))?;
        self.stacks.insert(key, trace);
        Some(trace)
    }
}
