//! `waitscope agent`

use std::{
    sync::{Arc, atomic::Ordering::Relaxed, mpsc},
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

use super::{
    options::Tracing,
    output::{self, Stream},
    progress::Progress,
    render::plural,
    report,
    settings::Settings,
    targets::{Choice, children_note},
    tracing::{Prepared, Serving},
};
use crate::store::variables::Variables;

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

pub fn parse_duration(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    duration.with_context(|| format!("--duration takes a time such as 10s or 2m, not '{text}'"))
}

pub fn main(args: Args) -> Result<()> {
    let duration = args.duration.as_deref().map(parse_duration).transpose()?;
    let announce = |serving: &Serving, name: &str| {
        let until = args.duration.map_or("until Ctrl-C".to_owned(), |time| format!("for {time}"));
        let socket = serving.socket.display();
        output::note(&format!("tracing {name} {until}; the tables are at {socket}"));
    };
    trace(args.choice, args.tracing.settings()?, Variables::default(), duration, announce)?
        .finish(|database| report::print(database, Stream::Out))
}

/// Until the time is up, the targets end or a signal comes. Unless the settings are quiet,
/// `announce` is given the targets' name once they are traced.
pub fn trace(
    choice: Choice,
    settings: Settings,
    variables: Variables,
    duration: Option<Duration>,
    announce: impl FnOnce(&Serving, &str),
) -> Result<Serving> {
    let (scope, name) = choice.scope()?;
    let (stop, stopped) = mpsc::channel();
    let mut signals =
        Signals::new([SIGINT, SIGTERM].into_iter().chain((!ignores_hangup()).then_some(SIGHUP)))?;
    let on_signal = stop.clone();
    thread::Builder::new().spawn(move || signals.forever().for_each(|_| _ = on_signal.send(())))?;
    let serving = Prepared::new(settings, variables, move || _ = stop.send(()))?.attach(scope)?;
    let context = Arc::clone(&serving.context);
    if !serving.settings.quiet {
        announce(&serving, &name);
        children_note(context.store().children_left_out.load(Relaxed))
            .inspect(|it| output::note(it));
    }
    let _progress = duration.filter(|_| !serving.settings.quiet).map(|whole| {
        Progress::show(move |spent| {
            let events = plural(context.store().cost.events.load(Relaxed), "event");
            format!("{}, {events}", Progress::bar(spent, whole))
        })
    });
    let _ = stopped.recv_timeout(duration.unwrap_or(Duration::MAX));
    Ok(serving)
}

/// As under `nohup`.
fn ignores_hangup() -> bool {
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    status.is_ok_and(|status| status.sigign & 1 << (SIGHUP - 1) != 0)
}
