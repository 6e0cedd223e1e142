//! Keeps the tracepoints, which every process pays for, attached only while they are needed.

use std::time::Duration;

use anyhow::Result;
use collector_common::{Control, Nanos, SleepFlags, Wait};

use crate::{
    component::{Context, Declaration, Role},
    store::{Counter, variables::Variable},
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Detached,
    Attached,
    /// No wait begins, but those in progress are still seen to end.
    Draining {
        since: Nanos,
    },
}

/// What the setup asks for.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub times: bool,
    pub waits: bool,
    pub is_light: bool,
}

/// What went unseen until now, and so must be read afresh.
#[derive(Clone, Copy, Default)]
pub struct Stale {
    pub threads: bool,
    pub mappings: bool,
}

/// Is given each call in progress whose return will not be seen. The scheduler probe ends such a
/// wait, when its stack cannot be read.
pub type HandOver<'a> = &'a mut dyn FnMut(&mut Context, &Wait);

pub struct Tracepoints {
    declarations: &'static [Declaration],
    scheduler: State,
    calls: State,
    sees_waits: bool,
}

pub fn programs(declarations: &[Declaration], role: Role) -> impl Iterator<Item = &'static str> {
    let all = declarations.iter().flat_map(|it| it.programs);
    all.filter(move |(_, own)| *own == role).map(|&(name, _)| name)
}

fn waits_in_progress(cx: &Context) -> Vec<Wait> {
    let threads = cx.writer.tasks().live_threads().into_iter();
    threads.filter_map(|(_, tid)| cx.wait_in_slot(tid)).collect()
}

fn calls_in_progress(cx: &Context) -> Vec<Wait> {
    let mut waits = waits_in_progress(cx);
    waits.retain(|wait| !wait.sleep.contains(SleepFlags::FROM_SCHEDULER));
    waits
}

impl Tracepoints {
    pub(super) fn new(cx: &mut Context, declarations: &'static [Declaration]) -> Result<Self> {
        let (scheduler, calls) = (State::Detached, State::Detached);
        let tracepoints = Self { declarations, scheduler, calls, sees_waits: false };
        tracepoints.attach(cx, Role::Lifecycle)?;
        Ok(tracepoints)
    }

    fn attach(&self, cx: &mut Context, role: Role) -> Result<()> {
        programs(self.declarations, role).try_for_each(|name| cx.kernel.attach(name))
    }

    fn detach(&self, cx: &mut Context, role: Role) {
        programs(self.declarations, role).for_each(|name| cx.kernel.detach(name));
    }

    pub(super) fn follow(
        &mut self,
        cx: &mut Context,
        needs: Needs,
        hand_over: HandOver<'_>,
    ) -> Result<Stale> {
        let mut stale = Stale::default();
        if needs.times {
            self.attach(cx, Role::Scheduler)?;
            if std::mem::replace(&mut self.scheduler, State::Attached) == State::Detached {
                let now = cx.kernel.now();
                cx.change_control(|control| control.accounting_since = now);
                stale.threads = true;
            }
        } else if self.scheduler == State::Attached {
            self.scheduler = State::Draining { since: cx.kernel.now() };
        }

        if needs.waits {
            self.attach(cx, Role::WhileEnabled)?;
        } else {
            self.detach(cx, Role::WhileEnabled);
        }
        stale.mappings = !std::mem::replace(&mut self.sees_waits, needs.waits) && needs.waits;

        if needs.waits && !needs.is_light {
            stale.mappings |= self.start_calls(cx)?;
        } else if self.calls == State::Attached {
            self.detach(cx, Role::BeginsCalls);
            self.calls = State::Draining { since: cx.kernel.now() };
        }
        if needs.waits && needs.is_light {
            self.stop_calls(cx, hand_over);
        }
        Ok(stale)
    }

    /// Returns true if they were detached. In this order, no wait begins that cannot end.
    fn start_calls(&mut self, cx: &mut Context) -> Result<bool> {
        let was_detached = self.calls == State::Detached;
        self.attach(cx, Role::EndsCalls)?;
        if was_detached {
            cx.change_control(|control| control.calls_since = control.config.generation);
        }
        self.attach(cx, Role::BeginsCalls)?;
        self.calls = State::Attached;
        Ok(was_detached)
    }

    fn stop_calls(&mut self, cx: &mut Context, hand_over: HandOver<'_>) {
        if std::mem::replace(&mut self.calls, State::Detached) != State::Detached {
            calls_in_progress(cx).iter().for_each(|wait| hand_over(cx, wait));
            cx.change_control(|control| control.calls_since = Control::DETACHED);
            self.detach(cx, Role::EndsCalls);
        }
    }

    /// Leaves only the lifecycle tracepoints.
    pub(super) fn detach_all(&mut self, cx: &mut Context) {
        for role in Role::PER_EVENT {
            self.detach(cx, role);
        }
        (self.scheduler, self.calls) = (State::Detached, State::Detached);
    }

    /// Detaches the rest, once no wait needs them or the grace period is over.
    pub fn finish_draining(&mut self, cx: &mut Context, now: Nanos, hand_over: HandOver<'_>) {
        let grace = cx.store.variables.duration(Variable::GracePeriod).unwrap_or_default();
        let is_over = |since| Duration::from_nanos(now.since(since).0) >= grace;
        if let State::Draining { since } = self.calls
            && (is_over(since) || calls_in_progress(cx).is_empty())
        {
            self.stop_calls(cx, hand_over);
        }
        if let State::Draining { since } = self.scheduler
            && (is_over(since) || waits_in_progress(cx).is_empty())
        {
            self.detach(cx, Role::Scheduler);
            waits_in_progress(cx).iter().for_each(|_| cx.lose(Counter::Abandoned));
            cx.change_control(|control| control.accounting_since = Control::NEVER);
            self.scheduler = State::Detached;
        }
    }
}
