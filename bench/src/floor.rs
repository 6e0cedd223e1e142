//! Loads `collector-ebpf/floor`.

use std::path::Path;

use anyhow::{Context as _, Result};
use aya::{Btf, Ebpf, EbpfLoader, programs::BtfTracePoint};

/// `kind` is `empty` or `bare`. Dropping the result detaches them.
pub fn attach(object: &Path, kind: &str, pid: u32) -> Result<Ebpf> {
    let btf = Btf::from_sys_fs()?;
    let mut ebpf = EbpfLoader::new().override_global("TARGET", &pid, true).load_file(object)?;
    for end in ["exit", "enter"] {
        let program = ebpf.program_mut(&format!("{kind}_{end}")).context("a program is missing")?;
        let program: &mut BtfTracePoint = program.try_into()?;
        program.load(&format!("sys_{end}"), &btf)?;
        program.attach()?;
    }
    Ok(ebpf)
}
