//! `cargo xtask vm`: the end-to-end tests on other kernels and architectures, in QEMU.
//!
//! Each guest boots a kernel of Debian's, unpacked but not installed, or an image of the caller's.
//! It mounts this machine's files read-only, and has no network.

mod guest;
mod root;
mod selection;

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    thread,
};

use anyhow::{Context as _, Result, ensure};

use self::{
    guest::{Guest, quoted},
    selection::Selection,
};
use crate::{
    arch::Arch,
    debian::Suite,
    shell::{output, target_dir},
};

/// The kernel of Debian's testing suite.
const TESTING: &str = "testing";

/// Each with the package that points to its latest build.
const fn kernels(arch: Arch) -> &'static [(&'static str, &'static str)] {
    match arch {
        Arch::Amd64 => &[
            ("6.1", "linux-image-amd64"),
            ("6.12", "linux-image-6.12-amd64"),
            (TESTING, "linux-image-amd64"),
        ],
        Arch::Arm64 => &[("6.1", "linux-image-arm64"), ("6.12-16k", "linux-image-6.12-arm64-16k")],
    }
}

#[derive(clap::Args)]
pub struct Options {
    /// The guests' architecture; by default this machine's
    #[arg(long)]
    arch: Option<Arch>,
    /// Only on this one: 6.1, 6.12 or testing on amd64, and 6.1 or 6.12-16k on arm64
    #[arg(long)]
    kernel: Option<String>,
    /// On this kernel image instead, which must have virtio and 9p built in
    #[arg(long, value_name = "FILE", conflicts_with = "kernel")]
    image: Option<PathBuf>,
    /// Only the few tests that depend most on the kernel or the architecture
    #[arg(long)]
    short: bool,
    /// Passed to the test binary, such as a part of a test's name
    #[arg(allow_hyphen_values = true)]
    filter: Vec<OsString>,
}

pub fn run(options: &Options) -> Result<()> {
    let arch = options.arch.unwrap_or_else(Arch::host);
    let qemu = if arch == Arch::Arm64 { "qemu-system-arm" } else { "qemu-system-x86" };
    for (tool, package) in [
        (guest::emulator(arch).as_str(), qemu),
        ("busybox", "busybox-static"),
        ("cpio", "cpio"),
        ("xz", "xz-utils"),
    ] {
        which::which(tool)
            .with_context(|| format!("{tool} is missing: apt-get install {package}"))?;
    }
    let suite = if arch.is_foreign() { Suite::foreign(arch.debian())? } else { Suite::INSTALLED };
    let guests = match &options.image {
        Some(image) => vec![Guest::from_image(arch, image)?],
        None => debian_guests(arch, &suite, options.kernel.as_deref())?,
    };
    let root = arch.is_foreign().then(|| root::prepare(arch, &suite, options.short)).transpose()?;
    let selection = Selection {
        filter: &options.filter,
        is_foreign: arch.is_foreign(),
        is_short: options.short,
    };
    let shares = selection.share_out(&test_binary(Arch::host())?, guests.len())?;

    // Copies, so that a build meanwhile does not change them under the guests.
    let home = tempfile::tempdir_in(target_dir())?;
    fs::set_permissions(&home, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
    fs::copy(arch.release_binary()?, home.path().join("waitscope"))?;
    fs::copy(test_binary(arch)?, home.path().join("tests"))?;
    thread::scope(|scope| {
        let (root, home) = (root.as_deref(), home.path());
        let start = |(guest, names): (_, Vec<_>)| {
            scope.spawn(move || Guest::run(guest, root, &test_command(home, &names)))
        };
        let running: Vec<_> = guests.iter().zip(shares).map(start).collect();
        let results: Vec<_> =
            running.into_iter().map(|it| it.join().expect("a guest's reader panicked")).collect();
        results.into_iter().collect()
    })
}

fn debian_guests(arch: Arch, suite: &Suite, only: Option<&str>) -> Result<Vec<Guest>> {
    let names = Vec::from_iter(kernels(arch).iter().map(|it| it.0));
    ensure!(
        only.is_none_or(|it| names.contains(&it)),
        "the kernels for {} are {}",
        arch.debian(),
        names.join(", ")
    );
    let mut guests = Vec::new();
    for &(name, pointer) in kernels(arch).iter().filter(|it| only.is_none_or(|only| only == it.0)) {
        let guest = |suite: &Suite| Guest::from_package(arch, name, suite, pointer);
        match if name == TESTING {
            Suite::testing(arch.debian()).and_then(|it| guest(&it))
        } else {
            guest(suite)
        } {
            // That suite moves, and a mirror may lack its kernel for a time.
            Err(error) if name == TESTING && only.is_none() => {
                eprintln!("xtask: SKIPPED the kernel of Debian's testing suite: {error:#}");
            }
            guest => guests.push(guest?),
        }
    }
    Ok(guests)
}

fn test_binary(arch: Arch) -> Result<PathBuf> {
    let mut build = arch.cargo()?;
    // With the features of `cargo xtask test`, whose build then serves here too.
    let packages: &[_] = if arch.is_foreign() {
        &["--package=end-to-end"]
    } else {
        &["--workspace", "--exclude=xtask"]
    };
    build.args(["test", "--locked", "--test=end-to-end", "--no-run", "--message-format=json"]);
    build.args(packages);
    let messages = output(&mut build).context("cannot build the tests; try `cargo xtask test`")?;
    let mut paths =
        messages.split("\"executable\":\"").skip(1).filter_map(|it| it.split('"').next());
    let path = paths.find(|it| it.contains("/end_to_end-"));
    Ok(path.context("cargo named no test binary")?.into())
}

/// `home` holds the two binaries.
fn test_command(home: &Path, names: &[String]) -> String {
    let kept = ["PATH", "HOME", "CI"]
        .into_iter()
        .filter_map(|name| Some(format!("{name}={}", quoted(std::env::var_os(name)?))));
    format!(
        "TMPDIR=/run/tmp GOCACHE=/run/tmp/go WAITSCOPE={} {} \
         {} --exact --include-ignored --test-threads=1 --nocapture --color=never {}",
        quoted(home.join("waitscope")),
        kept.collect::<Vec<_>>().join(" "),
        quoted(home.join("tests")),
        Vec::from_iter(names.iter().map(quoted)).join(" "),
    )
}
