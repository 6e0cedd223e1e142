//! The warning of loss, for output that has no place of its own for it.

use anyhow::Result;

use super::output;
use crate::{
    model::{Coverage, ProbeGap, Status},
    sql::Database,
};

pub fn warn_of_loss(database: &mut dyn Database, lead: &str) -> Result<()> {
    let gaps = Coverage::read(database)?.gaps_note();
    output::warn(gaps.map(|it| format!("{lead}{}", it.replacen('N', "n", 1))).as_slice());
    let mut names: Vec<_> =
        Status::read(database)?.losses.into_iter().map(|it| it.counter).collect();
    names.extend((!ProbeGap::all(database)?.is_empty()).then(|| "probe_gaps".to_owned()));
    if !names.is_empty() {
        output::warn(&[format!(
            "{lead}some detail was lost ({}); `waitscope report` says more",
            names.join(", ")
        )]);
    }
    Ok(())
}
