//! Gives each call site and each stack trace one record in the store.

use std::sync::Arc;

use collector_common::{Address, Registers};
use hashbrown::HashMap;

use crate::{
    frame::Frame,
    process::{AddressSpace, CallLocation, Module, ModuleId, StackTrace, Trace},
    store::{CodeLocation, Handle, Writer},
};

impl CodeLocation for CallLocation {
    fn name(&self) -> &str {
        self.source()
    }

    fn own_frames(&self) -> &[Frame] {
        self.own_frames()
    }
}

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
}

/// The same in every process that maps the module.
type Key = (ModuleId, u64);

/// A [`Trace`] that no longer needs its process.
pub struct Calls {
    calls: Box<[(Arc<Module>, u64, bool)]>,
    starts_unmapped: bool,
    is_cut: bool,
}

/// With whether it starts unmapped, and is cut short.
type TraceKey = (Box<[Key]>, bool, bool);

impl Calls {
    pub fn of(space: &mut AddressSpace, registers: Registers, stack: &[u8]) -> Self {
        let Trace { calls, starts_unmapped, is_cut } = space.trace(registers, stack);
        let locate =
            |(call, is_own)| space.locate(call).map(|(it, at)| (Arc::clone(it), at, is_own));
        Self { calls: calls.into_iter().filter_map(locate).collect(), starts_unmapped, is_cut }
    }

    pub fn unknown() -> Self {
        Self { calls: Box::default(), starts_unmapped: false, is_cut: true }
    }

    pub fn key(&self) -> TraceKey {
        let calls = self.calls.iter().map(|(module, at, _)| (module.id, *at)).collect();
        (calls, self.starts_unmapped, self.is_cut)
    }

    /// With the bytes that it takes.
    pub fn to_trace(&self) -> (StackTrace, usize) {
        let calls = self
            .calls
            .iter()
            .map(|(it, at, is_own)| (CallLocation::new(Arc::clone(it), *at), *is_own));
        let calls: Box<[_]> = calls.collect();
        let bytes = size_of_val(&*calls);
        (StackTrace::new(calls, self.starts_unmapped, self.is_cut), bytes)
    }
}

#[derive(Default)]
pub struct Locations {
    /// The outermost call of each site.
    site_calls: HashMap<Handle, (Arc<Module>, u64)>,
    sites: HashMap<Box<[Key]>, Handle>,
    /// Spares each look-up of a site an allocation.
    key: Vec<Key>,
    stacks: HashMap<TraceKey, Handle>,
}

impl Locations {
    /// `callers` are innermost first. Their lines decide among them when the site is read.
    #[inline]
    pub fn site(
        &mut self,
        writer: &mut Writer,
        space: &AddressSpace,
        callers: &[Address],
    ) -> Option<Handle> {
        let calls = || callers.iter().filter_map(|&call| space.locate(call));
        self.key.clear();
        self.key.extend(calls().map(|(module, address)| (module.id, address)));
        if let Some(&site) = self.sites.get(self.key.as_slice()) {
            return Some(site);
        }
        let (module, at) = calls().next_back()?;
        let mut calls: Vec<_> =
            calls().map(|(module, at)| CallLocation::new(Arc::clone(module), at)).collect();
        let site = writer.add_site(calls.pop()?.with_callees(calls.into()))?;
        self.sites.insert(self.key.as_slice().into(), site);
        self.site_calls.insert(site, (Arc::clone(module), at));
        Some(site)
    }

    /// A stack of which only the call site is known.
    pub fn calls_of_site(&self, site: Handle) -> Option<Calls> {
        let (module, at) = self.site_calls.get(&site)?.clone();
        Some(Calls { calls: Box::new([(module, at, true)]), ..Calls::unknown() })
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
