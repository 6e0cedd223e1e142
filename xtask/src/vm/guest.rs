//! One guest: its kernel, its initrd and its emulator.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{BufRead as _, BufReader},
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context as _, Result, ensure};

use crate::{
    arch::Arch,
    debian::Suite,
    shell::{execute, target_dir, workspace},
};

/// In the order of loading. Some are built in, or not needed, in one kernel or the other.
const MODULES: &str = "virtio_ring virtio virtio_pci_modern_dev virtio_pci_legacy_dev virtio_pci netfs fscache 9pnet 9pnet_virtio 9p";

const LIMIT: &str = "90m";
const PASSED: &str = "guest: the tests ended with status 0";

/// `$root` is empty if the guest runs this machine's own programs.
const INIT: &str = r#"
for module in $(/busybox ls /modules); do /busybox insmod /modules/$module; done
options=trans=virtio,version=9p2000.L,msize=512000
/busybox mount -t 9p -o ro,cache=loose,$options root /host
/busybox mount -o bind "/host$root" /guest
if [ "$root" ]; then
    for place in "$workspace" "$target"; do /busybox mount -o bind "/host$place" "/guest$place"; done
    /busybox mount -t 9p -o $options programs "/guest$programs"
fi
cd /guest
/busybox mount -t proc none proc
/busybox mount -t sysfs none sys
/busybox mount -t cgroup2 none sys/fs/cgroup
/busybox mount -t devtmpfs none dev
/busybox mount -t tmpfs -o mode=755 none run
[ "$root" ] && /busybox mount -t tmpfs none var/tmp && /busybox mount -t tmpfs none tmp
/busybox mkdir -p -m 1777 run/tmp dev/pts dev/shm
/busybox mount -t devpts none dev/pts
/busybox cp /busybox /script run/
/busybox ip link set lo up
exec /busybox switch_root /guest /bin/bash /run/script
"#;

pub fn quoted(word: impl AsRef<OsStr>) -> String {
    format!("'{}'", word.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

pub fn emulator(arch: Arch) -> String {
    format!("qemu-system-{}", arch.machine())
}

/// Where the tests keep the programs that they build. A foreign guest builds its own, and may write there.
fn programs_dir(arch: Arch) -> PathBuf {
    arch.build_dir().join("tmp")
}

pub struct Guest {
    name: String,
    arch: Arch,
    kernel: PathBuf,
    /// Where its initrd is put together.
    home: PathBuf,
}

impl Guest {
    pub fn from_image(arch: Arch, image: &Path) -> Result<Self> {
        ensure!(image.is_file(), "no kernel image at {}", image.display());
        let name = image.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, arch, kernel: image.to_owned(), home: target_dir().join("vm/image") })
    }

    /// `pointer` is the package that depends on the kernel's latest build.
    pub fn from_package(arch: Arch, name: &str, suite: &Suite, pointer: &str) -> Result<Self> {
        let version = name.split('-').next().filter(|it| it.starts_with(char::is_numeric));
        let prefix =
            format!("linux-image-{}", version.map_or(String::new(), |it| format!("{it}.")));
        let package = suite.dependencies(pointer).into_iter().find(|it| it.starts_with(&prefix));
        let package = package.with_context(|| {
            format!(
                "apt has no {pointer} for Linux {name}; this needs Debian 12, after apt-get update"
            )
        })?;
        let home = target_dir().join("vm").join(&package);
        if !home.join("vmlinuz").exists() {
            unpack(suite, &package, &home).with_context(|| format!("cannot unpack {package}"))?;
        }
        Ok(Self { name: name.to_owned(), arch, kernel: home.join("vmlinuz"), home })
    }

    fn initrd(&self, root: Option<&Path>, command: &str) -> Result<PathBuf> {
        let files = self.home.join("initrd");
        for directory in ["host", "guest", "modules"] {
            fs::create_dir_all(files.join(directory))?;
        }
        let busybox = root.map_or_else(|| which::which("busybox"), |it| Ok(it.join("bin/busybox")));
        fs::copy(busybox?, files.join("busybox"))?;
        let script = format!(
            "{command} < /dev/null 2>&1 | cat\n\
             echo guest: the tests ended with status ${{PIPESTATUS[0]}}\n\
             /run/busybox poweroff -f\n"
        );
        fs::write(files.join("script"), script)?;
        let places = format!(
            "root={} workspace={} target={} programs={}",
            quoted(root.unwrap_or(Path::new(""))),
            quoted(workspace()),
            quoted(target_dir()),
            quoted(programs_dir(self.arch)),
        );
        fs::write(files.join("init"), format!("#!/busybox sh\n{places}{INIT}"))?;
        fs::set_permissions(files.join("init"), fs::Permissions::from_mode(0o755))?;
        let initrd = self.home.join("initrd.cpio");
        let mut archive = Command::new("sh");
        execute(
            archive
                .args(["-c", "find . | cpio --quiet -o -H newc"])
                .current_dir(files)
                .stdout(File::create(&initrd)?),
        )?;
        Ok(initrd)
    }

    /// Runs a command of bash's as root, in `root` or else in this machine's own.
    pub fn run(&self, root: Option<&Path>, command: &str) -> Result<()> {
        let mut qemu = Command::new("timeout");
        qemu.args([LIMIT, &emulator(self.arch), "-accel", "tcg", "-m", "3G", "-nic", "none"]);
        let (machine, cpu, console) = match self.arch {
            // With AVX, whose instructions a uprobe must not disturb. Without `xsaveopt`, QEMU 7.2
            // hangs when the kernel enables `xsave`. Its BMI instructions are too faulty to boot Linux 6.12.
            Arch::Amd64 => {
                ("pc", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+xsave,+xsaveopt,+avx", "ttyS0")
            }
            // With every page size, BTI and pointer authentication, by a cipher that is quick to emulate.
            Arch::Arm64 => ("virt", "max,pauth-impdef=on,sve=off,sme=off", "ttyAMA0"),
        };
        qemu.args(["-machine", machine, "-cpu", cpu]);
        // The guest's clock counts instructions, so a test's times do not depend on the emulator's speed.
        // With that, Linux 6.1 never finishes starting a second CPU.
        qemu.args(["-icount", "shift=0", "-display", "none", "-serial", "stdio", "-no-reboot"]);
        let share = |path: &Path, options| {
            format!("local,path={},security_model=none,multidevs=remap,{options}", path.display())
        };
        qemu.args(["-virtfs", &share(Path::new("/"), "mount_tag=root,readonly=on")]);
        if root.is_some() {
            fs::create_dir_all(programs_dir(self.arch))?;
            qemu.args(["-virtfs", &share(&programs_dir(self.arch), "mount_tag=programs")]);
        }
        qemu.arg("-append");
        qemu.arg(format!("console={console} quiet panic=-1 mitigations=off waitscope.guest"));
        qemu.arg("-kernel").arg(&self.kernel).arg("-initrd").arg(self.initrd(root, command)?);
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
