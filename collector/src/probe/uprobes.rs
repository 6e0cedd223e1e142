//! Uprobes, each scoped to one process.

use std::{fs::File, num::NonZeroU32, os::fd::AsRawFd as _};

use anyhow::{Context as _, Result};
use aya::programs::UProbe;
use aya::programs::uprobe::{UProbeAttachPoint, UProbeLink, UProbeScope};
use collector_common::{GoPoint, LibraryCookie, SpanCookie, Tid};

use super::load::{Programs, program};

#[derive(Clone, Copy, Debug)]
pub enum Cookie {
    Library(LibraryCookie),
    Span(SpanCookie),
    Go(GoPoint),
}

/// Dropping it takes the probe off, which takes the kernel about 0.1 s.
pub struct Uprobe {
    _link: UProbeLink,
}

impl Programs {
    /// Holds for every thread of the process, for as long as `anchor` lives.
    pub fn attach_uprobe(
        &self,
        anchor: Tid,
        file: &File,
        offset: u64,
        cookie: Cookie,
    ) -> Result<Uprobe> {
        let scope = UProbeScope::OneProcess(NonZeroU32::new(anchor.0).context("pid 0")?);
        // By descriptor, so that it is the very file that was disassembled.
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let (name, cookie) = match cookie {
            Cookie::Library(cookie) => ("library_call", bytemuck::must_cast(cookie)),
            Cookie::Go(point) => ("goroutine", point.0.into()),
            Cookie::Span(cookie) => ("named_function", bytemuck::must_cast(cookie)),
        };
        let mut ebpf = self.lock();
        let program: &mut UProbe = program(&mut ebpf, name)?.try_into()?;
        let point = UProbeAttachPoint { location: offset.into(), cookie: Some(cookie) };
        let link = program.attach(point, &path, scope)?;
        Ok(Uprobe { _link: program.take_link(link)? })
    }
}
