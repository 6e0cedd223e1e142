//! Options that several commands share.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Arg, ArgAction, ArgMatches, Args, FromArgMatches};

use super::{
    classes::is_idle,
    config,
    listeners::parse_address,
    past::{self, Past},
    render::Format,
    settings::{Init, SWITCHES, Settings, rule},
};
use crate::{
    instrument::{Pattern, Rule},
    serve::Client,
    sql::{Database, snapshot},
};

#[derive(Args)]
#[command(mut_arg("history", |arg| arg.conflicts_with_all(["socket", "snapshot"])))]
pub struct Source {
    /// The agent's socket; not needed when one agent is running
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Read a saved snapshot instead of an agent
    #[arg(long, value_name = "FILE", conflicts_with = "socket")]
    snapshot: Option<PathBuf>,
    #[command(flatten)]
    pub past: Past,
}

impl Source {
    pub fn new(socket: Option<PathBuf>, snapshot: Option<PathBuf>, past: Past) -> Self {
        Self { socket, snapshot, past }
    }

    pub fn open(&self) -> Result<Box<dyn Database>> {
        if let Some(directory) = &self.past.history {
            return Ok(Box::new(past::open(directory, self.past.range()?)?));
        }
        Ok(match &self.snapshot {
            Some(path) => Box::new(snapshot::open(path)?),
            None => Box::new(Client::connect(self.socket.as_deref())?),
        })
    }
}

#[derive(Args)]
pub struct Reading {
    #[command(flatten)]
    pub source: Source,
    /// csv and json carry raw numbers: picoseconds and bytes
    #[arg(long, value_enum, default_value_t)]
    pub format: Format,
}

/// Which instruments to look at.
#[derive(Args, Default)]
pub struct Selection {
    /// Only the instruments that match; % and * match anything
    #[arg(long, value_name = "PATTERN")]
    like: Option<String>,
    /// Also idle time: sleeps, polls, joins and condition waits
    #[arg(long)]
    idle: bool,
}

impl Selection {
    /// Whether no pattern narrows it.
    pub fn is_open(&self) -> bool {
        self.like.is_none()
    }

    /// A pattern takes whatever it matches, idle or not.
    pub fn takes(&self, instrument: &str) -> bool {
        self.like.as_ref().map_or(self.idle || !is_idle(instrument), |like| {
            Pattern::glob(like).matches(instrument)
        })
    }
}

/// The switches in the order given, which clap's derive would lose.
#[derive(Default)]
pub struct Rules(pub Vec<Rule>);

impl Args for Rules {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(SWITCHES.map(|(name, .., help)| {
            Arg::new(name).long(name).value_name("PATTERN").action(ArgAction::Append).help(help)
        }))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Rules {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut rules = Vec::new();
        for switch in &SWITCHES {
            let patterns = matches.get_many::<String>(switch.0).into_iter().flatten();
            let positions = matches.indices_of(switch.0).into_iter().flatten();
            rules.extend(positions.zip(patterns.map(|pattern| rule(switch, pattern))));
        }
        rules.sort_by_key(|&(position, _)| position);
        Ok(Self(rules.into_iter().map(|(_, rule)| rule).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

#[derive(Args)]
pub struct Tracing {
    /// Where to serve the tables [default: /run/waitscope/PID.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Let this group's members read the tables
    #[arg(long, value_name = "GROUP")]
    read_group: Option<String>,
    #[command(flatten)]
    rules: Rules,
    /// Trace only the calls that sleep, which is cheap enough to leave on
    #[arg(long)]
    light: bool,
    /// Also count the calls that do not block, and hold times: mutex, rwlock, cond, sem, futex, file, socket or all; go adds the waits of goroutines
    #[arg(long, value_name = "FAMILY,...")]
    uprobes: Vec<String>,
    /// Trace a function: wait/..., stage/... or statement/...=MODULE:FUNCTION[,object=argN][,text=argN]
    #[arg(long, value_name = "SPEC")]
    instrument: Vec<String>,
    /// Set a variable, such as max_mutex_instances=1000
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// Read these options from a TOML file; those given here come after it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Run SQL before the first event
    #[arg(long, value_name = "SQL")]
    init: Vec<String>,
    /// Write a snapshot at the end
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Keep each second in this directory, for --history
    #[arg(long, value_name = "DIR")]
    record: Option<PathBuf>,
    /// Print no report
    #[arg(short, long)]
    quiet: bool,
    /// Serve /metrics on a port of loopback, or on IP:PORT
    #[arg(long, value_name = "ADDR", help_heading = OTHER_TOOLS)]
    metrics_listen: Option<String>,
    /// Serve MySQL's clients on a Unix socket, with the rights of their users
    #[arg(long, value_name = "PATH", help_heading = OTHER_TOOLS)]
    mysql_socket: Option<PathBuf>,
    /// Serve them read-only on a port of loopback, or with TLS on IP:PORT
    #[arg(long, value_name = "ADDR", help_heading = OTHER_TOOLS)]
    mysql_listen: Option<String>,
    /// The password for --mysql-listen
    #[arg(long, value_name = "FILE", help_heading = OTHER_TOOLS)]
    mysql_password_file: Option<PathBuf>,
    /// Its certificates, in PEM
    #[arg(long, value_name = "FILE", help_heading = OTHER_TOOLS)]
    mysql_tls_cert: Option<PathBuf>,
    /// Their key, in PEM
    #[arg(long, value_name = "FILE", help_heading = OTHER_TOOLS)]
    mysql_tls_key: Option<PathBuf>,
}

const OTHER_TOOLS: &str = "Serving other tools";

impl Tracing {
    pub fn settings(self) -> Result<Settings> {
        let mut settings =
            self.config.as_deref().map(config::read).transpose()?.unwrap_or_default();
        settings.socket = self.socket.or(settings.socket);
        self.read_group
            .iter()
            .try_for_each(|group| settings.set_read_group(group))
            .context("--read-group")?;
        settings.record = self.record.or(settings.record);
        settings.save = self.save.or(settings.save);
        settings.mysql_socket = self.mysql_socket.or(settings.mysql_socket);
        settings.mysql_password_file = self.mysql_password_file.or(settings.mysql_password_file);
        settings.mysql_tls_cert = self.mysql_tls_cert.or(settings.mysql_tls_cert);
        settings.mysql_tls_key = self.mysql_tls_key.or(settings.mysql_tls_key);
        let address = |text: Option<String>| text.as_deref().map(parse_address).transpose();
        settings.mysql_listen =
            address(self.mysql_listen).context("--mysql-listen")?.or(settings.mysql_listen);
        settings.metrics_listen =
            address(self.metrics_listen).context("--metrics-listen")?.or(settings.metrics_listen);
        settings.quiet |= self.quiet;
        settings.light |= self.light;
        settings.rules.extend(self.rules.0);
        settings.init.extend(self.init.into_iter().map(|sql| Init { sql, origin: None }));
        self.uprobes.iter().try_for_each(|list| settings.add_uprobes(list)).context("--uprobes")?;
        self.set.iter().try_for_each(|assignment| settings.assign(assignment)).context("--set")?;
        self.instrument
            .iter()
            .try_for_each(|spec| settings.add_spec(spec))
            .context("--instrument")?;
        Ok(settings)
    }
}
