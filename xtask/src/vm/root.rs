//! The root file system of a guest of another architecture, put together from Debian's packages.

use std::{
    fs,
    hash::{DefaultHasher, Hash as _, Hasher as _},
    path::PathBuf,
    process::Command,
};

use anyhow::Result;

use crate::{
    arch::Arch,
    debian::Suite,
    shell::{execute, target_dir, workspace},
};

const BASE: &str = "base-files base-passwd bash busybox-static coreutils dash diffutils findutils gcc grep gzip \
    libc-bin libc6-dev mawk mount sed sqlite3 tar util-linux xz-utils";

/// What the tests outside `--short` also build or trace.
const REST: &str = "default-jdk-headless g++ golang-go libabsl-dev musl-tools postgresql-15 postgresql-client procps python3";

/// Does what the packages' own scripts would, which cannot run here.
const CONFIGURE: &str = r#"
    set -e
    cp usr/share/base-passwd/passwd.master etc/passwd
    cp usr/share/base-passwd/group.master etc/group
    echo '127.0.0.1 localhost' > etc/hosts
    ln -s gcc usr/bin/cc
    ln -s mawk usr/bin/awk
    if [ -e usr/bin/g++ ]; then
        ln -s g++ usr/bin/c++
        for tool in java javac jstack; do ln -s ../lib/jvm/default-java/bin/$tool usr/bin; done
    fi
    touch configured"#;

pub fn prepare(arch: Arch, suite: &Suite, is_short: bool) -> Result<PathBuf> {
    let lists = [BASE, if is_short { "" } else { REST }];
    let mut hash = DefaultHasher::new();
    (lists, CONFIGURE).hash(&mut hash);
    let root = arch.home().join(format!("root-{:x}", hash.finish()));
    if !root.join("configured").exists() {
        let packages = Vec::from_iter(lists.iter().flat_map(|it| it.split_whitespace()));
        suite.unpack(&suite.with_dependencies(&packages)?, &root)?;
        execute(Command::new("sh").args(["-c", CONFIGURE]).current_dir(&root))?;
    }
    for place in [workspace(), &target_dir()] {
        fs::create_dir_all(root.join(place.strip_prefix("/")?))?;
    }
    Ok(root)
}
