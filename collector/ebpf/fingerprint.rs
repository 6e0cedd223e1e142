//! The fingerprint of the probes' sources and objects. Shared by `build.rs` and `cargo xtask ebpf`.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use sha2::{Digest as _, Sha256};

/// Relative to the workspace.
pub const SOURCES: [&str; 2] = ["collector-common", "collector-ebpf"];
pub const OBJECTS: [&str; 2] =
    ["collector/ebpf/probes-aarch64.o", "collector/ebpf/probes-x86_64.o"];
pub const RECORD: &str = "collector/ebpf/probes.sha256";

fn add_sources(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            add_sources(&path, files)?;
        } else if path.extension().is_some_and(|ending| ending == "rs") {
            files.push(path);
        }
    }
    Ok(())
}

pub fn compute(workspace: &Path) -> io::Result<String> {
    let mut hash = Sha256::new();
    for package in SOURCES.map(|name| workspace.join(name)) {
        let mut files = vec![package.join("Cargo.toml")];
        add_sources(&package.join("src"), &mut files)?;
        files.sort();
        for file in files {
            hash.update(fs::read_to_string(file)?.replace("\r\n", "\n"));
        }
    }
    for object in OBJECTS {
        hash.update(fs::read(workspace.join(object))?);
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}
