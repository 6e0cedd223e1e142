//! What the tests share. Every process that they start is killed when its owner is dropped.

mod agent;
pub mod arch;
mod build;
mod puppet;

use std::{
    env, fs,
    io::Write as _,
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::{Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use nix::{sys::signal::Signal, unistd::Pid};
use tempfile::TempDir;

pub use self::{
    agent::{Agent, Tables},
    build::newest_glibc,
    puppet::{Puppet, site, source},
};

/// A [`Lab`], or a return from the test if root or one of the named programs is missing.
macro_rules! lab {
    ($($tool:literal),*) => {
        match $crate::harness::Lab::privileged(&[$($tool),*]) {
            Some(lab) => lab,
            None => return,
        }
    };
}

/// Asserts that a query gives these rows, written as JSON.
macro_rules! assert_rows {
    ($tables:expr, $sql:expr, $($rows:tt)+) => {{
        let sql = &$sql;
        assert_eq!($tables.rows(sql), serde_json::json!($($rows)+), "{sql}");
    }};
}

/// The options for the default tracing, and for light tracing.
pub const MODES: [&[&str]; 2] = [&[], &["--light"]];

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// Whether this is a machine that `cargo xtask vm` has booted.
pub fn in_guest() -> bool {
    fs::read_to_string("/proc/cmdline").is_ok_and(|line| line.contains("waitscope.guest"))
}

/// The major and minor version.
pub fn kernel_release() -> (u32, u32) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|it| it.parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap())
}

pub fn binary() -> PathBuf {
    let beside = || env::current_exe().unwrap().ancestors().nth(2).unwrap().join("waitscope");
    env::var_os("WAITSCOPE").map_or_else(beside, PathBuf::from)
}

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A scratch directory that is also the place for agents' sockets.
pub struct Lab {
    directory: TempDir,
    /// One at a time: a flood in one test would stretch the waits that another measures.
    _turn: MutexGuard<'static, ()>,
}

impl Lab {
    pub fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let directory = TempDir::new_in(env::temp_dir().canonicalize().unwrap()).unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
        Self { directory, _turn: turn }
    }

    pub fn privileged(tools: &[&str]) -> Option<Self> {
        let missing = tools
            .iter()
            .copied()
            .find(|tool| which::which_in(tool, Some(search_path()), ".").is_err());
        let Some(lack) = (!is_root()).then_some("root").or(missing) else {
            return Some(Self::new());
        };
        let message =
            format!("SKIPPED {}: it needs {lack}", thread::current().name().unwrap_or("a test"));
        assert!(env::var("CI").as_deref() != Ok("true"), "{message}, and CI must run everything");
        announce(&message);
        None
    }

    pub fn path(&self, name: &str) -> String {
        self.directory.path().join(name).to_str().unwrap().trim_end_matches('/').to_owned()
    }

    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.directory).env("PATH", search_path()).stdin(Stdio::null());
        command.env("WAITSCOPE_RUNTIME_DIR", self.path("sockets")).env_remove("SUDO_UID");
        // An error must stay one line even so.
        command.env("RUST_BACKTRACE", "1");
        command
    }

    pub fn waitscope(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(binary());
        command.args(arguments);
        command
    }

    /// Runs `waitscope run` to its end, and gives its output and its snapshot.
    pub fn run(&self, options: &[&str], command: &[&str]) -> (Output, Tables<'_>) {
        let arguments = [&["run", "--save", "run.db"], options, &["--"], command].concat();
        let output = self.waitscope(&arguments).output().unwrap();
        assert!(output.status.success(), "{}", text(&output.stderr));
        (output, self.snapshot("run.db"))
    }
}

/// Past the test runner's capture.
pub fn announce(message: &str) {
    std::io::stderr().write_all(format!("\n*** {message} ***\n").as_bytes()).unwrap();
}

/// Servers live in sbin, which a user's PATH may lack.
fn search_path() -> String {
    format!("{}:/usr/sbin", env::var("PATH").unwrap())
}

pub fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

/// What a command that must succeed prints.
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    text(&output.stdout).to_owned()
}

/// Asserts that a command fails with one line that holds `cause`, and returns its exit code.
#[track_caller]
pub fn refuses(command: &mut Command, cause: &str) -> i32 {
    let output = command.output().unwrap();
    let message = text(&output.stderr);
    assert!(
        message.starts_with("waitscope: ") && message.contains(cause),
        "{command:?}: {message}"
    );
    assert_eq!(message.lines().count(), 1, "{message}");
    output.status.code().filter(|&code| code != 0).expect("an exit code that is not 0")
}

/// Feeds a command from a file.
pub fn with_input<'a>(command: &'a mut Command, input: &[u8]) -> &'a mut Command {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).unwrap();
    std::io::Seek::rewind(&mut file).unwrap();
    command.stdin(file)
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    /// A number from its status in `/proc`.
    pub fn status(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// A file of each of its threads.
    pub fn of_threads(&self, file: &str) -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        threads
            .filter_map(|thread| fs::read_to_string(thread.ok()?.path().join(file)).ok())
            .collect()
    }

    pub fn threads_named(&self, name: &str) -> usize {
        self.of_threads("comm").iter().filter(|own| own.trim() == name).count()
    }

    /// Waits for its end, and gives its exit code and what it printed.
    pub fn finish(&mut self) -> (Option<i32>, String) {
        let output = self.0.stdout.take().map(|it| std::io::read_to_string(it).unwrap());
        (self.0.wait().unwrap().code(), output.unwrap_or_default())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
