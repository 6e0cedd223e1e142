//! `cargo xtask dist`: a tarball and a Debian package, in `target/dist`.

use std::{fs, os::unix::fs::PermissionsExt as _, path::Path, process::Command};

use anyhow::{Context as _, Result};

use crate::{
    arch::Arch,
    shell::{execute, output, target_dir, workspace},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const CONFIG: &str = "etc/waitscope/waitscope.toml";

/// The service is not started: tracing a whole machine is for its owner to decide.
const SCRIPTS: [(&str, &str); 3] = [
    ("postinst", "systemctl daemon-reload; systemctl try-restart waitscope.service"),
    ("prerm", "if [ \"$1\" = remove ]; then systemctl disable --now waitscope.service; fi"),
    ("postrm", "systemctl daemon-reload"),
];

fn put(root: &Path, name: &str, mode: u32, bytes: impl AsRef<[u8]>) -> Result<()> {
    let path = root.join(name);
    fs::create_dir_all(path.parent().unwrap_or(root))?;
    fs::write(&path, bytes)?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
}

/// The files, as they lie below `/` once installed.
fn stage(root: &Path, arch: Arch) -> Result<()> {
    put(root, "usr/bin/waitscope", 0o755, fs::read(arch.release_binary()?)?)?;
    execute(Command::new(arch.tool("strip")).arg(root.join("usr/bin/waitscope")))?;
    let binary = Arch::host().release_binary()?;
    let generated = |arguments: &[&str]| {
        output(Command::new(&binary).args(arguments))
            .map(|it| it + "\n")
            .context("waitscope failed")
    };
    put(root, "usr/share/man/man1/waitscope.1", 0o644, generated(&["man"])?)?;
    execute(Command::new("gzip").arg("-9n").arg(root.join("usr/share/man/man1/waitscope.1")))?;
    for (shell, name) in [
        ("bash", "bash-completion/completions/waitscope"),
        ("zsh", "zsh/vendor-completions/_waitscope"),
        ("fish", "fish/vendor_completions.d/waitscope.fish"),
    ] {
        put(root, &format!("usr/share/{name}"), 0o644, generated(&["completions", shell])?)?;
    }
    let copy = |from: &str, to: &str| put(root, to, 0o644, fs::read(workspace().join(from))?);
    copy("packaging/waitscope.toml", CONFIG)?;
    copy("packaging/waitscope.service", "usr/lib/systemd/system/waitscope.service")?;
    copy("packaging/alerts.yml", "usr/share/waitscope/alerts.yml")?;
    let mut documents =
        ["README.md", "LICENSE-MIT", "LICENSE-APACHE", "collector-ebpf/LICENSE-GPL-2.0"]
            .map(String::from)
            .to_vec();
    for page in fs::read_dir(workspace().join("docs"))? {
        documents.push(format!("docs/{}", page?.file_name().display()));
    }
    documents.iter().try_for_each(|name| copy(name, &format!("usr/share/doc/waitscope/{name}")))?;
    execute(Command::new("chmod").args(["-R", "go=u-w"]).arg(root))
}

fn add_control_files(root: &Path, arch: Arch) -> Result<()> {
    let libc = output(Command::new("getconf").arg("GNU_LIBC_VERSION"))
        .context("cannot tell glibc's version")?;
    let control = format!(
        "Package: waitscope\nVersion: {VERSION}\nArchitecture: {}\nSection: admin\nPriority: optional\n\
         Maintainer: The waitscope project\nDepends: libc6 (>= {}), libgcc-s1\n\
         Description: shows what a Linux process is waiting for\n \
         Which lock, file or socket, at which line, and who is in the way, in the\n \
         tables of MySQL's Performance Schema. It attaches with eBPF.\n",
        arch.debian(),
        libc.trim_start_matches("glibc ")
    );
    put(root, "DEBIAN/control", 0o644, control)?;
    put(root, "DEBIAN/conffiles", 0o644, format!("/{CONFIG}\n"))?;
    for (name, commands) in SCRIPTS {
        put(
            root,
            &format!("DEBIAN/{name}"),
            0o755,
            format!("#!/bin/sh\nset -e\nif [ -d /run/systemd/system ]; then\n    {commands}\nfi\n"),
        )?;
    }
    Ok(fs::set_permissions(root.join("DEBIAN"), fs::Permissions::from_mode(0o755))?)
}

pub fn run(arch: Arch) -> Result<()> {
    let (home, name) =
        (target_dir().join("dist"), format!("waitscope-{VERSION}-{}-linux", arch.machine()));
    let (root, tarball, package) = (
        home.join(&name),
        format!("{name}.tar.gz"),
        format!("waitscope_{VERSION}_{}.deb", arch.debian()),
    );
    // Only a run that failed leaves one.
    let _ = fs::remove_dir_all(&root);
    stage(&root, arch)?;
    execute(
        Command::new("tar")
            .args(["--owner=0", "--group=0", "--sort=name", "-czf", &tarball, &name])
            .current_dir(&home),
    )?;
    println!("wrote {}", home.join(tarball).display());
    add_control_files(&root, arch)?;
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "--build", &name, &package])
            .current_dir(&home),
    )
    .context("cannot build the package; is dpkg-deb installed?")?;
    println!("wrote {}", home.join(package).display());
    Ok(fs::remove_dir_all(root)?)
}
