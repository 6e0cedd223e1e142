//! What `run` and `agent` share: starting the agent, serving it, and the final report.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context as _, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{
    output::{self, Stream},
    report, save,
    settings::Settings,
    setup,
};
use crate::{
    agent::Agent,
    probe::requirements,
    serve::{Door, Listeners, Reservation, Server},
    sql::{Access, Session, snapshot},
    store::variables::Variables,
    tables::Context,
};

/// An agent with its setup in place, and no targets yet.
pub struct Prepared {
    pub agent: Arc<Agent>,
    context: Arc<Context>,
    socket: Reservation,
    settings: Settings,
}

impl Prepared {
    pub fn new(
        settings: Settings,
        mut variables: Variables,
        on_end: impl Fn() + Send + 'static,
    ) -> Result<Self> {
        requirements::ensure_met()?;
        if let requirements::Check { found, remedy: Some(remedy), .. } = requirements::inspection()
        {
            output::warn(&[format!(
                "{found}, which it needs for other users' processes: {remedy}"
            )]);
        }
        // Fail now, not when the data would be lost.
        settings.save.as_deref().map(snapshot::try_path).transpose()?;
        let socket = Reservation::new(settings.socket.as_deref(), settings.read_group)?;
        // Each of the targets' libraries is kept open.
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        settings.variables.iter().for_each(|&(variable, value)| variables.set(variable, value));
        let agent = Arc::new(Agent::start(variables, &settings.specs, on_end)?);

        let hostname = nix::unistd::gethostname().context("cannot read the host's name")?;
        let facts = vec![
            ("hostname", hostname.to_string_lossy().into_owned()),
            ("performance_schema", "ON".to_owned()),
            ("socket", socket.path().display().to_string()),
            ("version", env!("CARGO_PKG_VERSION").to_owned()),
        ];
        let context = Arc::new(Context { remote: Arc::clone(&agent) as _, facts });
        setup::apply_settings(&mut Session::live(&context)?, &settings)?;
        Ok(Self { agent, context, socket, settings })
    }

    /// Call once the targets are attached: the socket's appearance tells that the probes are on.
    pub fn serve(self) -> Result<Serving> {
        let Self { agent, context, socket, settings } = self;
        let path = socket.path().to_owned();
        let server = Server::start(
            Listeners { control: socket },
            &Door::new(Arc::clone(&context), settings.read_group),
        )?;
        Ok(Serving { agent, context, server, socket: path, settings })
    }
}

pub struct Serving {
    agent: Arc<Agent>,
    context: Arc<Context>,
    server: Server,
    pub socket: PathBuf,
    pub settings: Settings,
}

impl Serving {
    /// Reports, saves, and only then takes the probes off, which can be slow.
    pub fn finish(self, stream: Stream) -> Result<()> {
        self.agent.freeze()?;
        drop(self.server);
        let mut session = Session::with_access(&self.context, Access::Agent)?;
        let reported =
            if self.settings.quiet { Ok(()) } else { report::print(&mut session, stream) };
        let saved =
            self.settings.save.as_deref().map_or(Ok(()), |path| save::write(&mut session, path));
        log::debug!("taking the uprobes off");
        self.agent.detach();
        if let (Err(error), Err(_)) = (&reported, &saved) {
            output::note(&format!("{error:#}"));
        }
        saved.and(reported)
    }
}
