//! Refuses to embed an eBPF object that is older than its sources.

use std::{fs, io, path::Path};

#[path = "ebpf/fingerprint.rs"]
mod fingerprint;

fn main() -> io::Result<()> {
    let workspace = Path::new("..");
    for path in
        fingerprint::SOURCES.into_iter().chain(fingerprint::OBJECTS).chain([fingerprint::RECORD])
    {
        println!("cargo::rerun-if-changed={}", workspace.join(path).display());
    }
    let recorded = fs::read_to_string(workspace.join(fingerprint::RECORD))?;
    if recorded.trim() != fingerprint::compute(workspace)? {
        println!("cargo::error=the objects in collector/ebpf are stale: run `cargo xtask ebpf`");
    }
    Ok(())
}
