//! The fingerprint of the probes' sources. Shared by `build.rs` and `cargo xtask ebpf`.

use std::{fs, io, path::Path};

use sha2::{Digest as _, Sha256};

/// Relative to the workspace.
pub const SOURCES: [&str; 2] = ["collector-common", "collector-ebpf"];
pub const RECORD: &str = "collector/ebpf/probes.sha256";

pub fn compute(workspace: &Path) -> io::Result<String> {
    let mut hash = Sha256::new();
    for package in SOURCES.map(|name| workspace.join(name)) {
        let mut files = vec![package.join("Cargo.toml")];
        for entry in fs::read_dir(package.join("src"))? {
            let path = entry?.path();
            files.extend(path.extension().is_some_and(|ending| ending == "rs").then_some(path));
        }
        files.sort();
        for file in files {
            hash.update(fs::read_to_string(file)?.replace("\r\n", "\n"));
        }
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}
