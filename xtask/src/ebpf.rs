//! `cargo xtask ebpf`: builds the objects so that the same toolchain gives the same bytes anywhere.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context as _, Result, bail, ensure};

use crate::{
    arch::Arch,
    fingerprint,
    shell::{cargo, execute, output, target_dir, workspace},
    stack_depth,
};

const TARGET: &str = "bpfel-unknown-none";

/// See `collector-ebpf/src/main.rs`.
const EXPORTS: &str = "-Clink-arg=--export=send_path,walk_stack,count_messages,message_len,buffer_room,find_vma,maple_child,\
    look_at,send_registration,push_sleep,count_dropped,describe_call,describe_other,begin_wait,log_run,blame,blame_entry,\
    push_stack_copy,walk_runtime,find_thread_state,push_context,send_new_site,is_on_stack,walk_stack_buffered,\
    walk_runtime_buffered";

enum Toolchain {
    /// A rustc that ships `core` for the target, as Debian's does.
    Prebuilt(PathBuf),
    /// rustup's nightly, which builds `core` from rust-src.
    Nightly { sysroot: PathBuf },
}

impl Toolchain {
    fn find() -> Result<Self> {
        let print = |rustc: &mut Command, what| {
            output(rustc.args(["--target", TARGET, "--print", what])).map(PathBuf::from)
        };
        let prebuilt = which::which_all("rustc").into_iter().flatten().find(|rustc| {
            print(&mut Command::new(rustc), "target-libdir").is_some_and(|dir| dir.is_dir())
        });
        if let Some(rustc) = prebuilt {
            // LLVM copies into the BTF each source line that it finds, so the bytes depend on this.
            ensure!(
                print(&mut Command::new(&rustc), "sysroot").is_some_and(|it| has_sources(&it)),
                "{} lacks the source of `core`: apt-get install rust-web-src",
                rustc.display()
            );
            return Ok(Self::Prebuilt(rustc));
        }
        match print(Command::new("rustup").args(["run", "nightly", "rustc"]), "sysroot") {
            Some(sysroot) if has_sources(&sysroot) => Ok(Self::Nightly { sysroot }),
            _ => bail!(
                "no Rust toolchain for {TARGET}. Install one of:\n    \
                 apt-get install rustc-web libstd-rust-web-dev-bpf rust-web-src rust-web-clippy\n    \
                 rustup toolchain install nightly --component rust-src,clippy"
            ),
        }
    }

    fn cargo(&self, verb: &str, arch: Arch) -> Command {
        let cargo_home = env::var_os("CARGO_HOME")
            .map_or_else(|| env::home_dir().unwrap_or_default().join(".cargo"), PathBuf::from);
        let mut flags = vec![
            format!("--cfg=bpf_target_arch={:?}", arch.machine()),
            "-Clink-arg=--btf".to_owned(),
            // 32-bit arithmetic and jumps, which Linux has had since 5.1.
            "-Ctarget-cpu=v3".to_owned(),
            EXPORTS.to_owned(),
        ];
        let mut remap = |from: &Path, to| {
            flags.push(format!("--remap-path-prefix={}={to}", from.display()));
        };
        remap(workspace(), "waitscope");
        remap(&target_dir(), "target");
        for registry in
            fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten().flatten()
        {
            remap(&registry.path(), "crates");
        }

        let mut command = match self {
            Self::Prebuilt(rustc) => {
                let mut command = cargo();
                command.arg(verb).env("RUSTC", rustc).env("RUSTC_BOOTSTRAP", "1");
                command
            }
            Self::Nightly { sysroot } => {
                remap(sysroot, "rust");
                let mut command = Command::new("rustup");
                command.args(["run", "nightly", "cargo", verb, "-Zbuild-std=core"]);
                command.current_dir(workspace()).env_remove("RUSTC");
                command
            }
        };
        command
            .args(["--locked", "--package=collector-ebpf", "--features=bpf", "--profile=ebpf"])
            .args(["--target", TARGET, "--target-dir"])
            .arg(build_dir(arch))
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        // The benchmarks' programs know only x86-64.
        command.args((arch != Arch::Amd64).then_some("--bin=probes"));
        command
    }
}

fn build_dir(arch: Arch) -> PathBuf {
    target_dir().join("bpf").join(arch.machine())
}

fn has_sources(sysroot: &Path) -> bool {
    sysroot.join("lib/rustlib/src/rust/library").is_dir()
}

fn find_objcopy() -> Result<PathBuf> {
    let versioned = (14..=30).rev().map(|version| format!("llvm-objcopy-{version}"));
    let mut names = versioned.chain(["llvm-objcopy".to_owned()]);
    names
        .find_map(|name| which::which(name).ok())
        .context("llvm-objcopy is missing: apt-get install llvm-22")
}

/// Returns the directory of the objects.
pub fn compile(arch: Arch) -> Result<PathBuf> {
    let toolchain = Toolchain::find();
    let linker = which::which("bpf-linker").context("bpf-linker is missing: see docs/building.md");
    let toolchain = match (toolchain, linker, find_objcopy()) {
        (Ok(toolchain), Ok(_), Ok(_)) => toolchain,
        (toolchain, linker, objcopy) => {
            let missing = [toolchain.err(), linker.err(), objcopy.err()];
            let lines: Vec<_> = missing.iter().flatten().map(ToString::to_string).collect();
            bail!("cannot build the eBPF object:\n  {}", lines.join("\n  "));
        }
    };
    // The paths to remap exist only once the crates are unpacked.
    execute(cargo().args(["fetch", "--locked", "--quiet"]))?;
    execute(&mut toolchain.cargo("build", arch))?;

    Ok(build_dir(arch).join(TARGET).join("ebpf"))
}

pub fn build(check: bool) -> Result<()> {
    for arch in Arch::ALL {
        let built = compile(arch)?.join("probes");
        let stripped = built.with_extension("o");
        execute(Command::new(find_objcopy()?).arg("--strip-debug").arg(&built).arg(&stripped))?;
        let object = format!("collector/ebpf/probes-{}.o", arch.machine());
        let (fresh, committed) = (fs::read(&stripped)?, workspace().join(&object));
        stack_depth::check(&fresh)
            .with_context(|| format!("the verifier would refuse {object}"))?;
        if check {
            ensure!(
                fs::read(&committed)? == fresh,
                "{object} differs from a rebuild: its sources or the toolchain have changed; \
                 run `cargo xtask ebpf` and commit the result"
            );
            println!("{object} matches a rebuild");
        } else {
            fs::write(&committed, &fresh)?;
            println!("wrote {object} ({} bytes)", fresh.len());
        }
    }
    if !check {
        let record = fingerprint::compute(workspace())? + "\n";
        fs::write(workspace().join(fingerprint::RECORD), record)?;
    }
    Ok(())
}

pub fn clippy() -> Result<()> {
    let toolchain = Toolchain::find()?;
    Arch::ALL.into_iter().try_for_each(|arch| {
        let Toolchain::Prebuilt(rustc) = &toolchain else {
            return execute(toolchain.cargo("clippy", arch).args(["--", "-Dwarnings"]));
        };
        // `cargo clippy` would bring the driver of another compiler, which cannot read this `core`.
        let driver = rustc.with_file_name("clippy-driver");
        ensure!(
            driver.exists(),
            "{} is missing: apt-get install rust-web-clippy",
            driver.display()
        );
        let mut check = toolchain.cargo("check", arch);
        execute(check.env("RUSTC_WORKSPACE_WRAPPER", driver).env("CLIPPY_ARGS", "-Dwarnings"))
    })
}
