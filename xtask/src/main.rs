//! One command for each chore.

mod arch;
mod bench;
mod debian;
mod dist;
mod docs;
mod ebpf;
#[path = "../../collector/ebpf/fingerprint.rs"]
mod fingerprint;
mod run;
mod shell;
mod stack_depth;
mod test;
mod vm;

use std::{ffi::OsString, process::ExitCode};

use clap::Parser;

use crate::arch::Arch;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build waitscope and say what holds CMD up, or a small demo program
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
    /// Plant causes of slowness in real programs, and print which of them `why` names
    Score {
        /// Only the cases whose names contain this; `|` separates several
        filter: Option<String>,
        /// Trace with --light
        #[arg(long)]
        light: bool,
    },
    /// Run the end-to-end tests in QEMU, on Debian's kernels
    Vm(vm::Options),
    /// Unpack the glibc of Debian's testing suite, which the tests then use too
    Glibc {
        /// For the guests of this architecture
        #[arg(long)]
        arch: Option<Arch>,
    },
    /// Measure waitscope beside bpftrace, perf, strace and MariaDB's Performance Schema
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Trace stress-ng under clients' load, and check that the agent does not grow
    Soak {
        #[arg(long, default_value_t = 600)]
        seconds: u64,
    },
    /// Make a tarball and a Debian package in target/dist
    Dist {
        /// For this architecture; by default this machine's
        #[arg(long)]
        arch: Option<Arch>,
    },
    /// Rewrite the pages of the manual that are generated from the code
    Docs,
    /// Rebuild the committed eBPF objects
    Ebpf {
        /// Only check that the committed objects equal a rebuild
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
        Task::Score { filter, light } => test::score(filter.as_deref(), light),
        Task::Vm(options) => vm::run(&options),
        Task::Bench { arguments } => bench::bench(&arguments),
        Task::Soak { seconds } => bench::soak(seconds),
        Task::Glibc { arch } => {
            let arch = arch.unwrap_or_else(Arch::host);
            debian::fetch_testing_glibc(arch.debian(), &arch.build_dir())
        }
        Task::Dist { arch } => dist::run(arch.unwrap_or_else(Arch::host)),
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
