//! Probe control: keeps the probes' config, the tracepoints and the uprobes in line with the setup,
//! and reads what the probes have lost.

mod config;
mod families;
mod losses;
mod tracepoints;
mod uprobes;

use anyhow::Result;
use collector_common::{ClassSet, Pid, ProbeConfig};

use self::{
    families::Families,
    losses::Losses,
    tracepoints::{HandOver, Needs, Stale, Tracepoints},
};
pub use self::{
    losses::SkipRecovery,
    uprobes::{Attacher, Reply},
};
use crate::{
    component::{Code, Context, Declaration, Discovery, TaskChange},
    instrument::Consumer,
};

pub struct ProbeControl {
    pub uprobes: Attacher,
    pub families: Families,
    pub losses: Losses,
    pub tracepoints: Tracepoints,
    /// The classes that some source reports.
    declared: ClassSet,
    is_frozen: bool,
}

impl ProbeControl {
    /// Attaches the lifecycle tracepoints.
    pub fn new(
        cx: &mut Context,
        declarations: &'static [Declaration],
        uprobes: Attacher,
    ) -> Result<Self> {
        Ok(Self {
            uprobes,
            families: Families::default(),
            losses: Losses::new(declarations),
            tracepoints: Tracepoints::new(cx, declarations)?,
            declared: declarations.iter().fold(ClassSet::EMPTY, |all, it| all.or(it.instruments)),
            is_frozen: false,
        })
    }

    pub fn follow_setup(&mut self, cx: &mut Context, hand_over: HandOver<'_>) -> Result<Stale> {
        if self.is_frozen {
            return Ok(Stale::default());
        }
        self.set_families(cx, cx.config().probed, cx.config().draining);
        let needs = Needs {
            times: cx.writer.setup().is_active(Consumer::Global),
            // The same probes see new libraries, in which the user's functions may be.
            waits: cx.config().enabled != ClassSet::EMPTY || !self.uprobes.specs.is_empty(),
            is_light: cx.writer.setup().is_light(),
        };
        self.tracepoints.follow(cx, needs, hand_over)
    }

    /// See [`ProbeConfig::probed`] and [`ProbeConfig::draining`].
    pub fn set_families(&mut self, cx: &mut Context, probed: ClassSet, draining: ClassSet) {
        if !self.is_frozen {
            let config =
                ProbeConfig { probed, draining, ..config::of_setup(&cx.writer, self.declared) };
            cx.change_control(|control| control.config = config);
            self.families.probed = probed;
        }
    }

    /// Stops collecting for good. The reply comes when `probe_gaps` is complete.
    pub fn freeze(&mut self, cx: &mut Context) -> Reply {
        cx.change_control(|control| control.config = ProbeConfig::default());
        self.tracepoints.detach_all(cx);
        self.is_frozen = true;
        self.uprobes.conclude()
    }

    /// Puts the wanted uprobes on running processes.
    pub fn attach_uprobes(&self, code: &impl Code, pids: &[Pid]) -> Reply {
        let modules = |&pid: &Pid| code.modules(pid).into_iter().map(move |module| (pid, module));
        self.uprobes.attach(pids.iter().flat_map(modules).collect())
    }

    /// `code` must have heard of the change already.
    pub fn on_task_change(&mut self, code: &impl Code, change: TaskChange) {
        match change {
            _ if self.uprobes.is_idle() => {}
            TaskChange::ProcessStarted { how: Discovery::Attached, .. } => {}
            TaskChange::ProcessStarted { pid, .. } | TaskChange::Resync { pid } => {
                code.modules(pid).iter().for_each(|module| self.uprobes.attach_soon(pid, module));
            }
            // The kernel ties the probes to the main thread, which any other's exec ends.
            TaskChange::Exec { pid, by_main_thread: false } => self.uprobes.detach(pid),
            TaskChange::ThreadLeft { pid, tid } => self.uprobes.thread_left(pid, tid),
            TaskChange::ProcessEnding { pid } => {
                self.families.keep_status(&self.uprobes, code, pid);
                self.uprobes.detach(pid);
            }
            _ => {}
        }
    }
}
