//! `cargo xtask run`

use std::{ffi::OsString, os::unix::process::CommandExt as _, process::Command};

use anyhow::{Context as _, Result};

use crate::{
    arch::Arch,
    shell::{as_root, execute, target_dir, workspace},
};

pub fn run(mut command: Vec<OsString>) -> Result<()> {
    let waitscope = Arch::host().release_binary()?;
    if command.is_empty() {
        command = demo()?;
    }
    let mut launcher = as_root(&waitscope);
    let error = launcher.args(["why", "--"]).args(command).exec();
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
