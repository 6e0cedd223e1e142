//! The contenders, each aimed at one process.

use std::{
    path::Path,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result, ensure};
use nix::sys::signal::Signal;
use waitscope::{serve::Client, sql::Database as _};

use crate::{
    floor::{Floor, Loaded},
    lab::{Lab, Process, output, wait_until},
    target::Target,
};

#[derive(Clone, Copy)]
pub enum Tracer {
    None,
    Floor(Floor),
    Waitscope(&'static [&'static str]),
    /// Without the means to attach through perf, so it attaches as on Linux 6.18.
    RawTracepoints,
    /// The build given with `--against`. Without one, this contender is left out.
    OtherBuild,
    /// A script, in which TARGET and LIBC are filled in.
    Bpftrace(&'static str),
    PerfTrace,
    /// Left out if perf was built without it.
    PerfOffCpu,
    Strace,
}

/// A histogram of the time in each system call.
pub const TIME_EVERY_CALL: Tracer = Tracer::Bpftrace(
    "tracepoint:raw_syscalls:sys_enter /TARGET/ { @start[tid] = nsecs }
     tracepoint:raw_syscalls:sys_exit /TARGET && @start[tid]/ { @ns[args->id] = hist(nsecs - @start[tid]); delete(@start[tid]) }",
);

/// What bcc's `offcputime` does: the time off a CPU, by kernel stack and user stack.
pub const OFF_CPU_TIME: Tracer = Tracer::Bpftrace(
    "tracepoint:sched:sched_switch {
        if (TARGET) { @start[tid] = nsecs; @kernel[tid] = kstack; @user[tid] = ustack }
        $next = (uint64)args->next_pid; $start = @start[$next];
        if ($start) { @ns[@kernel[$next], @user[$next]] = sum(nsecs - $start); delete(@start[$next]) }
     }
     END { clear(@start); clear(@kernel); clear(@user); clear(@ns) }",
);

/// Dropping it ends the tracing.
pub enum Tracing {
    None,
    Floor { _attached: Box<Loaded> },
    Waitscope(Agent),
    Peer(Process),
}

impl Tracer {
    pub fn is_available(self, lab: &Lab) -> bool {
        match self {
            Self::OtherBuild => lab.against.is_some(),
            Self::PerfOffCpu => {
                let perf = lab.command("perf");
                let options =
                    perf.and_then(|mut it| output(it.args(["version", "--build-options"])));
                let is_on = |line: &str| line.contains("bpf_skeletons") && line.contains("[ on");
                let is_built = options.is_ok_and(|it| it.lines().any(is_on));
                if !is_built {
                    println!("\nThis perf has no `record --off-cpu`, so that is left out.");
                }
                is_built
            }
            _ => true,
        }
    }

    pub fn start(self, lab: &Lab, target: Target<'_>) -> Result<Tracing> {
        let peer = |program, arguments: &[&str]| {
            Process::start(
                lab.command(program)?.args(arguments).stdout(Stdio::piped()).stderr(Stdio::null()),
            )
        };
        let text = target.pids()?;
        let process = match self {
            Self::None => return Ok(Tracing::None),
            Self::Floor(floor) => {
                let mut loaded = floor.load(lab, target)?;
                loaded.attach()?;
                return Ok(Tracing::Floor { _attached: loaded.into() });
            }
            Self::Waitscope(options) => {
                return Agent::start_build(lab, &lab.waitscope, target, options)
                    .map(Tracing::Waitscope);
            }
            Self::RawTracepoints => {
                const HIDE: &str = "mount -t tmpfs none /sys/kernel/tracing; mount -t tmpfs none /sys/kernel/debug; \
                    exec setpriv --bounding-set=-sys_admin --inh-caps=-sys_admin \"$@\"";
                let mut command = lab.command("unshare")?;
                command.args(["--mount", "sh", "-c", HIDE, "sh"]).arg(&lab.waitscope);
                return Agent::start_with(command, &lab.path("raw.sock"), target, &[])
                    .map(Tracing::Waitscope);
            }
            Self::OtherBuild => {
                let binary = lab.against.as_ref().context("there is no other build")?;
                return Agent::start_build(lab, binary, target, &[]).map(Tracing::Waitscope);
            }
            Self::Bpftrace(script) => {
                let script = script
                    .replace("TARGET", &target.predicate())
                    .replace("LIBC", &lab.path("lib/libc.so.6").to_string_lossy());
                let ready = r#"interval:ms:100 /@told == 0/ { @told = 1; printf("ready\n") }"#;
                let mut process =
                    peer("bpftrace", &["-q", "-B", "none", "-e", &format!("{script} {ready}")])?;
                process.read_line().context("bpftrace did not start")?;
                process
            }
            Self::PerfTrace | Self::PerfOffCpu => {
                let verb = if matches!(self, Self::PerfTrace) {
                    ["trace", "-s"]
                } else {
                    ["record", "--off-cpu"]
                };
                let process = peer("perf", &[verb[0], verb[1], "-o", "/dev/null", "-p", &text])?;
                wait_until("perf starts", || {
                    process.descriptors().iter().any(|it| it.ends_with("anon_inode:[perf_event]"))
                })?;
                process
            }
            Self::Strace => peer("strace", &["-c", "-f", "-o", "/dev/null", "-p", &text])?,
        };
        // None of them says when the last of its probes is on.
        thread::sleep(Duration::from_millis(300));
        Ok(Tracing::Peer(process))
    }
}

impl Tracing {
    /// Lets waitscope unwind the call sites that are new to it, which it does only once.
    pub fn warm_up(&mut self) -> Result<()> {
        let Self::Waitscope(agent) = self else { return Ok(()) };
        for _ in 0..2 {
            thread::sleep(Duration::from_millis(100));
            agent.number("SELECT 1")?;
        }
        agent.forget_losses()
    }

    /// Its own nanoseconds so far. waitscope first does all the work that it has left.
    pub fn cpu(&mut self) -> Result<f64> {
        match self {
            Self::None | Self::Floor { .. } => Ok(0.0),
            Self::Waitscope(agent) => agent.number("SELECT 1").and_then(|_| agent.process.cpu()),
            Self::Peer(process) => process.cpu(),
        }
    }

    /// Fails if a figure was bought by losing events, or a peer gave up.
    pub fn finish(self) -> Result<()> {
        match self {
            Self::Waitscope(mut agent) => {
                let lost = agent.lost()?;
                ensure!(lost.is_empty(), "waitscope lost {lost}");
                drop(agent);
                // The kernel frees the probes after the exit, which must not slow the next contender.
                thread::sleep(Duration::from_millis(200));
            }
            Self::Peer(mut process) => {
                ensure!(process.0.try_wait()?.is_none(), "a peer ended early");
                let mut output = process.0.stdout.take().context("no output")?;
                thread::spawn(move || std::io::copy(&mut output, &mut std::io::sink()));
                // bpftrace can miss a signal.
                wait_until("a peer ends", || {
                    let _ = process.signal(Signal::SIGINT);
                    thread::sleep(Duration::from_millis(100));
                    !matches!(process.0.try_wait(), Ok(None))
                })?;
            }
            Self::None | Self::Floor { .. } => {}
        }
        Ok(())
    }
}

pub struct Agent {
    pub process: Process,
    pub client: Client,
}

impl Agent {
    /// Returns once the probes are on.
    pub fn start(lab: &Lab, pid: u32, options: &[&str]) -> Result<Self> {
        Self::start_build(lab, &lab.waitscope, Target::Pid(pid), options)
    }

    pub fn start_build(
        lab: &Lab,
        binary: &Path,
        target: Target<'_>,
        options: &[&str],
    ) -> Result<Self> {
        let socket = lab.path(if binary == lab.waitscope { "agent.sock" } else { "other.sock" });
        Self::start_with(lab.command(binary)?, &socket, target, options)
    }

    fn start_with(
        mut command: Command,
        socket: &Path,
        target: Target<'_>,
        options: &[&str],
    ) -> Result<Self> {
        command.args(["agent", "--quiet"]).args(target.options()).arg("--socket").arg(socket);
        let (process, mut client) = (Process::start(command.args(options))?, None);
        wait_until("the agent listens", || {
            client = Client::connect(Some(socket)).ok();
            client.is_some()
        })?;
        Ok(Self { process, client: client.context("no agent")? })
    }

    pub fn number(&mut self, sql: &str) -> Result<f64> {
        let rows = self.client.execute(sql)?.rows;
        rows.first()
            .and_then(|row| row.first()?.as_number())
            .with_context(|| format!("no number from {sql}"))
    }

    pub fn status(&mut self, name: &str) -> Result<f64> {
        self.number(&format!(
            "SELECT VARIABLE_VALUE FROM global_status WHERE VARIABLE_NAME = '{name}'"
        ))
    }

    pub fn bytes_of(&mut self, instruments: &str) -> Result<f64> {
        self.number(&format!(
            "SELECT sum(CURRENT_NUMBER_OF_BYTES_USED) FROM memory_summary_global_by_event_name WHERE EVENT_NAME REGEXP '/({instruments})$'"
        ))
    }

    /// The counters that are not zero.
    pub fn lost(&mut self) -> Result<String> {
        self.lost_where("TRUE")
    }

    pub fn lost_where(&mut self, condition: &str) -> Result<String> {
        let sql = format!(
            "SHOW STATUS WHERE VARIABLE_NAME LIKE '%lost' AND VARIABLE_VALUE > 0 AND {condition}"
        );
        let rows = self.client.execute(&sql)?.rows;
        Ok(rows.iter().map(|row| format!("{} {}", row[1], row[0])).collect::<Vec<_>>().join(", "))
    }

    /// Prints what was lost at the start, and resets the counters.
    pub fn forget_losses(&mut self) -> Result<()> {
        let lost = self.lost()?;
        if !lost.is_empty() {
            println!("At its start, waitscope lost {lost}");
            self.client.execute("FLUSH STATUS")?;
        }
        Ok(())
    }
}
