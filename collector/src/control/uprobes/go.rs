//! The probes of `--uprobes go` on one Go program in one process.

use anyhow::{Context as _, Result, bail};

use super::site::{Placed, Site};
use crate::{probe::Cookie, process::LiveCode, runtimes::go::PROBED, store::Counter};

#[derive(Default)]
pub struct GoProbes {
    was_tried: bool,
    placed: Option<Placed>,
}

impl GoProbes {
    /// True if there was anything to do. A program that cannot have them holds up no other.
    pub fn attach(&mut self, site: &Site<'_>) -> bool {
        if std::mem::replace(&mut self.was_tried, true) {
            return false;
        }
        self.placed = place(site).inspect_err(|error| give_up(site, &format!("{error:#}"))).ok();
        true
    }

    pub fn verify(&mut self, site: &Site<'_>, live: &LiveCode) {
        if let Some(change) = self.placed.as_ref().and_then(|it| it.change(site.module, live)) {
            self.placed = None;
            give_up(site, change.describe());
        }
    }
}

fn give_up(site: &Site<'_>, reason: &str) {
    if !crate::process::proc::has_ended(site.pid) {
        let name = crate::text::printable(&site.module.name);
        log::warn!("warning: the goroutines of {name} (pid {}) are not traced: {reason}", site.pid);
        site.store.counter(Counter::Uprobes).lose();
    }
}

fn place(site: &Site<'_>) -> Result<Placed> {
    let (mut points, mut code) = (Vec::new(), Vec::new());
    for (name, point) in PROBED {
        let found = site.module.go_entry_point(name);
        let (address, range) =
            found.with_context(|| format!("{name} cannot be probed; it takes Go 1.18 or later"))?;
        points.push((address, Cookie::Go(point)));
        code.push(range);
    }
    if let Some(change) = LiveCode::read(site.pid).change(site.module, &code, &[]) {
        bail!("{}", change.describe());
    }
    site.place(&code, &points)
}
