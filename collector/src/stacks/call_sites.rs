//! Unwinds the waits that come with a copy of the stack, and caches each frame's unwind rule in a
//! BPF map, so that the probes can walk the same call chain without a copy.

use collector_common::{
    Address, CallSiteId, ChainHash, Kind, MAX_WALKED_FRAMES, Nanos, Pid, RuleIndex, RuntimeFrame,
    SHALLOW_STACK, Tid, UnwindRule,
};
use hashbrown::HashMap;

use super::{contexts::Captured, locations::Locations, runtimes::Runtimes, site::Annotation};
use crate::{
    component::{CallSite, Context},
    event::{Sampled, StackSample},
    instrument::{Meaning, RuntimeWait},
    process::{AddressSpace, LockSample, Origin, Walk},
    runtimes::{Basis, CodeLifetime, NativeSite, View},
    store::Counter,
};

/// How often the live stack is read for one deep chain, and after how many failures that stops.
const RETRY_AFTER: Nanos = Nanos(100_000_000);
const MAX_FAILURES: u8 = 8;
const MAX_DEEP_CHAINS: usize = 4096;

#[derive(Default)]
pub struct CallSites {
    pub locations: Locations,
    /// By id. It never shrinks, since the ring may hold any id.
    known: Vec<CallSite>,
    ids: HashMap<CallSite, CallSiteId>,
    partial_ids: HashMap<(Origin, bool, Vec<Address>), CallSiteId>,
    /// The last walk.
    walk: Walk,
    /// By the process and the last return address within the copy.
    deep_chains: HashMap<(Pid, Address), DeepChain>,
    keeps_copies: bool,
    pub has_failed_live: bool,
}

/// A call chain whose call site lies beyond the copy of the stack.
#[derive(Default)]
struct DeepChain {
    next_try: Nanos,
    failures: u8,
    is_resolved: bool,
}

impl CallSites {
    pub fn new(keeps_copies: bool) -> Self {
        Self { keeps_copies, ..Self::default() }
    }

    /// The call site that the probes found by themselves.
    #[inline]
    pub fn cached(&self, stack: &StackSample<'_>) -> Option<CallSite> {
        match stack.sampled {
            Sampled::ByProbe { call_site, .. } | Sampled::Ahead { call_site, .. } => {
                self.by_id(call_site?)
            }
            Sampled::Live => None,
        }
    }

    #[inline]
    pub fn by_id(&self, id: CallSiteId) -> Option<CallSite> {
        self.known.get(id.index()?).copied()
    }

    pub fn unwind(
        &mut self,
        cx: &mut Context,
        space: &mut AddressSpace,
        stack: &StackSample<'_>,
        captured: Option<&Captured>,
    ) -> CallSite {
        let (site, is_stored) = self.walk(cx, space, stack, None);
        if site.origin.is_in_lock() {
            self.sample_lock(cx, space, stack, site, captured);
        }
        let code_epoch = match stack.sampled {
            Sampled::ByProbe { code_epoch, .. } => code_epoch,
            Sampled::Ahead { .. } => return site,
            Sampled::Live => return self.walk_blocked_thread(cx, space, stack).unwrap_or(site),
        };
        let chain = ChainHash::begin(stack.pid, code_epoch).then(stack.registers.ip);
        if is_stored
            && !self.keeps_copies
            && (!self.walk.cut || self.gives_up_on_deep_chain(cx, space, stack, chain))
        {
            self.cache_rules(cx, chain, site);
        }
        site
    }

    /// The same in a process whose runtime names its call sites. `None` in any other.
    pub fn unwind_managed(
        &mut self,
        cx: &mut Context,
        space: &mut AddressSpace,
        stack: &StackSample<'_>,
        runtimes: &mut Runtimes,
        frames: Option<&[RuntimeFrame]>,
    ) -> Option<CallSite> {
        let (origin, view) = runtimes.ask_about(cx, stack, frames, |runtime, thread, sample| {
            runtime.names_call_sites().then_some(())?;
            let origin = self.walk_frames(space, stack, None);
            let native = NativeSite {
                origin,
                is_futex: stack.lock.is_some(),
                call: self.walk.callers.last().copied(),
            };
            Some((origin, runtime.examine(thread, space, sample, native)))
        })?;
        let View { wait, frames: named, basis } = view.unwrap_or_else(|| {
            // The last waits of a process are read when its memory has gone.
            let is_readable = || !cx.proc.read_memory(stack.tid, stack.registers.sp, 1).is_empty();
            if stack.kind != Kind::WAKER_STACK && !stack.bytes.is_empty() && is_readable() {
                match stack.sampled {
                    Sampled::Live => self.has_failed_live = true,
                    _ => cx.lose(Counter::Runtimes),
                }
            }
            View::native(Basis::Uncertain)
        });
        let gil = wait.clone().filter(RuntimeWait::is_gil);
        let (site, is_stored) =
            self.store_annotated(cx, space, origin, Annotation { wait, frames: named });
        if let Sampled::ByProbe { code_epoch, .. } = stack.sampled
            && is_stored
            && !self.keeps_copies
        {
            let start = ChainHash::begin(stack.pid, code_epoch);
            match basis {
                Basis::Steps(steps) => {
                    self.walk.steps = steps;
                    self.cache_rules(cx, start.then(stack.registers.ip), site);
                }
                Basis::Frames(lifetimes) => {
                    let links = frames
                        .into_iter()
                        .flatten()
                        .copied()
                        .chain([RuntimeFrame::default()])
                        .zip(lifetimes);
                    gil.and_then(|gil| self.add_gil_site(cx, space, site, gil));
                    self.cache_frame_rules(cx, start, (stack, origin), links.collect(), site);
                }
                Basis::Uncertain => {}
            }
        }
        Some(site)
    }

    /// Keeps the frames of the last walk, from which a reader can tell which lock on the heap it is.
    fn sample_lock(
        &self,
        cx: &Context,
        space: &mut AddressSpace,
        stack: &StackSample<'_>,
        site: CallSite,
        captured: Option<&Captured>,
    ) -> Option<()> {
        let lock =
            stack.lock.filter(|&it| !stack.bytes.is_empty() && space.locate(it).is_none())?;
        // A uprobe's registers are those of a call that is yet to return.
        let saved = captured.filter(|_| !stack.is_at_return).map(|it| it.saved);
        self.locations.lock_samples(site.location)?[usize::from(saved.is_none())].get_or_init(
            || {
                let sample = LockSample::take(
                    space,
                    &self.walk,
                    (stack.registers, saved),
                    stack.bytes,
                    lock,
                )?;
                cx.store.sites.gauge().memory.allocate(sample.bytes());
                Some(sample)
            },
        );
        Some(())
    }

    fn walk_frames(
        &mut self,
        space: &mut AddressSpace,
        stack: &StackSample<'_>,
        live: Option<Tid>,
    ) -> Origin {
        let origin =
            space.walk(stack.registers, stack.bytes, stack.is_at_return, live, &mut self.walk);
        // A page fault in a lock's code is no wait for that lock.
        if stack.lock.is_some() { origin } else { Origin { meaning: Meaning::Native, ..origin } }
    }

    /// The call site of the last walk, and false if the store had no room for it.
    fn store_site(
        &mut self,
        cx: &mut Context,
        space: &AddressSpace,
        origin: Origin,
    ) -> (CallSite, bool) {
        self.store_annotated(cx, space, origin, Annotation::default())
    }

    fn store_annotated(
        &mut self,
        cx: &mut Context,
        space: &AddressSpace,
        mut origin: Origin,
        mut annotation: Annotation,
    ) -> (CallSite, bool) {
        match &annotation.wait {
            Some(wait) => origin.meaning = wait.meaning,
            None if origin.meaning != Meaning::Native => {
                annotation.wait = Some(RuntimeWait::unnamed(origin.meaning))
            }
            None => {}
        }
        let stored = self.locations.site(&mut cx.writer, space, &self.walk.callers, annotation);
        (CallSite { origin, location: stored.unwrap_or_default() }, stored.is_some())
    }

    fn walk(
        &mut self,
        cx: &mut Context,
        space: &mut AddressSpace,
        stack: &StackSample<'_>,
        live: Option<Tid>,
    ) -> (CallSite, bool) {
        let origin = self.walk_frames(space, stack, live);
        self.store_site(cx, space, origin)
    }

    /// Goes on past the end of the copy, if the thread has not moved since it was taken.
    fn walk_blocked_thread(
        &mut self,
        cx: &mut Context,
        space: &mut AddressSpace,
        stack: &StackSample<'_>,
    ) -> Option<CallSite> {
        self.walk.cut.then_some(())?;
        let StackSample { bytes, registers, .. } = *stack;
        let origin = self.walk_frames(space, stack, Some(stack.tid));
        let top = bytes.get(..SHALLOW_STACK).unwrap_or(bytes);
        let is_unchanged = cx.proc.read_memory(stack.tid, registers.stack_base(), top.len()) == top;
        (self.walk.whole && is_unchanged).then(|| self.store_site(cx, space, origin).0)
    }

    /// For a walk that ran off the end of the copy: whether to cache what it found so far.
    ///
    /// Until then it tries to go on in the thread's live stack. That may hold other calls by now, so
    /// it says nothing of this wait. But rules are keyed by return addresses, so they are right for
    /// any later wait that matches them.
    #[cold]
    fn gives_up_on_deep_chain(
        &mut self,
        cx: &mut Context,
        space: &mut AddressSpace,
        stack: &StackSample<'_>,
        chain: ChainHash,
    ) -> bool {
        if self.deep_chains.len() >= MAX_DEEP_CHAINS {
            self.deep_chains.clear();
        }
        let key = (stack.pid, self.walk.steps.last().map_or(stack.registers.ip, |step| step.1));
        let (deep, now) = (self.deep_chains.entry(key).or_default(), cx.kernel.now());
        if deep.failures >= MAX_FAILURES && !deep.is_resolved {
            return stack.bytes.len() > SHALLOW_STACK;
        }
        if now < deep.next_try {
            return false;
        }
        deep.next_try = Nanos(now.0 + RETRY_AFTER.0);
        let origin = self.walk_frames(space, stack, Some(stack.tid));
        let site = self.walk.whole.then(|| self.store_site(cx, space, origin));
        let site = site.filter(|&(_, is_stored)| is_stored);
        let is_resolved = site.and_then(|(site, _)| self.cache_rules(cx, chain, site)).is_some();
        let deep = self.deep_chains.entry(key).or_default();
        deep.is_resolved |= is_resolved;
        deep.failures = deep.failures.saturating_add((!is_resolved).into());
        false
    }

    /// For the frames of the last walk, the first of which has the hash `chain`.
    fn cache_rules(&mut self, cx: &Context, chain: ChainHash, site: CallSite) -> Option<()> {
        let id = self.id_of(site);
        self.cache_steps(cx, chain, id)
    }

    fn cache_steps(&self, cx: &Context, mut chain: ChainHash, id: CallSiteId) -> Option<()> {
        (self.walk.steps.len() < MAX_WALKED_FRAMES).then_some(())?;
        let mut last = RuleIndex::start(chain);
        for (step, returns_to) in &self.walk.steps {
            cx.kernel.cache_unwind_rule(&mut last, chain, step.rule(chain)?);
            chain = chain.then(*returns_to);
        }
        cx.kernel.cache_unwind_rule(&mut last, chain, UnwindRule::ending_at(chain, id)?);
        Some(())
    }

    /// The native frames lead to a partial id, and the runtime's from there to the call site.
    fn cache_frame_rules(
        &mut self,
        cx: &Context,
        start: ChainHash,
        (stack, origin): (&StackSample<'_>, Origin),
        frames: Vec<(RuntimeFrame, CodeLifetime)>,
        site: CallSite,
    ) -> Option<()> {
        (!frames.is_empty() && !self.walk.cut).then_some(())?;
        let partial = self.partial_id(origin, stack.lock.is_some());
        let mut chain = start.after_site(partial);
        let mut last = RuleIndex::start(chain);
        for (at, &(frame, lifetime)) in frames.iter().enumerate() {
            chain = chain.then(frame.place());
            if lifetime == CodeLifetime::Transient {
                cx.kernel.cache_unwind_rule(&mut last, chain, UnwindRule::identifying(chain));
                chain = chain.then(Address(frame.identity));
            }
            let rule = if at + 1 < frames.len() {
                UnwindRule::next_frame(chain)
            } else {
                UnwindRule::ending_at(chain, self.id_of(site))?
            };
            cx.kernel.cache_unwind_rule(&mut last, chain, rule);
        }
        self.cache_steps(cx, start.then(stack.registers.ip), partial)
    }

    /// Stands for all that a runtime is told of the last walk.
    fn partial_id(&mut self, origin: Origin, is_futex: bool) -> CallSiteId {
        let next = CallSiteId::new(self.partial_ids.len(), None).partial();
        *self.partial_ids.entry((origin, is_futex, self.walk.callers.clone())).or_insert(next)
    }

    /// Gives a sleep for the GIL a second call site, for when the probes skip its frames.
    fn add_gil_site(
        &mut self,
        cx: &mut Context,
        space: &AddressSpace,
        site: CallSite,
        gil: RuntimeWait,
    ) -> Option<()> {
        let annotation = Annotation { wait: Some(gil), frames: Vec::new() };
        let location = self.locations.site(&mut cx.writer, space, &[], annotation)?;
        self.ids.entry(site).or_insert_with(|| {
            let id = CallSiteId::new(self.known.len(), site.origin.is_idle());
            self.known.extend([site, CallSite { location, ..site }]);
            id.of_gil()
        });
        Some(())
    }

    fn id_of(&mut self, site: CallSite) -> CallSiteId {
        *self.ids.entry(site).or_insert_with(|| {
            self.known.push(site);
            CallSiteId::new(self.known.len() - 1, site.origin.is_idle())
        })
    }
}
