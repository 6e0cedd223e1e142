//! Uprobes, each scoped to one process.

use std::{fs::File, num::NonZeroU32, os::fd::AsRawFd as _};

use anyhow::{Context as _, Result};
use aya::programs::uprobe::{UProbeAttachPoint, UProbeLink, UProbeScope};
use collector_common::{LibraryCookie, Pid, SpanCookie};

use super::Programs;

#[derive(Clone, Copy, Debug)]
pub enum Cookie {
    Library(LibraryCookie),
    Span(SpanCookie),
}

pub(super) const PROGRAMS: [&str; 2] = ["library_call", "named_function"];

/// Dropping it takes the probe off, which takes the kernel about 0.1 s.
pub struct Uprobe {
    _link: UProbeLink,
}

impl Programs {
    pub fn attach(&mut self, pid: Pid, file: &File, offset: u64, cookie: Cookie) -> Result<Uprobe> {
        let scope = UProbeScope::OneProcess(NonZeroU32::new(pid.0).context("pid 0")?);
        // By descriptor, so that it is the very file that was disassembled.
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let (name, cookie) = match cookie {
            Cookie::Library(cookie) => (PROGRAMS[0], bytemuck::must_cast(cookie)),
            Cookie::Span(cookie) => (PROGRAMS[1], bytemuck::must_cast(cookie)),
        };
        let program = self.uprobe(name)?;
        let point = UProbeAttachPoint { location: offset.into(), cookie: Some(cookie) };
        let link = program.attach(point, &path, scope)?;
        Ok(Uprobe { _link: program.take_link(link)? })
    }
}
