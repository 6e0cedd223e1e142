//! `cargo xtask bench` and `cargo xtask soak`, which both run the package `bench` as root.

use std::{ffi::OsString, process::Command};

use anyhow::Result;

use crate::{
    arch::Arch,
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
    anyhow::ensure!(Arch::host() == Arch::Amd64, "the benchmarks run only on x86-64");
    let floor = ebpf::compile(Arch::host())?.join("floor");
    execute(driver()?.arg("--floor").arg(floor).args(arguments))
}

pub fn soak(seconds: u64) -> Result<()> {
    execute(driver()?.arg(format!("--soak-seconds={seconds}")))
}
