//! The command line.

mod agent;
mod child;
mod config;
mod doctor;
mod options;
mod output;
mod query;
mod render;
mod report;
mod run;
mod save;
mod settings;
mod setup;
mod show;
mod sudo;
mod tracing;

use std::{io::Write as _, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};

use self::output::PipeClosed;
use crate::{tables::reference, text};

const EXAMPLES: &str = "\
Examples:
  waitscope run -- ./server --port 8080
  waitscope agent --pid 4242 --duration 10s
  waitscope show events_waits_current
  waitscope setup --disable 'wait/io/%'
  waitscope query 'SELECT * FROM sys.waits_global_by_latency'";

/// Shows what a Linux process waits for, in the tables of MySQL's Performance Schema
#[derive(Parser)]
#[command(name = "waitscope", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    /// Print diagnostics, the probes' included
    #[arg(short, long, global = true, display_order = 100)]
    verbose: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a command, trace it and its children, and report when it ends
    Run(run::Args),
    /// Trace running processes and serve the tables until stopped
    Agent(agent::Args),
    /// Print one table, or list them all
    Show(show::Args),
    /// Run SQL: the argument, or standard input, or a prompt
    Query(query::Args),
    /// Switch instruments in a running agent
    Setup(setup::Args),
    /// Print where the time went
    Report(report::Args),
    /// Write every table to a SQLite file
    Save(save::Args),
    /// Check that this machine can run the probes
    Doctor,
    /// Print a page of the manual that is generated from the code
    #[command(hide = true)]
    Reference {
        #[arg(value_parser = ["tables", "names"])]
        page: String,
    },
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    start_logging(cli.verbose);
    match execute(cli.command) {
        Ok(code) => code,
        Err(error) if error.is::<PipeClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            output::note(&format!("{error:#}"));
            error.downcast_ref::<child::CannotRun>().map_or(ExitCode::FAILURE, |it| it.code.into())
        }
    }
}

fn execute(command: Command) -> Result<ExitCode> {
    match command {
        Command::Run(args) => return run::main(args),
        Command::Agent(args) => agent::main(args),
        Command::Show(args) => show::main(&args),
        Command::Query(args) => query::main(&args),
        Command::Setup(args) => setup::main(args),
        Command::Report(args) => report::main(&args),
        Command::Save(args) => save::main(&args),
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
