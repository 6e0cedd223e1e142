//! `waitscope agent`

use std::{
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed, mpsc},
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result};
use collector_common::Pid;
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

use super::{
    options::Tracing,
    output::{self, Stream},
    progress::Progress,
    render::plural,
    tracing::Prepared,
};
use crate::{
    agent::Scope,
    process::{Cgroup, proc},
    store::variables::Variables,
};

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Choice {
    /// A process to trace, with the children that it starts from now on; may be repeated
    #[arg(short, long, value_delimiter = ',')]
    pid: Vec<u32>,
    /// Trace every process in this cgroup and below it, such as /system.slice/nginx.service
    #[arg(long, value_name = "PATH")]
    cgroup: Option<PathBuf>,
    /// Trace every process on the machine but the agent
    #[arg(long)]
    all: bool,
}

impl Choice {
    /// With its name, for a message.
    pub fn scope(self) -> Result<(Scope, String)> {
        Ok(if let Some(path) = self.cgroup {
            (Scope::Cgroup(Cgroup::find(&path)?), format!("the cgroup {}", path.display()))
        } else if self.all {
            (Scope::All, "every process".to_owned())
        } else {
            let names: Vec<_> = self.pid.iter().map(u32::to_string).collect();
            let pids: Vec<_> = self.pid.into_iter().map(Pid).collect();
            pids.iter().copied().try_for_each(proc::ensure_traceable)?;
            (Scope::Pids(pids), format!("pid {}", names.join(", ")))
        })
    }
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    choice: Choice,
    /// Stop after this long, such as 10s or 2m
    #[arg(short, long, value_name = "TIME")]
    duration: Option<String>,
    #[command(flatten)]
    tracing: Tracing,
}

fn parse_duration(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    duration.with_context(|| format!("--duration takes a time such as 10s or 2m, not '{text}'"))
}

pub fn main(args: Args) -> Result<()> {
    let duration = args.duration.as_deref().map(parse_duration).transpose()?;
    let settings = args.tracing.settings()?;
    let (scope, name) = args.choice.scope()?;

    let (stop, stopped) = mpsc::channel();
    let mut signals =
        Signals::new([SIGINT, SIGTERM].into_iter().chain((!ignores_hangup()).then_some(SIGHUP)))?;
    let on_signal = stop.clone();
    thread::Builder::new().spawn(move || signals.forever().for_each(|_| _ = on_signal.send(())))?;

    let prepared = Prepared::new(settings, Variables::default(), move || _ = stop.send(()))?;
    let serving = prepared.attach(scope)?;
    if !serving.settings.quiet {
        let until = args.duration.map_or("until Ctrl-C".to_owned(), |time| format!("for {time}"));
        let socket = serving.socket.display();
        output::note(&format!("tracing {name} {until}; the tables are at {socket}"));
    }
    let context = Arc::clone(&serving.context);
    let progress = duration.filter(|_| !serving.settings.quiet).map(|whole| {
        Progress::show(move |spent| {
            format!(
                "{}, {}",
                Progress::bar(spent, whole),
                plural(context.store().cost.events.load(Relaxed), "event")
            )
        })
    });
    let _ = stopped.recv_timeout(duration.unwrap_or(Duration::MAX));
    drop(progress);
    serving.finish(Stream::Out)
}

/// As under `nohup`.
fn ignores_hangup() -> bool {
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    status.is_ok_and(|status| status.sigign & 1 << (SIGHUP - 1) != 0)
}
