//! `cargo xtask docs`

use std::fs;

use anyhow::{Context as _, Result};

use crate::shell::{cargo, output, workspace};

pub fn run() -> Result<()> {
    for page in ["tables", "instruments"] {
        let text = output(cargo().args(["run", "--locked", "--", "reference", page]))
            .context("cannot build or run waitscope; try `cargo build`")?;
        fs::write(workspace().join(format!("docs/{page}.md")), text + "\n")?;
    }
    Ok(())
}
