//! The architectures, and building for the one that this machine is not.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context as _, Result, ensure};

use crate::{
    debian::Suite,
    shell::{cargo, execute, output, target_dir},
};

/// By Debian's names.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    #[value(alias = "x86_64")]
    Amd64,
    #[value(alias = "aarch64")]
    Arm64,
}

impl Arch {
    pub const ALL: [Self; 2] = [Self::Amd64, Self::Arm64];

    pub fn host() -> Self {
        let is_host = |it: &Self| it.machine() == std::env::consts::ARCH;
        Self::ALL.into_iter().find(is_host).unwrap_or(Self::Amd64)
    }

    pub const fn debian(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// As `uname -m` and Rust have it.
    pub const fn machine(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    pub fn is_foreign(self) -> bool {
        self != Self::host()
    }

    fn triple(self) -> String {
        format!("{}-unknown-linux-gnu", self.machine())
    }

    /// The name of `gcc` or one of the binutils.
    pub fn tool(self, name: &str) -> String {
        if self.is_foreign() { format!("{}-linux-gnu-{name}", self.machine()) } else { name.into() }
    }

    /// Holds all that is downloaded or built for a foreign architecture.
    pub fn home(self) -> PathBuf {
        target_dir().join(self.debian())
    }

    /// Where cargo puts what it builds.
    pub fn build_dir(self) -> PathBuf {
        if self.is_foreign() { self.home().join(self.triple()) } else { target_dir() }
    }

    pub fn cargo(self) -> Result<Command> {
        let mut command = cargo();
        if !self.is_foreign() {
            return Ok(command);
        }
        let (triple, gcc) = (self.triple(), self.tool("gcc"));
        let package = format!("gcc-{}-linux-gnu", self.machine().replace('_', "-"));
        which::which(&gcc)
            .with_context(|| format!("{gcc} is missing: apt-get install {package}"))?;
        let setting = format!("CARGO_TARGET_{}", triple.to_uppercase().replace('-', "_"));
        command.env("CARGO_BUILD_TARGET", &triple).env("CARGO_TARGET_DIR", self.home());
        command.env(format!("{setting}_LINKER"), gcc);
        if let Some(level) = std::env::var_os("CROSS_OPT_LEVEL") {
            command.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", &level);
            command.env("CARGO_PROFILE_DEV_OPT_LEVEL", level);
        }
        let libraries = ["--print", "target-libdir", "--target", &triple];
        if !output(Command::new("rustc").args(libraries)).is_some_and(|it| Path::new(&it).is_dir())
        {
            let sysroot = self.debian_sysroot().with_context(|| {
                format!("no Rust library for {triple}: rustup target add {triple}")
            })?;
            command.env("RUSTC", "/usr/bin/rustc");
            command.env(format!("{setting}_RUSTFLAGS"), format!("--sysroot={}", sysroot.display()));
        }
        Ok(command)
    }

    /// The standard library that goes with Debian's `rustc-web`.
    fn debian_sysroot(self) -> Result<PathBuf> {
        let query = ["--show", "--showformat=${Version}", "rustc-web"];
        let version = output(Command::new("dpkg-query").args(query)).unwrap_or_default();
        ensure!(!version.is_empty(), "Debian's rustc-web, which would also do, is not installed");
        let root = self.home().join(format!("rust-{version}"));
        if !root.exists() {
            Suite::foreign(self.debian())?
                .unpack(&[format!("libstd-rust-web-dev={version}")], &root)?;
        }
        Ok(root.join("usr"))
    }

    pub fn release_binary(self) -> Result<PathBuf> {
        execute(self.cargo()?.args(["build", "--release", "--locked", "--package", "waitscope"]))?;
        Ok(self.build_dir().join("release/waitscope"))
    }
}
