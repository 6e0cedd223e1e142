//! Keeps the CPU samples and the contenders for the CPUs.

use std::{
    hash::{Hash, RandomState},
    sync::Arc,
};

use collector_common::{CallNumber, Mode, Nanos, Pid};

use crate::{
    memory::{Charge, arc_size},
    store::{
        CodeLocation, ContenderStat, Label, SampleStat, SampledStack, Store,
        pool::{Key, name_key},
        shared::Move,
        summary::SummaryPool,
    },
    text,
};

/// A thread was found on a CPU.
pub struct Sample<K, F> {
    pub mode: Mode,
    pub call: CallNumber,
    /// That of the call, or of a page fault.
    pub file: Option<Arc<Label>>,
    /// Tells its stack from all others.
    pub key: K,
    /// Makes the stack trace, and gives the bytes that its frames take.
    pub trace: F,
}

pub(super) struct Cpu {
    store: Arc<Store>,
    pub samples: SummaryPool<SampleStat, SampledStack>,
    pub contenders: SummaryPool<ContenderStat, Label>,
    hasher: RandomState,
}

impl Cpu {
    pub fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            samples: SummaryPool::new(&store.samples),
            contenders: SummaryPool::new(&store.contenders),
            hasher: RandomState::new(),
        }
    }

    pub fn add_sample<L: CodeLocation + 'static>(
        &mut self,
        sample: Sample<impl Hash, impl FnOnce() -> (L, usize)>,
        thread: Option<Arc<Label>>,
    ) -> Key {
        let Sample { mode, call, file, key, trace } = sample;
        let who = thread.as_ref().map(|it| (text::without_numbers(&it.name), &it.detail));
        let key = name_key(&self.hasher, (mode, call, key, who, file.as_ref().map(|it| &it.name)));
        let _move = self.samples.lacks_room_for(key).then(|| Move::begin(&self.store));
        let one = SampleStat { count: 1, ..SampleStat::default() };
        self.samples.add(key, self.store.now(), one, || {
            let (trace, heap) = trace();
            let bytes = arc_size::<SampledStack>() + size_of::<L>() + heap;
            let _charge = Charge::new(&self.store.samples.records.gauge().memory, bytes);
            Arc::new(SampledStack { trace: Box::new(trace), mode, call, thread, file, _charge })
        });
        key
    }

    pub fn add_contention(
        &mut self,
        waiter: Pid,
        contender: Pid,
        name: &str,
        is_target: bool,
        time: Nanos,
    ) -> ContenderStat {
        let key = name_key(&self.hasher, (waiter, contender, name));
        let _move = self.contenders.lacks_room_for(key).then(|| Move::begin(&self.store));
        let (time, is_target) = (time.into(), is_target.into());
        let more = ContenderStat { time, waiter, contender, is_target, ..ContenderStat::default() };
        self.contenders.add(key, self.store.now(), more, || self.store.label(name, None));
        more
    }

    pub fn end_idle(&mut self, deadline: Nanos) {
        self.samples.end_idle(deadline, self.store.now());
        self.contenders.end_idle(deadline, self.store.now());
    }

    pub fn recycle_expired(&mut self, deadline: Nanos) {
        self.samples.recycle_expired(deadline, || Move::begin(&self.store));
        self.contenders.recycle_expired(deadline, || Move::begin(&self.store));
    }
}
