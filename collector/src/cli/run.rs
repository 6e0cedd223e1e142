//! `waitscope run`

use std::{
    ffi::OsString,
    os::unix::process::ExitStatusExt as _,
    process::{Child, ExitCode, ExitStatus},
};

use anyhow::{Context as _, Result};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use signal_hook::{
    consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2},
    iterator::{SignalsInfo, exfiltrator::WithOrigin},
};

use super::{
    child::Held,
    options::Tracing,
    output::{self, PipeClosed, Stream},
    report,
    settings::Settings,
    tracing::Prepared,
};
use crate::{
    sql::Database,
    store::variables::{Variable, Variables},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    tracing: Tracing,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub fn main(args: Args) -> Result<ExitCode> {
    trace(&args.command, args.tracing.settings()?, |database| report::print(database, Stream::Err))
}

/// Returns the command's status.
pub fn trace(
    command: &[OsString],
    settings: Settings,
    report: impl FnOnce(&mut dyn Database) -> Result<()>,
) -> Result<ExitCode> {
    let (name, arguments) = command.split_first().context("give a command to run")?;
    let held = Held::fork(name, arguments)?;
    let mut signals =
        SignalsInfo::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])?;

    let mut variables = Variables::default();
    variables.set(Variable::RetainEnded, -1);
    let prepared = Prepared::new(settings, variables, || ())?;
    let serving = prepared.attach_before_exec(&held)?;
    let status = wait(held.release()?, &mut signals)?;

    let code = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8;
    match serving.finish(report) {
        Err(error) if !error.is::<PipeClosed>() => {
            output::note(&format!("{error:#}"));
            Ok(code.max(1).into())
        }
        _ => Ok(code.into()),
    }
}

/// Passes on the signals that a process sends us. Those from the terminal reach the child anyway.
fn wait(mut child: Child, signals: &mut SignalsInfo<WithOrigin>) -> Result<ExitStatus> {
    loop {
        if let Some(status) = child.try_wait().context("cannot wait for the command")? {
            return Ok(status);
        }
        for origin in signals.wait() {
            let from_child = origin.process.is_some_and(|sender| sender.pid as u32 == child.id());
            if origin.signal != SIGCHLD && origin.process.is_some() && !from_child {
                // It has not been reaped, so the pid is still its own.
                let _ =
                    kill(Pid::from_raw(child.id() as i32), Signal::try_from(origin.signal).ok());
            }
        }
    }
}
