//! Options that several commands share.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Arg, ArgAction, ArgMatches, Args, FromArgMatches};

use super::{config, render::Format};
use crate::{
    instrument::{Family, Pattern, Rule, Spec},
    serve::Client,
    sql::{Database, snapshot},
    store::variables::Variable,
    text,
};

#[derive(Args)]
pub struct Source {
    /// The agent's socket; not needed when one agent is running
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Read a saved snapshot instead of an agent
    #[arg(long, value_name = "FILE", conflicts_with = "socket")]
    snapshot: Option<PathBuf>,
}

impl Source {
    pub fn open(&self) -> Result<Box<dyn Database>> {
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

/// A flag that switches instruments: its name, what it sets ENABLED and TIMED to, and its help.
pub type Switch = (&'static str, Option<bool>, Option<bool>, &'static str);

pub const SWITCHES: [Switch; 4] = [
    ("enable", Some(true), None, "Enable the instruments that match; % and * match anything"),
    ("disable", Some(false), None, "Disable the instruments that match"),
    ("timed", None, Some(true), "Time the instruments that match"),
    ("untimed", None, Some(false), "Only count the instruments that match"),
];

pub fn rule(&(_, enabled, timed, _): &Switch, pattern: &str) -> Rule {
    Rule { pattern: Pattern::glob(pattern.trim()), enabled, timed }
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
    #[command(flatten)]
    rules: Rules,
    /// Also count the calls that do not block, and hold times: mutex, rwlock, cond, sem, futex, file, socket or all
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
    /// Print no report
    #[arg(short, long)]
    quiet: bool,
}

/// SQL to run at the start.
pub struct Init {
    pub sql: String,
    /// A config file and the line in it on which the SQL begins.
    pub origin: Option<(PathBuf, usize)>,
}

/// The config file and the options, together.
#[derive(Default)]
pub struct Settings {
    pub socket: Option<PathBuf>,
    pub rules: Vec<Rule>,
    pub uprobes: Vec<Family>,
    pub specs: Vec<Spec>,
    pub variables: Vec<(Variable, i64)>,
    pub init: Vec<Init>,
    pub save: Option<PathBuf>,
    pub quiet: bool,
}

impl Settings {
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let variable = Variable::named(name)?;
        self.variables.push((variable, variable.parse(value)?));
        Ok(())
    }

    /// `NAME=VALUE`
    pub fn assign(&mut self, assignment: &str) -> Result<()> {
        let parts = assignment.split_once('=');
        let (name, value) =
            parts.with_context(|| format!("expected NAME=VALUE, not '{assignment}'"))?;
        self.set(name, value)
    }

    pub fn add_spec(&mut self, spec: &str) -> Result<()> {
        self.specs.push(spec.parse()?);
        Ok(())
    }

    /// A list with commas.
    pub fn add_uprobes(&mut self, list: &str) -> Result<()> {
        for name in list.split(',').map(str::trim) {
            let chosen = |family: &Family| {
                ["all", family.name()].iter().any(|it| it.eq_ignore_ascii_case(name))
            };
            let families: Vec<_> = Family::ALL.into_iter().filter(chosen).collect();
            let hint = || text::suggestion(name, Family::ALL.map(Family::name));
            anyhow::ensure!(!families.is_empty(), "unknown uprobe family '{name}'{}", hint());
            self.uprobes.retain(|family| !chosen(family));
            self.uprobes.extend(families);
        }
        Ok(())
    }
}

impl Tracing {
    pub fn settings(self) -> Result<Settings> {
        let mut settings =
            self.config.as_deref().map(config::read).transpose()?.unwrap_or_default();
        settings.socket = self.socket.or(settings.socket);
        settings.save = self.save.or(settings.save);
        settings.quiet |= self.quiet;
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
