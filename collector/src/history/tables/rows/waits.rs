//! The rows of the waits' summaries, the CPU samples and the edges.

use std::sync::Arc;

use collector_common::Pid;

use super::{Tables, time, waits, waits_and_sleeps};
use crate::{
    analysis,
    history::{
        amount::Amount,
        series::{self, KINDS, Series, Waker},
    },
    store::WaitName,
    tables::Value,
};

impl<'w> Tables<'w> {
    pub(super) fn add_waits(&mut self) {
        let of_process = |series: &'w Series| {
            if let Series::Waits { pid, name } = series { Some((*pid, name)) } else { None }
        };
        for (name, it) in self.sum(|it| Some(&of_process(it)?.1.instrument)) {
            self.push(
                "events_waits_summary_global_by_event_name",
                [row!(EVENT_NAME: &**name), waits_and_sleeps(it)],
            );
        }
        for ((pid, name), it) in self.sum(|it| {
            of_process(it).filter(|it| it.0 != 0).map(|(pid, name)| (pid, &name.instrument))
        }) {
            self.push(
                "events_waits_summary_by_process_by_event_name",
                [row!(PID: Pid(pid), EVENT_NAME: &**name), waits_and_sleeps(it)],
            );
        }
        for ((name, purpose), it) in self.sum(|it| {
            of_process(it).and_then(|(_, name)| Some((name.runtime.as_ref()?, &name.purpose)))
        }) {
            self.push(
                "runtime_waits_summary_by_event_name",
                [row!(EVENT_NAME: &**name, PURPOSE: purpose.clone()), waits(it)],
            );
        }
        let of_site = |series: &'w Series| {
            if let Series::Site { name, source, lock_name } = series {
                Some((name, source, lock_name))
            } else {
                None
            }
        };
        for ((name, source, lock_name), it) in
            self.sum(|it| of_site(it).map(|(name, source, lock)| (&name.instrument, source, lock)))
        {
            let key =
                row!(EVENT_NAME: &**name, SOURCE: source.clone(), LOCK_NAME: lock_name.clone());
            self.push("events_waits_summary_by_source", [key, waits_and_sleeps(it)]);
        }
        for ((WaitName { instrument, runtime, purpose }, source, lock_name), it) in
            self.sum(of_site)
        {
            if runtime.is_some() || purpose.is_some() {
                let names = row!(EVENT_NAME: runtime.clone(), NATIVE_EVENT_NAME: &**instrument, PURPOSE: purpose.clone());
                self.push(
                    "runtime_waits_summary_by_source",
                    [
                        names,
                        row!(SOURCE: source.clone(), LOCK_NAME: lock_name.clone()),
                        waits_and_sleeps(it),
                    ],
                );
            }
        }
        for (series, it) in self.window.series() {
            match series {
                Series::Stack { instrument, stack } => {
                    let stack = self.stack(*stack);
                    self.push(
                        "events_waits_summary_by_stack",
                        [row!(EVENT_NAME: &**instrument), stack, waits_and_sleeps(it)],
                    );
                }
                Series::Replies { thread, peer, site }
                    if let Some(&(number, thread)) = self.threads.get(thread) =>
                {
                    let waiter = row!(WAITING_THREAD_ID: number, WAITING_PID: Pid(thread.pid), WAITING_NAME: &*thread.name);
                    let what = row!(OBJECT_NAME: &**peer, SOURCE: site.as_ref().and_then(|it| it.source.clone()));
                    self.push(
                        "socket_replies",
                        [waiter, what, row!(COUNT_STAR: it.count, SUM_TIMER_WAIT: time(it.time))],
                    );
                }
                _ => {}
            }
        }
    }

    pub(super) fn add_cpu(&mut self) {
        let samples = self.sum(|it| {
            let Series::Sample(it) = it else { return None };
            Some((it.stack, it.own_frame, it.mode, &it.call))
        });
        let mut samples = Vec::from_iter(samples);
        samples.sort_by_key(|it| std::cmp::Reverse(it.1.count));
        for ((stack, own, mode, call), it) in samples {
            let own = self.window.names.frames(own).into_iter().next();
            let (function, source) = own.map(|it| (it.function, it.source)).unzip();
            let (stack, mode) =
                (self.stack(stack), crate::tables::MODES.get(usize::from(mode)).copied());
            self.push("cpu_samples_by_stack", [stack, row!(MODE: mode, SYSTEM_CALL: call.clone(), COUNT_SAMPLES: it.count, SUM_TIMER_ESTIMATED: time(it.time), FUNCTION_NAME: function, SOURCE: source.flatten())]);
        }
        for (series, it) in self.window.series() {
            let Series::Contender { waiter, pid, name, is_target } = series else { continue };
            let key = row!(WAITING_PID: Pid(*waiter), PID: Pid(*pid), NAME: Value::name(name), IS_TARGET: *is_target);
            self.push("cpu_contenders", [key, row!(SUM_TIMER_RUNQUEUE: time(it.time))]);
        }
    }

    pub(super) fn add_edge(&mut self, edge: &series::Edge, amount: Amount) -> Option<()> {
        let (&(number, waiter), source) =
            (self.threads.get(&edge.waiter)?, |site: &Option<series::Site>| {
                site.as_ref()?.source.clone()
            });
        let (traced, outside) = match &edge.waker {
            Some(Waker::Thread(key)) => (self.threads.get(key).copied(), None),
            Some(Waker::Outside { pid, name, .. }) => (None, Some((*pid, name))),
            None => (None, None),
        };
        let (pid, name) = traced
            .map(|(_, it)| (it.pid, &it.name))
            .or(outside)
            .map(|(pid, name)| (Pid(pid), Arc::clone(name)))
            .unzip();
        let sleep = row!(
            WAITING_THREAD_ID: number, EVENT_NAME: &*edge.name.instrument, SOURCE: source(&edge.site),
            OBJECT_NAME: edge.object.clone().filter(|_| edge.address.is_none()),
        );
        if !edge.is_in_progress {
            let waker = row!(
                WAKER_KIND: edge.waker_kind.clone(), WAKING_THREAD_ID: traced.map(|it| it.0), WAKING_PID: pid, WAKING_NAME: name,
                WAKING_SOURCE: source(&edge.waker_site), WAITING_PID: Pid(waiter.pid), WAITING_NAME: &*waiter.name, SYSTEM_CALL: edge.call.clone(),
            );
            let totals = row!(OBJECT_INSTANCE_BEGIN: edge.address, COUNT_STAR: amount.count, SUM_TIMER_WAIT: time(amount.time), MAX_TIMER_WAIT: time(amount.max));
            let appended = row!(RUNTIME_EVENT_NAME: edge.name.runtime.clone(), PURPOSE: edge.name.purpose.clone(), SUM_TIMER_SKIPPED: time(amount.skipped));
            self.push("wait_edges", [sleep, waker, totals, appended]);
        } else if edge.deadlock.is_some()
            || KINDS.get(usize::from(edge.kind)) == Some(&analysis::graph::Kind::Lock)
        {
            let blocker = traced.map(|it| Pid(it.1.tid)).or(pid);
            let wait = row!(
                WAITING_THREAD_OS_ID: Pid(waiter.tid), PID: Pid(waiter.pid), BLOCKING_THREAD_ID: traced.map(|it| it.0), BLOCKING_THREAD_OS_ID: blocker,
                OBJECT_INSTANCE_BEGIN: edge.address.unwrap_or(0), RUNTIME_EVENT_NAME: edge.name.runtime.clone(), PURPOSE: edge.name.purpose.clone(),
                LOCK_NAME: edge.site.as_ref().and_then(|it| it.lock_name.clone()),
            );
            if let Some(cycle) = edge.deadlock {
                self.push("deadlocks", [sleep.clone(), wait.clone(), row!(DEADLOCK_ID: cycle)]);
            }
            self.push("lock_waits", [sleep, wait]);
        }
        Some(())
    }
}
