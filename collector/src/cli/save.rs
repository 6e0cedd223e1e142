//! `waitscope save`

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{options::Source, sudo::Caller};
use crate::sql::{Database, snapshot};

#[derive(clap::Args)]
pub struct Args {
    /// Replaced only once the new snapshot is whole
    file: PathBuf,
    #[command(flatten)]
    source: Source,
}

pub fn main(args: &Args) -> Result<()> {
    write(&mut *args.source.open()?, &args.file)
}

pub fn write(source: &mut dyn Database, path: &Path) -> Result<()> {
    let file = snapshot::save(source, path)?;
    if let Some(Err(error)) = Caller::find().map(|caller| caller.give(&file)) {
        log::warn!("{} stays root's: {error}", path.display());
    }
    Ok(())
}
