//! What `run` and `agent` share: starting the agent, serving it, and the final report.

use std::{path::PathBuf, sync::Arc};

use anyhow::Result;
use collector_common::ClassSet;

use super::{
    child::Held, listeners, loader, output, progress::Progress, save, settings::Settings, setup,
    sudo::Caller,
};
use crate::{
    agent::{Agent, Scope},
    history::{Recorder, Rights},
    probe::requirements,
    serve::{Admission, Listeners, Server},
    sql::{Database, Session, snapshot},
    store::variables::Variables,
    tables::Context,
};

/// An agent with its setup in place, and no targets yet.
pub struct Prepared {
    agent: Arc<Agent>,
    context: Arc<Context>,
    listeners: Listeners,
    settings: Settings,
    recorder: Option<Recorder>,
}

impl Prepared {
    pub fn new(
        settings: Settings,
        mut variables: Variables,
        on_end: impl Fn() + Send + 'static,
    ) -> Result<Self> {
        crate::memory::refuse_huge_pages();
        requirements::ensure_met()?;
        if let requirements::Check { found, remedy: Some(remedy), .. } = requirements::inspection()
        {
            output::warn(&[format!(
                "{found}, which it needs for other users' processes: {remedy}"
            )]);
        }
        // Fail now, not when the data would be lost.
        settings.save.as_deref().map(snapshot::try_path).transpose()?;
        let rights =
            Rights { owner: Caller::find().map(|it| (it.uid, it.gid)), group: settings.read_group };
        let mut recorder =
            settings.record.as_deref().map(|it| Recorder::open(it, rights)).transpose()?;
        let listeners = listeners::bind(&settings)?;
        settings.variables.iter().for_each(|&(variable, value)| variables.set(variable, value));
        let agent = Arc::new(Agent::start(variables, &settings.specs, on_end)?);

        agent.start_ticker(
            recorder.as_mut().map(|it| it.start(agent.shared_store())).transpose()?,
        )?;
        let facts = listeners::facts(&listeners)?;
        let context = Arc::new(Context { remote: Arc::clone(&agent) as _, facts, is_final: false });
        setup::apply_settings(&mut Session::live(&context)?, &settings)?;
        Ok(Self { agent, context, listeners, settings, recorder })
    }

    pub fn attach(self, scope: Scope) -> Result<Serving> {
        Progress::during(READING, || self.agent.attach(scope))?;
        self.serve()
    }

    pub fn attach_before_exec(self, held: &Held) -> Result<Serving> {
        let attach = || {
            let has_uprobes = !self.settings.specs.is_empty()
                || self.context.store().setup.load().uprobes != ClassSet::default();
            let libraries = if has_uprobes { loader::libraries(&held.program) } else { Vec::new() };
            self.agent.attach_before_exec(held.pid, held.program.clone(), libraries)
        };
        Progress::during(READING, attach)?;
        self.serve()
    }

    /// Only once the targets are attached: the socket's appearance tells that the probes are on.
    fn serve(self) -> Result<Serving> {
        let Self { agent, context, listeners, settings, recorder } = self;
        let socket = listeners.control.path().to_owned();
        let server =
            Server::start(listeners, &Admission::new(Arc::clone(&context), settings.read_group))?;
        Ok(Serving { agent, context, server, socket, settings, recorder })
    }
}

const READING: &str = "reading symbols and placing probes";

pub struct Serving {
    agent: Arc<Agent>,
    pub context: Arc<Context>,
    server: Server,
    recorder: Option<Recorder>,
    pub socket: PathBuf,
    pub settings: Settings,
}

impl Serving {
    /// Reports, saves, and only then takes the probes off, which can be slow.
    pub fn finish(self, report: impl FnOnce(&mut dyn Database) -> Result<()>) -> Result<()> {
        self.agent.freeze()?;
        drop(self.server);
        self.recorder.into_iter().for_each(Recorder::finish);
        let mut session = Session::for_saving(&self.context)?;
        let reported = if self.settings.quiet { Ok(()) } else { report(&mut session) };
        let saved = self.settings.save.as_deref().map_or(Ok(()), |path| {
            let (remote, facts) = (Arc::clone(&self.context.remote), self.context.facts.clone());
            let context = Arc::new(Context { remote, facts, is_final: true });
            save::write(&mut Session::for_saving(&context)?, path)
        });
        log::debug!("taking the uprobes off");
        Progress::during("taking the uprobes off", || self.agent.detach());
        if let (Err(error), Err(_)) = (&reported, &saved) {
            output::note(&format!("{error:#}"));
        }
        saved.and(reported)
    }
}
