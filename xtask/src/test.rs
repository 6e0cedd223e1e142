//! `cargo xtask test` and `cargo xtask score`

use std::{ffi::OsString, io::IsTerminal as _, process::Command};

use anyhow::Result;

use crate::{
    arch::Arch,
    shell::{cargo, execute, is_privileged, output},
};

pub fn run(filter: &[OsString]) -> Result<()> {
    execute(suite().arg("--").args(filter))
}

pub fn score(filter: Option<&str>, light: bool) -> Result<()> {
    let mut suite = suite();
    if std::env::var_os("WAITSCOPE").is_none() {
        suite.env("WAITSCOPE", Arch::host().release_binary()?);
    }
    suite
        .env("SCORE_FILTER", filter.unwrap_or_default())
        .env("SCORE_OPTIONS", if light { "--light" } else { "" });
    execute(suite.args(["--test", "end-to-end", "--", "--ignored", "--nocapture", "score::"]))
}

fn suite() -> Command {
    let mut suite = cargo();
    suite.args(["test", "--locked", "--no-fail-fast", "--workspace", "--exclude", "xtask"]);
    if !is_privileged() && can_sudo() {
        // Only the test binaries run as root, so the build directory stays the user's.
        let runner = r#"["sudo", "-E", "sh", "-c", 'PATH="$TEST_PATH" exec "$0" "$@"']"#;
        suite.env("TEST_PATH", std::env::var_os("PATH").unwrap_or_default());
        suite.arg("--config").arg(format!("target.'cfg(unix)'.runner = {runner}"));
    }
    suite
}

fn can_sudo() -> bool {
    output(Command::new("sudo").args(["-n", "true"])).is_some()
        || std::io::stdin().is_terminal() && {
            eprintln!("xtask: the kernel tests need root, so using sudo");
            execute(Command::new("sudo").arg("-v")).is_ok()
        }
}
