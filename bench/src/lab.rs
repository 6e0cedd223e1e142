//! A scratch directory, and the processes that run in it.

use std::{
    ffi::OsStr,
    fs,
    io::{BufRead as _, BufReader, Write as _},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, ensure};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
    sys::signal::{Signal, kill},
    time::ClockId,
    unistd::Pid,
};
use tempfile::TempDir;

pub struct Lab {
    directory: TempDir,
    pub waitscope: PathBuf,
    /// The other build.
    pub against: Option<PathBuf>,
    /// The contenders to run, or none for all.
    pub only: Vec<String>,
    pub floor: PathBuf,
    pub rounds: usize,
}

impl Lab {
    pub fn new(waitscope: PathBuf, floor: PathBuf, rounds: usize) -> Result<Self> {
        // The peers need tracefs. In a mount namespace of our own, the machine is left as it was.
        unshare(CloneFlags::CLONE_NEWNS)?;
        let none = None::<&str>;
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
        for (kind, place) in [("tracefs", "/sys/kernel/tracing"), ("debugfs", "/sys/kernel/debug")]
        {
            // Fails if it is there already.
            let _ = mount(Some(kind), place, Some(kind), MsFlags::empty(), none);
        }
        // /tmp may be in memory, and the servers should have a disk.
        let lab = Self {
            directory: TempDir::new_in("/var/tmp")?,
            waitscope,
            against: None,
            only: Vec::new(),
            floor,
            rounds,
        };
        fs::write(lab.path("work.c"), include_str!("../programs/work.c"))?;
        output(lab.command("cc")?.args(["-O2", "-g", "-pthread", "-o", "work", "work.c"]))?;
        // bpftrace puts a uprobe in every process that maps the file, so the workload has its own.
        fs::create_dir(lab.path("lib"))?;
        let libc = output(lab.command("cc")?.arg("-print-file-name=libc.so.6"))?;
        fs::copy(libc.trim(), lab.path("lib/libc.so.6"))?;
        Ok(lab)
    }

    /// Whether `--only` leaves this contender in.
    pub fn is_chosen(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|it| it == name)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let search = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
        let found = which::which_in(&program, Some(search), &self.directory);
        let missing = || {
            format!(
                "{} is missing; docs/performance.md lists the packages",
                program.as_ref().display()
            )
        };
        let mut command = Command::new(found.with_context(missing)?);
        command.current_dir(&self.directory).stdin(Stdio::null()).stdout(Stdio::null());
        Ok(command)
    }

    pub fn workload(&self) -> Result<Workload> {
        let mut command = self.command("./work")?;
        command
            .env("LD_LIBRARY_PATH", self.path("lib"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut work = Workload(Process::start(&mut command)?);
        work.0.read_line()?;
        Ok(work)
    }
}

pub fn hardware() -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let (cores, kernel) =
        (thread::available_parallelism()?, fs::read_to_string("/proc/sys/kernel/osrelease")?);
    Ok(format!("{cores} cores of {}, Linux {}", model.unwrap_or("an unknown CPU"), kernel.trim()))
}

/// What a command that must succeed prints.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.stdout(Stdio::piped()).output()?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Result<()> {
    let began = Instant::now();
    while !holds() {
        ensure!(began.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Killed when it is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self(command.spawn().with_context(|| format!("cannot run {command:?}"))?))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid() as i32), signal)?)
    }

    /// Of all its threads, in nanoseconds.
    pub fn cpu(&self) -> Result<f64> {
        let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(self.pid() as i32))?;
        Ok(Duration::from(clock.now()?).as_nanos() as f64)
    }

    /// A field of its `io` in `/proc`, such as `syscr` for its reads so far.
    pub fn io_count(&self, field: &str) -> Result<f64> {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.pid()))?;
        let count = counts.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": "));
        Ok(count.with_context(|| format!("no count of {field}"))?.parse()?)
    }

    /// A field of its status in `/proc`, in MiB.
    pub fn memory(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let kib =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
        Ok(kib.context("the process has ended")?.parse::<f64>()? / 1024.0)
    }

    pub fn descriptors(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(Path::new("/proc").join(self.pid().to_string()).join("fd"));
        entries.into_iter().flatten().filter_map(|it| fs::read_link(it.ok()?.path()).ok()).collect()
    }

    /// A field of `fdinfo`, for each descriptor that has it.
    pub fn descriptor_values(&self, field: &str) -> Result<Vec<String>> {
        let entries = fs::read_dir(format!("/proc/{}/fdinfo", self.pid()))?.flatten();
        let infos = entries.filter_map(|it| fs::read_to_string(it.path()).ok());
        let value = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().into());
        Ok(infos.filter_map(|info| info.lines().find_map(value)).collect())
    }

    /// Sends a line to a client, and gives the number that it prints.
    pub fn ask(&mut self, line: &str) -> Result<f64> {
        writeln!(self.0.stdin.as_ref().context("no input")?, "{line}")?;
        let reply = self.read_line()?;
        reply.trim().parse().with_context(|| format!("'{line}' gave '{reply}'"))
    }

    pub fn read_line(&mut self) -> Result<String> {
        let mut line = String::new();
        BufReader::with_capacity(1, self.0.stdout.as_mut().context("no output")?)
            .read_line(&mut line)?;
        ensure!(!line.is_empty(), "a process ended early");
        Ok(line)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// `programs/work.c`
pub struct Workload(pub Process);

impl Workload {
    /// Returns the nanoseconds that it took.
    pub fn run(&mut self, name: &str, count: u64) -> Result<f64> {
        self.0.ask(&format!("{name} {count}"))
    }
}
