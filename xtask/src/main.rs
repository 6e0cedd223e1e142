//! One command for each chore.

mod docs;
mod ebpf;
#[path = "../../collector/ebpf/fingerprint.rs"]
mod fingerprint;
mod run;
mod shell;
mod test;

use std::{ffi::OsString, process::ExitCode};

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build waitscope and trace CMD, or a small demo program
    Run {
        #[arg(last = true, value_name = "CMD")]
        command: Vec<OsString>,
    },
    /// Run every test; those that load the probes need root or sudo
    Test {
        /// Passed to each test binary, such as a part of a test's name
        #[arg(allow_hyphen_values = true)]
        filter: Vec<OsString>,
    },
    /// Rewrite the pages of the manual that are generated from the code
    Docs,
    /// Rebuild the committed eBPF object
    Ebpf {
        /// Only check that the committed object equals a rebuild
        #[arg(long, conflicts_with = "clippy")]
        check: bool,
        /// Only run clippy on the eBPF crate
        #[arg(long)]
        clippy: bool,
    },
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Run { command } => run::run(command),
        Task::Test { filter } => test::run(&filter),
        Task::Docs => docs::run(),
        Task::Ebpf { clippy: true, .. } => ebpf::clippy(),
        Task::Ebpf { check, .. } => ebpf::build(check),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}
