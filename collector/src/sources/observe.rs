//! From a wait of any source to the store's record of it.

use crate::{
    component::{Annotator, CallSite, Context},
    event::{Wait, Waker},
    instrument::InstrumentId,
    store::Observed,
};

#[inline(always)]
pub fn observe(
    cx: &mut Context,
    annotator: &mut impl Annotator,
    wait: &Wait<'_>,
    instrument: InstrumentId,
    site: CallSite,
) -> Observed {
    let waker = wait.waker.filter(|_| wait.was_handed_over).and_then(Waker::thread);
    let stack = wait.stack.is_whole.then(|| annotator.stack_trace(cx, wait));
    Observed {
        times: wait.times,
        blocked: Some(wait.blocked),
        kernel_function: annotator.kernel_function(cx, wait),
        outcome: wait.outcome,
        site: site.location,
        stack: stack.flatten().unwrap_or_default(),
        blocker: waker.and_then(|tid| cx.writer.tasks().recent_thread_id(tid)).unwrap_or_default(),
        parent: annotator.enclosing_call(cx, wait),
        ..Observed::new(wait.tid, instrument, wait.op)
    }
}

/// For a wait whose instrument the probes did not know. `None` if that was disabled.
pub fn apply_flags(cx: &Context, wait: &Wait<'_>, observed: Observed) -> Option<Observed> {
    let flags = cx.writer.flags(observed.instrument, wait.generation);
    flags.enabled.then_some(Observed { times: observed.times.filter(|_| flags.timed), ..observed })
}
