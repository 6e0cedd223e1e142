//! `waitscope why`

use std::{ffi::OsString, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context as _, Result, ensure};

use super::{
    agent,
    classes::{is_idle, short_name},
    findings,
    options::{Source, Tracing},
    output::{self, Stream},
    past::Past,
    progress::Progress,
    render::{self, Format, plural},
    report, run,
    settings::Settings,
    states,
    targets::Choice,
};
use crate::{
    model::{Coverage, CurrentWait, Finding, Load, RuntimeView, SetupLimits, Status, Tasks},
    sql::Database,
    store::variables::{Variable, Variables},
    text::printable,
};

const WIDTH: usize = 100;
const DEFAULT_DURATION: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(mut_group("Choice", |group| group.required(false)))]
#[command(mut_arg("socket", |arg| arg.help("With a target, where to serve the tables; with none, the agent to ask")))]
#[command(mut_arg("history", |arg| arg.conflicts_with_all(["target", "Choice", "Tracing", "duration", "command", "snapshot"])))]
pub struct Args {
    /// A process's pid or name. It is traced with its descendants. With no target, a running agent is asked
    #[arg(value_name = "PID|NAME")]
    target: Option<String>,

    #[command(flatten)]
    choice: Option<Choice>,

    /// For how long to trace it [default: 5s]
    #[arg(short, long, value_name = "TIME")]
    duration: Option<String>,

    /// Read a saved snapshot instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["target", "Choice", "Tracing", "duration", "command"])]
    snapshot: Option<PathBuf>,

    #[command(flatten)]
    past: Past,
    /// csv and json have every finding, as in the table `findings`
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten)]
    tracing: Tracing,

    /// A command to start, and to trace until it ends
    #[arg(last = true, value_name = "CMD", conflicts_with_all = ["target", "Choice", "duration"])]
    command: Vec<OsString>,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let answer = |database: &mut dyn Database| print(database, args.format);
    let duration = args.duration.as_deref().map(agent::parse_duration).transpose()?;
    let settings = args.tracing.settings()?;
    if !args.command.is_empty() {
        return run::trace(&args.command, settings, answer);
    }
    let choice = match (args.target.map(Choice::of_word), args.choice) {
        (Some(word), Some(options)) => Some(word.and(options)?),
        (word, options) => word.or(options),
    };
    if let Some(choice) = choice {
        let mut variables = Variables::default();
        variables.set(Variable::RetainEnded, -1);
        let duration = Some(duration.unwrap_or(DEFAULT_DURATION));
        agent::trace(choice, settings, variables, duration, |_, _| ())?.finish(answer)?;
    } else {
        ensure!(
            duration.is_none() && !traces(&settings),
            "those options are for tracing, so give a pid, a name or -- CMD"
        );
        let has_source =
            settings.socket.is_some() || args.snapshot.is_some() || args.past.history.is_some();
        let database = Source::new(settings.socket, args.snapshot, args.past).open();
        let database =
            if has_source { database } else { database.context("give a pid, a name or -- CMD") };
        answer(&mut *database?)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Whether any option was given that a running agent would ignore.
fn traces(it: &Settings) -> bool {
    let paths = [
        &it.save,
        &it.record,
        &it.mysql_socket,
        &it.mysql_password_file,
        &it.mysql_tls_cert,
        &it.mysql_tls_key,
    ];
    let lists =
        [it.rules.len(), it.uprobes.len(), it.specs.len(), it.variables.len(), it.init.len()];
    it.light
        || it.read_group.is_some()
        || it.mysql_listen.or(it.metrics_listen).is_some()
        || paths.iter().any(|it| it.is_some())
        || lists.iter().any(|&len| len > 0)
}

fn print(database: &mut dyn Database, format: Format) -> Result<()> {
    const TOO_OLD: &str =
        "these tables are from a release that had no findings; `waitscope report` reads them";
    const READING: &str = "reading symbols and lines";
    if !matches!(format, Format::Table) {
        ensure!(Finding::are_in(database)?, TOO_OLD);
        let answer = Progress::during(READING, || database.execute("SELECT * FROM findings"))?;
        super::losses::warn_of_loss(database, "")?;
        return render::print(&answer, format);
    }
    let findings = Progress::during(READING, || Finding::all(database))?.context(TOO_OLD)?;
    let width = Stream::Out.width().map_or(WIDTH, |it| it.clamp(40, WIDTH));
    let wrap = |text: &str, most: usize| {
        let lines = textwrap::wrap(&printable(text), width)
            .into_iter()
            .take(most)
            .map(String::from)
            .collect::<Vec<_>>();
        lines.join("\n")
    };
    let (tasks, status, load) =
        (Tasks::read(database)?, Status::read(database)?, Load::read(database)?);
    let title = report::title(
        &tasks,
        load.map_or(status.uptime, |it| it.elapsed),
        &Coverage::read(database)?,
    );
    let states = load.as_ref().map(states::line).unwrap_or_default();
    let is_one_line = title.len() + states.len() + 2 <= width;
    let mut parts = vec![
        wrap(&format!("{title}:"), 1) + if is_one_line { " " } else { "\n" } + &wrap(&states, 1),
    ];
    parts.extend(findings::paragraphs(&findings, width, 5).iter().map(|it| it.join("\n")));
    if findings.is_empty() {
        parts.push(wrap(&format!("{}{}", findings::NONE, longest_wait(database, &tasks)?), 4));
    }
    let notes = caveats(database, &status, findings.len())?;
    parts.extend((!notes.is_empty()).then(|| wrap(&notes.join(" "), 3)));
    output::print(&(parts.join("\n\n") + "\n"))
}

/// A hung process looks idle if nothing is known to owe it an answer. So this says where it waits.
fn longest_wait(database: &mut dyn Database, tasks: &Tasks) -> Result<String> {
    let waits = CurrentWait::all(database)?;
    let first = tasks.processes.first().map(|it| it.pid.main_thread());
    let Some(wait) =
        waits.iter().min_by_key(|it| (Some(it.thread_os_id) != first, is_idle(&it.event_name)))
    else {
        return Ok(String::new());
    };
    let object = wait.object_name.as_ref().map(|it| format!(" on {it}")).unwrap_or_default();
    let source = wait.source.as_ref().map(|it| format!(" at {it}")).unwrap_or_default();
    Ok(format!(
        " If it is hung: {} (thread {}) is waiting in {}{object}{source}, and `waitscope report` has the other threads.",
        tasks.thread_name(wait.thread_id),
        wait.thread_os_id,
        short_name(&wait.event_name)
    ))
}

/// What may make the answer incomplete, most important first.
fn caveats(database: &mut dyn Database, status: &Status, findings: usize) -> Result<Vec<String>> {
    let (limits, mut notes) = (SetupLimits::read(database)?, Vec::new());
    notes.extend(Coverage::read(database)?.gaps_note());
    let lost: Vec<_> = status.losses.iter().take(3).map(|it| it.cause()).collect();
    notes.extend((!lost.is_empty()).then(|| {
        format!("Some detail was lost ({}), so a cause may be missing.", lost.join(", "))
    }));
    notes.extend(RuntimeView::refusals(database)?);
    let left_out = limits.disabled_instruments
        + limits.untimed_instruments
        + limits.disabled_consumers
        + limits.muted_threads;
    notes.extend(
        (left_out > 0)
            .then(|| "The setup leaves some waits out, so a cause may be missing.".to_owned()),
    );
    notes.extend(super::targets::children_note(status.children_left_out).map(|it| it + "."));
    notes.extend((limits.light_families > 0).then(|| {
        "Light tracing sees no failed tries on locks, and no replies behind epoll.".to_owned()
    }));
    let more = findings.saturating_sub(findings::SHOWN) as u64;
    notes
        .extend((more > 0).then(|| format!("--format json has {}.", plural(more, "more finding"))));
    Ok(notes)
}
