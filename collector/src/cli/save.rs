//! `waitscope save`

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result};

use super::{options::Source, progress::Progress, sudo::Caller};
use crate::{
    paths::Draft,
    sql::{Database, snapshot},
};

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
    give(
        &Progress::during("saving the tables, with their symbols and lines", || {
            snapshot::save(source, path)
        })?,
        path,
    );
    Ok(())
}

pub fn write_bytes(path: &Path, bytes: &[u8]) -> Result<()> {
    let file = Draft::new(path).and_then(|draft| draft.finish(bytes));
    give(&file.with_context(|| format!("cannot write {}", path.display()))?, path);
    Ok(())
}

fn give(file: &File, path: &Path) {
    if let Some(Err(error)) = Caller::find().map(|caller| caller.give(file)) {
        log::warn!("{} stays root's: {error}", path.display());
    }
}
