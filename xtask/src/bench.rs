//! `cargo xtask bench` and `cargo xtask soak`, which both run the package `bench` as root.

use std::{ffi::OsString, process::Command};

use anyhow::Result;

use crate::{
    ebpf,
    shell::{as_root, cargo, execute, target_dir},
};

fn driver() -> Result<Command> {
    execute(cargo().args([
        "build",
        "--release",
        "--locked",
        "--package=waitscope",
        "--package=bench",
    ]))?;
    let built = target_dir().join("release");
    let mut command = as_root(&built.join("bench"));
    command.arg("--waitscope").arg(built.join("waitscope"));
    Ok(command)
}

pub fn bench(arguments: &[OsString]) -> Result<()> {
    let floor = ebpf::compile()?.join("floor");
    execute(driver()?.arg("--floor").arg(floor).args(arguments))
}

pub fn soak(seconds: u64) -> Result<()> {
    execute(driver()?.arg(format!("--soak-seconds={seconds}")))
}
