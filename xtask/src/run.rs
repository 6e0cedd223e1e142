//! `cargo xtask run`

use std::{ffi::OsString, os::unix::process::CommandExt as _, process::Command};

use anyhow::{Context as _, Result};

use crate::shell::{cargo, execute, is_privileged, target_dir, workspace};

pub fn run(mut command: Vec<OsString>) -> Result<()> {
    execute(cargo().args(["build", "--release", "--locked", "--package", "waitscope"]))?;
    if command.is_empty() {
        command = demo()?;
    }
    let waitscope = target_dir().join("release/waitscope");
    let mut launcher = if is_privileged() {
        Command::new(waitscope)
    } else {
        eprintln!("xtask: loading eBPF probes needs root, so using sudo");
        let mut sudo = Command::new("sudo");
        // sudo replaces PATH, in which the user expects the command to be found.
        let mut path = OsString::from("PATH=");
        path.push(std::env::var_os("PATH").unwrap_or_default());
        sudo.arg("env").arg(path).arg(waitscope);
        sudo
    };
    let error = launcher.args(["run", "--"]).args(command).exec();
    Err(error).with_context(|| format!("cannot run {}", launcher.get_program().display()))
}

fn demo() -> Result<Vec<OsString>> {
    let program = target_dir().join("demo");
    let source = workspace().join("xtask/demo.c");
    execute(Command::new("cc").args(["-O1", "-g", "-pthread", "-o"]).arg(&program).arg(source))
        .context("cannot build the demo program; is a C compiler installed?")?;
    // The build directory is on a real disk more often than /tmp is, so its syncs take time.
    Ok(vec![program.into(), target_dir().join("demo.journal").into()])
}
