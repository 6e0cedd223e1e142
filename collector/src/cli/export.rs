//! `waitscope export`

use std::{
    collections::{BTreeSet, HashMap},
    path::PathBuf,
};

use anyhow::Result;
use serde_json::{Map, json};

use super::{
    losses::warn_of_loss,
    options::{Selection, Source},
    output, pprof,
    progress::Progress,
    render::{inert_json, plural},
    save,
};
use crate::{
    instrument::Tier,
    model::{Event, Status, Tasks, ThreadStates},
    sql::Database,
    store::ThreadState,
};

#[derive(clap::Args)]
pub struct Args {
    /// The long history in the trace format that Perfetto opens, to FILE or standard output
    #[arg(long, value_name = "FILE", required_unless_present = "pprof", conflicts_with_all = ["history", "like", "idle"], num_args = 0..=1, default_missing_value = "-")]
    trace: Option<PathBuf>,
    /// The time on and off the CPUs by stack, for `go tool pprof`, Pyroscope and Parca
    #[arg(long, value_name = "FILE", conflicts_with = "trace")]
    pprof: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    source: Source,
}

pub fn main(args: &Args) -> Result<()> {
    let database = &mut *args.source.open()?;
    if let Some(path) = &args.pprof {
        let profile = Progress::during("reading symbols and lines", || {
            pprof::profile(database, &args.selection)
        })?;
        warn_of_loss(database, "")?;
        return save::write_bytes(path, &profile);
    }
    let events = Progress::during("reading symbols and lines", || trace(database))?;
    warn_of_loss(database, "")?;
    let lines: Vec<_> = events.iter().map(|event| inert_json(event.to_string())).collect();
    let text =
        format!("{{\"displayTimeUnit\":\"ns\",\"traceEvents\":[\n{}\n]}}\n", lines.join(",\n"));
    match args.trace.as_deref().filter(|it| it.as_os_str() != "-") {
        Some(path) => save::write_bytes(path, text.as_bytes()),
        None => output::print(&text),
    }
}

/// In the Trace Event Format, whose times are microseconds.
fn trace(database: &mut dyn Database) -> Result<Vec<serde_json::Value>> {
    let (mut events, mut tracks, mut untimed) = (Vec::new(), BTreeSet::new(), 0);
    for tier in [Tier::Statement, Tier::Stage, Tier::Wait] {
        for event in Event::recent(database, tier)? {
            let Some((start, length)) = event.timer_start.zip(event.timer_elapsed) else {
                untimed += 1;
                continue;
            };
            let mut args: Map<_, _> = serde_json::from_value(json!(event.details))?;
            args.retain(|_, value| !value.is_null());
            args.extend(
                event.end_event_id.is_none().then(|| ("unfinished".to_owned(), true.into())),
            );
            tracks.insert((event.pid, event.thread_os_id));
            events.push(json!({
                "ph": "X", "cat": format!("{}s", tier.name()), "name": event.event_name,
                "pid": event.pid.0, "tid": event.thread_os_id.0,
                "ts": start.micros(), "dur": length.micros(), "args": args,
            }));
        }
    }
    if untimed > 0 {
        output::warn(&[format!(
            "left out {} with no start: untimed, or older than the agent",
            plural(untimed, "event")
        )]);
    }
    let tasks = Tasks::read(database)?;
    let end = Status::read(database)?.uptime;
    for ThreadStates { thread_id, states } in ThreadStates::all(database)? {
        let Some(thread) = tasks.thread(thread_id) else { continue };
        let time =
            |state: ThreadState| (format!("{}_us", state.name()), json!(states.of(state).micros()));
        tracks.insert((thread.pid, thread.thread_os_id));
        events.push(json!({
            "ph": "i", "s": "t", "cat": "states", "name": "time in each state",
            "pid": thread.pid.0, "tid": thread.thread_os_id.0,
            "ts": end.micros(), "args": Map::from_iter(ThreadState::ALL.map(time)),
        }));
    }
    let processes: HashMap<_, _> =
        tasks.processes.iter().map(|it| (it.pid, it.name.as_str())).collect();
    for thread in tasks.threads.iter().filter(|it| tracks.contains(&(it.pid, it.thread_os_id))) {
        let process = processes.get(&thread.pid).copied().unwrap_or_default();
        for (kind, name) in
            [("thread_name", thread.thread_name.as_str()), ("process_name", process)]
        {
            let (pid, tid) = (thread.pid.0, thread.thread_os_id.0);
            events.push(
                json!({"ph": "M", "name": kind, "pid": pid, "tid": tid, "args": {"name": name}}),
            );
        }
    }
    Ok(events)
}
