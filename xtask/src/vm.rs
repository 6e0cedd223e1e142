//! `cargo xtask vm`: the end-to-end tests on other kernels, in QEMU.
//!
//! Each guest boots a kernel of Debian's, unpacked but not installed, or an image of the caller's.
//! It mounts this machine's root read-only, and has no network.

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{BufRead as _, BufReader},
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
};

use anyhow::{Context as _, Result, ensure};

use crate::{
    debian::Suite,
    shell::{cargo, execute, output, release_binary, target_dir},
};

/// Each with the package that points to its latest build.
pub const KERNELS: [(&str, &str); 3] = [
    ("6.1", "linux-image-amd64"),
    ("6.12", "linux-image-6.12-amd64"),
    (TESTING, "linux-image-amd64"),
];

/// The kernel of Debian's testing suite.
const TESTING: &str = "testing";

/// In the order of loading. Some are built in, or not needed, in one kernel or the other.
const MODULES: &str = "virtio_ring virtio virtio_pci_modern_dev virtio_pci_legacy_dev virtio_pci netfs fscache 9pnet 9pnet_virtio 9p";

/// These try the agent or a peer, and not the kernel, and emulation is slow.
const LEFT_OUT: &[&str] = &[
    "actors::",
    "commands::",
    "config::",
    "dialect::",
    "errors::",
    "functions::a_m",
    "gaps::a_",
    "gaps::i",
    "gaps::probes_",
    "history::",
    "integrations::",
    "limits::",
    "manual::",
    "mariadb::",
    "runtimes::",
    "score::",
    "sizing::",
    "stacks::other_builds::",
    "stacks::split_dwarf::",
    "stacks::wrappers::",
    "states::views::",
    "table_stats::",
    "why::a_",
    "why::the_",
    "a_hundred_thousand_threads",
];

/// Those that depend most on the kernel's version. Each of the others runs in one guest.
const IN_EVERY_GUEST: &[&str] = &[
    "encodings::",
    "preemption::",
    "sleeps::each_call",
    "states::a_starved",
    "states::a_throttled",
    "why::each_sleep",
];

const LIMIT: &str = "50m";
const PASSED: &str = "guest: the tests ended with status 0";

pub fn run(only: Option<&str>, image: Option<&Path>, filter: &[OsString]) -> Result<()> {
    for (tool, package) in [
        ("qemu-system-x86_64", "qemu-system-x86"),
        ("busybox", "busybox-static"),
        ("cpio", "cpio"),
        ("xz", "xz-utils"),
    ] {
        which::which(tool)
            .with_context(|| format!("{tool} is missing: apt-get install {package}"))?;
    }
    let guests = match image {
        Some(image) => vec![Guest::from_image(image)?],
        None => debian_guests(only)?,
    };
    // Copies, so that a build meanwhile does not change them under the guests.
    let home = target_dir().join("vm");
    fs::create_dir_all(&home)?;
    fs::copy(release_binary()?, home.join("waitscope"))?;
    fs::copy(test_binary()?, home.join("tests"))?;
    let tests = list_tests(&home.join("tests"), filter)?;
    let is_own = |at: usize, name: &str, guest: usize| {
        !filter.is_empty()
            || at % guests.len() == guest
            || IN_EVERY_GUEST.iter().any(|it| name.starts_with(it))
    };
    let script = |guest: usize| {
        let own = tests.iter().enumerate().filter(|(at, name)| is_own(*at, name, guest));
        guest_script(&home.join("waitscope"), &home.join("tests"), own.map(|(_, name)| name))
    };
    thread::scope(|scope| {
        let boot = |(at, guest): (usize, &Guest)| guest.boot(&script(at));
        let running: Vec<_> =
            guests.iter().enumerate().map(|it| scope.spawn(move || boot(it))).collect();
        let results: Vec<_> =
            running.into_iter().map(|it| it.join().expect("a guest's reader panicked")).collect();
        results.into_iter().collect()
    })
}

fn debian_guests(only: Option<&str>) -> Result<Vec<Guest>> {
    let mut guests = Vec::new();
    for &(name, pointer) in KERNELS.iter().filter(|(name, _)| only.is_none_or(|only| only == *name))
    {
        match Guest::from_package(name, pointer) {
            // That suite moves, and a mirror may lack its kernel for a time.
            Err(error) if name == TESTING && only.is_none() => {
                eprintln!("xtask: SKIPPED the kernel of Debian's testing suite: {error:#}");
            }
            guest => guests.push(guest?),
        }
    }
    Ok(guests)
}

fn test_binary() -> Result<PathBuf> {
    let mut build = cargo();
    build.args(["test", "--locked", "--package=end-to-end", "--no-run", "--message-format=json"]);
    let messages = output(&mut build).context("cannot build the tests; try `cargo xtask test`")?;
    let path =
        messages.rsplit_once("\"executable\":\"").and_then(|(_, rest)| rest.split('"').next());
    Ok(path.context("cargo named no test binary")?.into())
}

fn quoted(word: impl AsRef<std::ffi::OsStr>) -> String {
    format!("'{}'", word.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

fn list_tests(tests: &Path, filter: &[OsString]) -> Result<Vec<String>> {
    let mut list = Command::new(tests);
    list.args(["--list", "--format=terse"]).args(filter);
    let listed = output(list.args(LEFT_OUT.iter().map(|name| format!("--skip={name}"))));
    let listed = listed.unwrap_or_default();
    let names =
        Vec::from_iter(listed.lines().filter_map(|it| it.strip_suffix(": test")).map(String::from));
    ensure!(!names.is_empty(), "no test for the guests matches");
    Ok(names)
}

/// Runs as pid 1, in this machine's root.
fn guest_script<'a>(
    waitscope: &Path,
    tests: &Path,
    names: impl Iterator<Item = &'a String>,
) -> String {
    let arguments: Vec<_> = names.map(quoted).collect();
    let kept = ["PATH", "HOME", "CI"]
        .into_iter()
        .filter_map(|name| Some(format!("{name}={}", quoted(std::env::var_os(name)?))));
    format!(
        "export TMPDIR=/run/tmp WAITSCOPE={} {}\n\
         {} --exact --include-ignored --test-threads=1 --color=never {} < /dev/null 2>&1 | cat\n\
         echo guest: the tests ended with status ${{PIPESTATUS[0]}}\n\
         /run/busybox poweroff -f\n",
        quoted(waitscope),
        kept.collect::<Vec<_>>().join(" "),
        quoted(tests),
        arguments.join(" "),
    )
}

const INIT: &str = "#!/busybox sh
for module in $(/busybox ls /modules); do /busybox insmod /modules/$module; done
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 root /host
cd /host
/busybox mount -t proc none proc
/busybox mount -t sysfs none sys
/busybox mount -t cgroup2 none sys/fs/cgroup
/busybox mount -t devtmpfs none dev
/busybox mount -t tmpfs -o mode=755 none run
/busybox mkdir -p -m 1777 run/tmp dev/pts dev/shm
/busybox mount -t devpts none dev/pts
/busybox cp /busybox /script run/
/busybox ip link set lo up
exec /busybox switch_root /host /bin/bash /run/script
";

struct Guest {
    name: String,
    kernel: PathBuf,
    /// Where its initrd is put together.
    home: PathBuf,
}

impl Guest {
    fn from_image(image: &Path) -> Result<Self> {
        ensure!(image.is_file(), "no kernel image at {}", image.display());
        let name = image.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, kernel: image.to_owned(), home: target_dir().join("vm/image") })
    }

    fn from_package(name: &str, pointer: &str) -> Result<Self> {
        let suite = if name == TESTING { Suite::testing()? } else { Suite::INSTALLED };
        let prefix = if name == TESTING {
            "linux-image-".to_owned()
        } else {
            format!("linux-image-{name}.")
        };
        let package = suite.dependencies(pointer).into_iter().find(|it| it.starts_with(&prefix));
        let package = package.with_context(|| {
            format!(
                "apt has no {pointer} for Linux {name}; this needs Debian 12, after apt-get update"
            )
        })?;
        let home = target_dir().join("vm").join(&package);
        if !home.join("vmlinuz").exists() {
            unpack(&suite, &package, &home).with_context(|| format!("cannot unpack {package}"))?;
        }
        Ok(Self { name: name.to_owned(), kernel: home.join("vmlinuz"), home })
    }

    fn initrd(&self, script: &str) -> Result<PathBuf> {
        let root = self.home.join("initrd");
        fs::create_dir_all(root.join("host"))?;
        fs::create_dir_all(root.join("modules"))?;
        fs::copy(which::which("busybox")?, root.join("busybox"))?;
        fs::write(root.join("script"), script)?;
        fs::write(root.join("init"), INIT)?;
        fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
        let initrd = self.home.join("initrd.cpio");
        let mut archive = Command::new("sh");
        execute(
            archive
                .args(["-c", "find . | cpio --quiet -o -H newc"])
                .current_dir(root)
                .stdout(File::create(&initrd)?),
        )?;
        Ok(initrd)
    }

    fn boot(&self, script: &str) -> Result<()> {
        let mut qemu = Command::new("timeout");
        qemu.args([LIMIT, "qemu-system-x86_64", "-accel", "tcg", "-m", "3G", "-nic", "none"]);
        // With AVX, whose instructions a uprobe must not disturb. Without `xsaveopt`, QEMU 7.2
        // hangs when the kernel enables `xsave`. Its BMI instructions are too faulty to boot Linux 6.12.
        qemu.args(["-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+xsave,+xsaveopt,+avx"]);
        // The guest's clock counts instructions, so a test's times do not depend on the emulator's speed.
        // With that, Linux 6.1 never finishes starting a second CPU.
        qemu.args(["-icount", "shift=0", "-display", "none", "-serial", "stdio", "-no-reboot"]);
        qemu.args([
            "-virtfs",
            "local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap",
        ]);
        qemu.args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off waitscope.guest"]);
        qemu.arg("-kernel").arg(&self.kernel).arg("-initrd").arg(self.initrd(script)?);
        let mut running = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
        let mut passed = false;
        for line in BufReader::new(running.stdout.take().context("no console")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            passed |= line == PASSED;
            println!("[{}] {line}", self.name);
        }
        running.wait()?;
        ensure!(passed, "the tests failed on the kernel {}, or took more than {LIMIT}", self.name);
        Ok(())
    }
}

/// Keeps only the kernel and the modules that reach the host's files.
fn unpack(suite: &Suite, package: &str, home: &Path) -> Result<()> {
    const SCRIPT: &str = r#"
        set -e
        rm -rf initrd && mkdir -p initrd/modules
        number=10
        for name in $0; do
            number=$((number + 1))
            for file in $(find all -name "$name.ko*"); do xz -dcf "$file" > "initrd/modules/$number.ko"; done
        done
        mv "$(find all -type f -name 'vmlinuz*' -size +1M | head -n 1)" vmlinuz
        rm -rf all"#;
    // Newer suites have the kernel and its modules in packages of their own.
    let mut packages = suite.dependencies(package);
    packages.retain(|it| it.starts_with("linux-binary-") || it.starts_with("linux-modules-"));
    packages.push(package.to_owned());
    suite.unpack(&packages, &home.join("all"))?;
    execute(Command::new("sh").args(["-c", SCRIPT, MODULES]).current_dir(home))
}
