//! What an agent starts with, whether it comes from options or from a config file.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Context as _, Result};
use nix::unistd::{Gid, Group};

use crate::{
    instrument::{Family, Pattern, Rule, Spec},
    store::variables::Variable,
    text,
};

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
    pub read_group: Option<Gid>,
    pub mysql_socket: Option<PathBuf>,
    pub mysql_listen: Option<SocketAddr>,
    pub mysql_password_file: Option<PathBuf>,
    pub mysql_tls_cert: Option<PathBuf>,
    pub mysql_tls_key: Option<PathBuf>,
    pub metrics_listen: Option<SocketAddr>,
    pub rules: Vec<Rule>,
    pub light: bool,
    pub uprobes: Vec<Family>,
    pub specs: Vec<Spec>,
    pub variables: Vec<(Variable, i64)>,
    pub init: Vec<Init>,
    pub save: Option<PathBuf>,
    pub record: Option<PathBuf>,
    pub quiet: bool,
}

impl Settings {
    /// The setting of an option that takes a path.
    pub fn path(&mut self, option: &str) -> Option<&mut Option<PathBuf>> {
        Some(match option {
            "socket" => &mut self.socket,
            "save" => &mut self.save,
            "record" => &mut self.record,
            "mysql-socket" => &mut self.mysql_socket,
            "mysql-password-file" => &mut self.mysql_password_file,
            "mysql-tls-cert" => &mut self.mysql_tls_cert,
            "mysql-tls-key" => &mut self.mysql_tls_key,
            _ => return None,
        })
    }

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

    /// A name or a number.
    pub fn set_read_group(&mut self, group: &str) -> Result<()> {
        let named = Group::from_name(group.trim()).ok().flatten().map(|it| it.gid);
        let gid = named.or_else(|| {
            group.trim().parse::<u32>().ok().filter(|&it| it != u32::MAX).map(Gid::from)
        });
        self.read_group = Some(gid.with_context(|| format!("there is no group '{group}'"))?);
        Ok(())
    }

    pub fn add_spec(&mut self, spec: &str) -> Result<()> {
        self.specs.push(spec.parse()?);
        Ok(())
    }

    /// A list with commas.
    pub fn add_uprobes(&mut self, list: &str) -> Result<()> {
        for name in list.split(',').map(str::trim) {
            // It is no family of libc's, and costs too much for `all` to include it.
            if name.eq_ignore_ascii_case("go") {
                self.variables.push((Variable::GoroutineWaits, 1));
                continue;
            }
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
