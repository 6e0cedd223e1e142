//! Downloads Debian's packages and unpacks them below `target`. Nothing is installed.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context as _, Result};

use crate::shell::{execute, output, target_dir};

/// A list of packages: this machine's own, or a private one.
pub struct Suite {
    config: Option<PathBuf>,
}

/// The mirror and the name of each suite that this machine has from Debian under that label.
fn sources(label: &str) -> Vec<String> {
    let mut targets = Command::new("apt-get");
    targets.args(["indextargets", "--format", "$(REPO_URI) $(RELEASE)", "Identifier: Packages"]);
    let listed = output(targets.arg(format!("Label: {label}"))).unwrap_or_default();
    let mut sources = Vec::from_iter(listed.lines().map(str::to_owned));
    sources.dedup();
    sources
}

impl Suite {
    pub const INSTALLED: Self = Self { config: None };

    /// Debian's testing suite, from the mirror that this machine uses.
    pub fn testing(architecture: &str) -> Result<Self> {
        let sources = sources("Debian");
        let first = sources.first().and_then(|it| it.split_once(' '));
        let (mirror, _) = first.context("apt knows no mirror of Debian")?;
        let home = target_dir().join("debian-testing").join(architecture);
        Self::private(&home, &[format!("{mirror} testing")], architecture)
    }

    /// This machine's suites, for another architecture.
    pub fn foreign(architecture: &str) -> Result<Self> {
        let sources = [sources("Debian"), sources("Debian-Security")].concat();
        Self::private(&target_dir().join(architecture), &sources, architecture)
    }

    fn private(directory: &Path, sources: &[String], architecture: &str) -> Result<Self> {
        let home = directory.join("apt");
        fs::create_dir_all(home.join("lists/partial"))?;
        let keyring = "/usr/share/keyrings/debian-archive-keyring.gpg";
        let line = |source| format!("deb [signed-by={keyring} target=Packages] {source} main\n");
        fs::write(home.join("sources.list"), String::from_iter(sources.iter().map(line)))?;
        fs::write(home.join("status"), "")?;
        let places = [
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "none"),
            ("State::Lists", "lists"),
            ("State::Status", "status"),
            ("State::extended_states", "extended_states"),
            ("Cache", ""),
        ];
        let places = places.map(|(key, name)| format!("Dir::{key} {:?};\n", home.join(name)));
        let settings = format!(
            "APT::Architecture \"{architecture}\";\n#clear APT::Architectures;\n\
             APT::Architectures {{ \"{architecture}\"; }};\n"
        );
        fs::write(home.join("apt.conf"), places.concat() + &settings)?;

        let suite = Self { config: Some(home.join("apt.conf")) };
        execute(suite.apt("apt-get").args(["update", "-qq", "--error-on=any"]))?;
        Ok(suite)
    }

    fn apt(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        if let Some(config) = &self.config {
            command.arg("-c").arg(config);
        }
        command.args(["-o", "APT::Sandbox::User=root"]).stdin(Stdio::null());
        command
    }

    pub fn dependencies(&self, package: &str) -> Vec<String> {
        let listed = output(self.apt("apt-cache").args(["depends", package])).unwrap_or_default();
        let names = listed.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
        names.map(str::to_owned).collect()
    }

    /// The packages, and all that they need. Only for a private list, in which nothing is installed.
    pub fn with_dependencies(&self, packages: &[&str]) -> Result<Vec<String>> {
        let mut plan = self.apt("apt-get");
        plan.args(["install", "--simulate", "--no-install-recommends"]).args(packages);
        let plan = output(&mut plan)
            .with_context(|| format!("apt cannot find all of {}", packages.join(", ")))?;
        let names = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
        Ok(names.map(str::to_owned).collect())
    }

    /// Replaces `root` with the packages' files, or leaves it as it is. `/bin` and `/lib` lie in `/usr`.
    pub fn unpack(&self, packages: &[String], root: &Path) -> Result<()> {
        const SCRIPT: &str = r#"
            set -eo pipefail
            for name in bin sbin lib; do mkdir -p root/usr/$name; ln -s usr/$name root; done
            for package in ./*.deb; do
                dpkg-deb --fsys-tarfile "$package" | tar -x -C root --keep-directory-symlink
            done"#;
        let draft = root.with_added_extension("draft");
        let _ = fs::remove_dir_all(&draft);
        fs::create_dir_all(&draft)?;
        execute(self.apt("apt-get").args(["download", "-qq"]).args(packages).current_dir(&draft))?;
        execute(Command::new("bash").args(["-c", SCRIPT]).current_dir(&draft))?;
        let _ = fs::remove_dir_all(root);
        fs::rename(draft.join("root"), root)?;
        Ok(fs::remove_dir_all(draft)?)
    }
}

/// `cargo xtask glibc`. The tests that were built in `build_dir` look for it in this place.
pub fn fetch_testing_glibc(architecture: &str, build_dir: &Path) -> Result<()> {
    let packages = ["libc6", "libgcc-s1"].map(String::from);
    Suite::testing(architecture)
        .and_then(|suite| suite.unpack(&packages, &build_dir.join("debian-testing/glibc")))
        .context("cannot fetch the glibc of Debian's testing suite")
}
