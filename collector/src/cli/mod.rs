//! The command line.

mod agent;
mod child;
mod classes;
mod config;
mod diff;
mod doctor;
mod export;
mod findings;
mod flame;
mod html;
mod listeners;
mod loader;
mod losses;
mod manual;
mod options;
mod output;
mod past;
mod pprof;
mod progress;
mod prompt;
mod query;
mod render;
mod report;
mod run;
mod save;
mod settings;
mod setup;
mod show;
mod states;
mod sudo;
mod targets;
mod top;
mod tracing;
mod why;

use std::{io::Write as _, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory as _, FromArgMatches as _, Parser, Subcommand};
use nix::errno::Errno;

use self::output::PipeClosed;
use crate::{tables::reference, text};

/// Shows what a Linux process waits for, in the tables of MySQL's Performance Schema
#[derive(Parser)]
#[command(name = "waitscope", version, max_term_width = 100)]
struct Cli {
    /// Print diagnostics, the probes' included
    #[arg(short, long, global = true, display_order = 100)]
    verbose: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Say what holds a process up, and where
    Why(why::Args),
    /// Start a command, trace it and its children, and report when it ends
    Run(run::Args),
    /// Trace running processes and serve the tables until stopped
    Agent(agent::Args),
    /// Watch the waits live, from a running agent or by attaching
    Top(top::Args),
    /// Print one table, or list them all
    Show(show::Args),
    /// Run SQL: the argument, or standard input, or a prompt
    Query(query::Args),
    /// Switch instruments in a running agent
    Setup(setup::Args),
    /// Print where the time went
    Report(report::Args),
    /// Draw where the time went as a flame graph
    Flame(flame::Args),
    /// Write the latest events, or a profile, for another tool
    Export(export::Args),
    /// Print what changed between two snapshots, or two windows of a history
    Diff(diff::Args),
    /// Write every table to a SQLite file
    Save(save::Args),
    /// Check that this machine can run the probes
    Doctor,
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
    /// Print a page of the manual that is generated from the code
    #[command(hide = true)]
    Reference {
        #[arg(value_parser = ["tables", "instruments", "names"])]
        page: String,
    },
}

fn program() -> clap::Command {
    manual::with_examples(Cli::command())
}

pub fn main() -> ExitCode {
    let cli = Cli::from_arg_matches(&program().get_matches()).unwrap_or_else(|error| error.exit());
    start_logging(cli.verbose);
    match execute(cli.command) {
        Ok(code) => code,
        Err(error) if error.is::<PipeClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            let message = format!("{error:#}");
            // By its text, since not every library passes the cause on as an error.
            let hint = if message.contains(Errno::EMFILE.desc()) {
                "; raise the limit on open files with ulimit -n"
            } else {
                ""
            };
            output::note(&(message + hint));
            error.downcast_ref::<child::CannotRun>().map_or(ExitCode::FAILURE, |it| it.code.into())
        }
    }
}

fn execute(command: Command) -> Result<ExitCode> {
    match command {
        Command::Why(args) => return why::main(args),
        Command::Run(args) => return run::main(args),
        Command::Agent(args) => agent::main(args),
        Command::Show(args) => show::main(&args),
        Command::Query(args) => query::main(&args),
        Command::Setup(args) => setup::main(args),
        Command::Report(args) => report::main(&args),
        Command::Save(args) => save::main(&args),
        Command::Top(args) => top::main(args),
        Command::Flame(args) => flame::main(&args),
        Command::Export(args) => export::main(&args),
        Command::Diff(args) => diff::main(&args),
        Command::Completions { shell } => manual::completions(program(), shell),
        Command::Man => manual::man(program()),
        Command::Doctor => doctor::main(),
        Command::Reference { page } if page == "tables" => output::print(&reference::tables_page()),
        Command::Reference { .. } => output::print(&reference::names_page()),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn start_logging(verbose: bool) {
    let level = if verbose { log::LevelFilter::Debug } else { log::LevelFilter::Warn };
    env_logger::Builder::new()
        .filter_module("waitscope", level)
        .filter_module("probes", level)
        .format(|out, record| {
            let origin = if record.target().starts_with("probes") { "probe: " } else { "" };
            let message = record.args().to_string();
            message
                .lines()
                .try_for_each(|line| writeln!(out, "waitscope: {origin}{}", text::printable(line)))
        })
        .init();
}
