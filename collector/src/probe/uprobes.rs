//! Uprobes, each scoped to one process.

use std::{fs::File, num::NonZeroU32, os::fd::AsRawFd as _};

use anyhow::{Context as _, Result};
use aya::programs::uprobe::{UProbeAttachPoint, UProbeLink, UProbeScope};
use collector_common::{Op, Pid};

use super::Programs;

#[derive(Clone, Copy, Debug)]
pub struct ProbePoint {
    pub file_offset: u64,
    pub op: Op,
}

/// Dropping them detaches the probes, which takes the kernel about 0.1 s for each.
#[derive(Default)]
pub struct UprobeLinks(Vec<UProbeLink>);

impl UprobeLinks {
    /// The kernel's waits overlap when the links are closed together.
    pub fn detach(self) {
        std::thread::scope(|scope| {
            for link in self.0 {
                // Without a thread, the link is dropped here instead.
                let _ = std::thread::Builder::new().spawn_scoped(scope, || drop(link));
            }
        });
    }
}

pub struct Uprobes(pub Programs);

impl Uprobes {
    pub fn attach(
        &mut self,
        pid: Pid,
        file: &File,
        points: &[ProbePoint],
        links: &mut UprobeLinks,
    ) -> Result<()> {
        let scope = UProbeScope::OneProcess(NonZeroU32::new(pid.0).context("pid 0")?);
        // By descriptor, so that it is the very file that was disassembled.
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let program = self.0.uprobe()?;
        for point in points {
            let point = UProbeAttachPoint {
                location: point.file_offset.into(),
                cookie: Some(point.op.0.into()),
            };
            let link = program.attach(point, &path, scope)?;
            links.0.push(program.take_link(link)?);
        }
        Ok(())
    }
}
