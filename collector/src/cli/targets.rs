//! The options that choose what to trace.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use collector_common::Pid;

use super::render::plural;
use crate::{
    agent::Scope,
    instrument::Pattern,
    process::{Cgroup, Proc, Procfs, proc},
};

/// The options of which one picks the targets. `--tree` may come with `--pid`.
const CHOICES: [&str; 6] = ["pid", "name", "unit", "container", "cgroup", "all"];

#[derive(clap::Args, Default)]
#[group(required = true, multiple = true)]
#[command(group(clap::ArgGroup::new("one_choice").args(CHOICES)))]
pub struct Choice {
    /// A process to trace, with the children that it starts from now on; may be repeated
    #[arg(short, long, value_delimiter = ',')]
    pid: Vec<u32>,

    /// Trace this process, or those of --pid, with all descendants, including those that already run
    #[arg(long, value_name = "PID", num_args = 0..=1, value_delimiter = ',', conflicts_with_all = &CHOICES[1..])]
    tree: Option<Vec<u32>>,

    /// Trace the process with this name and its descendants; % and * match anything
    #[arg(long, value_name = "PATTERN")]
    name: Option<String>,

    /// Trace a systemd unit, such as nginx.service
    #[arg(long, value_name = "NAME")]
    unit: Option<String>,

    /// Trace a container of Docker, Podman, containerd or CRI-O, by its id or the first digits of that
    #[arg(long, value_name = "ID")]
    container: Option<String>,

    /// Trace every process in this cgroup and below it, such as /system.slice/nginx.service
    #[arg(long, value_name = "PATH")]
    cgroup: Option<PathBuf>,

    /// Trace every process on the machine but the agent
    #[arg(long)]
    all: bool,
}

impl Choice {
    /// A pid or a name, with its descendants.
    pub fn of_word(word: String) -> Self {
        match word.parse() {
            Ok(pid) => Self { tree: Some(vec![pid]), ..Self::default() },
            Err(_) => Self { name: Some(word), ..Self::default() },
        }
    }

    /// Adds the processes of `--pid` and `--tree` to a pid that was given as a word.
    pub fn and(mut self, other: Self) -> Result<Self> {
        let is_by_pid = |it: &Self| !it.pid.is_empty() || it.tree.is_some();
        ensure!(
            is_by_pid(&other),
            "give one target: a pid, a name or one of the options that choose it"
        );
        let own = self.name.take().map(|name| find_by_name(&name)).transpose()?.map(|it| it.0);
        let pids = self.tree.into_iter().chain(other.tree).flatten().chain(other.pid).chain(own);
        Ok(Self { tree: Some(pids.collect()), ..Self::default() })
    }

    /// With its name, for a message.
    pub fn scope(self) -> Result<(Scope, String)> {
        if let Some(path) = self.cgroup {
            return Ok((
                Scope::Cgroup(Cgroup::find(&path)?),
                format!("the cgroup {}", path.display()),
            ));
        } else if let Some(unit) = self.unit {
            return Ok((Scope::Cgroup(Cgroup::of_unit(&unit)?), format!("the unit {unit}")));
        } else if let Some(id) = self.container {
            return Ok((Scope::Cgroup(Cgroup::of_container(&id)?), format!("the container {id}")));
        } else if self.all {
            return Ok((Scope::All, "every process".to_owned()));
        }
        let named = self.name.as_deref().map(find_by_name).transpose()?;
        let is_tree = self.tree.is_some() || named.is_some();
        let pids = self.pid.into_iter().chain(self.tree.into_iter().flatten());
        let pids: Vec<_> = pids.map(Pid).chain(named).collect();
        ensure!(!pids.is_empty(), "--tree takes a pid, or goes with --pid");
        pids.iter().copied().try_for_each(proc::ensure_traceable)?;
        let name =
            format!("pid {}", pids.iter().map(Pid::to_string).collect::<Vec<_>>().join(", "));
        Ok(if is_tree {
            (Scope::Trees(pids), format!("the tree of {name}"))
        } else {
            (Scope::Pids(pids), name)
        })
    }
}

/// What to say of the children that `--pid` leaves out, if there are any.
pub fn children_note(count: u64) -> Option<String> {
    let children = plural(count, "child process");
    (count > 0).then(|| {
        format!("--pid leaves out {children} that already ran; --tree traces all descendants")
    })
}

/// By its own name or its program's. Those below another match, such as a server's workers, go
/// with that one.
fn find_by_name(name: &str) -> Result<Pid> {
    const MOST_LISTED: usize = 10;
    const COMMAND_CHARS: usize = 40;
    let pattern = Pattern::glob(name);
    let has_name = |&pid: &Pid| {
        let program = proc::program(pid).and_then(|path| Some(path.rsplit('/').next()?.to_owned()));
        proc::thread_name(pid, pid.main_thread())
            .into_iter()
            .chain(program)
            .any(|it| pattern.matches(&it))
    };
    let is_traceable = |&pid: &Pid| proc::ensure_traceable(pid).is_ok();
    let matches: Vec<_> =
        proc::processes().into_iter().filter(has_name).filter(is_traceable).collect();
    let is_root = |&&pid: &&Pid| {
        let parent = |&pid: &Pid| Proc.status(pid).map(|it| it.parent).filter(|&it| it != Pid(0));
        !std::iter::successors(parent(&pid), parent).any(|it| matches.contains(&it))
    };
    match matches.iter().filter(is_root).collect::<Vec<_>>()[..] {
        [] => bail!("no process is named '{name}'"),
        [&only] => Ok(only),
        ref several => {
            let describe = |&&pid: &&Pid| {
                let command = proc::command_line(pid).unwrap_or_default();
                format!("{pid} ({})", command.chars().take(COMMAND_CHARS).collect::<String>())
            };
            let mut listed: Vec<_> = several.iter().take(MOST_LISTED).map(describe).collect();
            listed.extend((several.len() > MOST_LISTED).then(|| "and more".to_owned()));
            bail!(
                "{} processes are named '{name}'; choose one by its pid: {}",
                several.len(),
                listed.join(", ")
            )
        }
    }
}
