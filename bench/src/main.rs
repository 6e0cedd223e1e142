//! Measures waitscope beside its peers, and soaks it. It traces only processes that it starts.

mod agent;
mod calls;
mod cpu_share;
mod floor;
mod history;
mod lab;
mod rounds;
mod scale;
mod servers;
mod soak;
mod steady;
mod target;
mod tracer;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::Parser;

use self::lab::Lab;

type Benchmark = (&'static str, fn(&Lab) -> Result<()>);

const BENCHMARKS: [Benchmark; 21] = [
    ("read", calls::read),
    ("lock", calls::uncontended_lock),
    ("contended", calls::contended_lock),
    ("bystander", calls::bystander),
    ("handoff", calls::handoff),
    ("switch", calls::bystander_switch),
    ("postgresql", servers::postgresql),
    ("mariadb", servers::mariadb),
    ("redis", servers::redis),
    ("python", servers::python),
    ("asyncio", servers::asyncio),
    ("flask", servers::flask),
    ("java", servers::java),
    ("fio", servers::fio),
    ("replay", agent::replay),
    ("flood", agent::flood),
    ("idle", agent::idle),
    ("start", agent::start_and_exit),
    ("scale", scale::scale),
    ("record", history::record),
    ("save", history::save),
];

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Args {
    /// Only these
    #[arg(value_parser = BENCHMARKS.map(|(name, _)| name))]
    names: Vec<String>,
    /// How many times each contender runs; more often where the runs are short
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Only the contenders with these names, besides the untraced run
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Another build of waitscope, such as the last release, to compare with
    #[arg(long, value_name = "BINARY")]
    against: Option<PathBuf>,
    #[arg(long, hide = true)]
    waitscope: PathBuf,
    #[arg(long, hide = true, default_value = ".")]
    floor: PathBuf,
    #[arg(long, hide = true)]
    soak_seconds: Option<u64>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    ensure!(nix::unistd::geteuid().is_root(), "this needs root");
    let mut lab = Lab::new(args.waitscope, args.floor, args.rounds.into())?;
    lab.against = args.against.map(std::path::absolute).transpose()?;
    lab.only = args.only;
    if let Some(seconds) = args.soak_seconds {
        return soak::run(&lab, Duration::from_secs(seconds));
    }
    println!("{}", lab::hardware()?);
    for (name, run) in BENCHMARKS {
        if args.names.is_empty() || args.names.iter().any(|it| it == name) {
            run(&lab)?;
        }
    }
    Ok(())
}
