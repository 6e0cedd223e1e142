//! Compares the code in a process's memory with its file.
//!
//! The kernel puts a uprobe only in a private, read-only mapping of the file, and runs the file's
//! copy of the probed instruction. Other code would go unseen, or be undone.

use std::{ops::Range, os::unix::fs::MetadataExt as _};

use collector_common::{Address, Pid, Tid};

use super::{
    Module,
    proc::{self, Mapping},
};
use crate::arch::{BREAKPOINT, page_size};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CodeChange {
    FileRewritten,
    Remapped,
    Patched,
    NoBreakpoint,
}

impl CodeChange {
    pub const fn describe(self) -> &'static str {
        match self {
            Self::FileRewritten => "its file has been rewritten since it was read",
            Self::Remapped => {
                "its code has been moved out of its file's mapping, as for huge pages"
            }
            Self::Patched => "its code in memory is not what its file holds",
            Self::NoBreakpoint => {
                "the kernel has no breakpoint in it, as when its code is writable or was paged in afresh"
            }
        }
    }
}

pub struct LiveCode {
    pid: Pid,
    reader: Tid,
    mappings: Vec<Mapping>,
}

impl LiveCode {
    pub fn read(pid: Pid) -> Self {
        Self { pid, reader: proc::anchor(pid), mappings: proc::file_mappings(pid) }
    }

    /// `code` and `probes` are addresses in the module. `None` also if the module is not loaded.
    pub fn change(
        &self,
        module: &Module,
        code: &[Range<u64>],
        probes: &[u64],
    ) -> Option<CodeChange> {
        if !module.is_unchanged() {
            return Some(CodeChange::FileRewritten);
        }
        // The process may have been loading or unloading the module, or running a new program.
        let first = self.compare(module, code, probes)?;
        Self::read(self.pid).compare(module, code, probes).filter(|&again| again == first)
    }

    fn compare(&self, module: &Module, code: &[Range<u64>], probes: &[u64]) -> Option<CodeChange> {
        let elf = module.elf.as_ref()?;
        let inode = elf.file.metadata().ok()?.ino();
        let own = || self.mappings.iter().filter(|it| it.inode == inode);
        // By its data, which the loader maps last, and which stays when the code is moved.
        let data = elf.segments.last().filter(|it| !it.executable)?;
        let pages =
            data.offset & !(page_size() as u64 - 1)..data.offset.saturating_add(data.file_size);
        let mapped = own().find(|it| it.writable && !it.shared && pages.contains(&it.offset))?;
        let bias = (mapped.range.start.wrapping_sub(mapped.offset))
            .wrapping_sub(data.address.wrapping_sub(data.offset));

        code.iter().find_map(|range| {
            let (start, len) = (range.start.wrapping_add(bias), range.end - range.start);
            let is_mapped = |at: u64| own().any(|it| it.range.contains(&at));
            if !is_mapped(start) || !is_mapped(start.wrapping_add(len).wrapping_sub(1)) {
                return Some(CodeChange::Remapped);
            }
            let memory = proc::read_memory(self.reader, Address(start), len as usize);
            // Breakpoints may be ours, or another tool's.
            let differs = |(live, stored): (&[u8], &[u8])| live != stored && live != BREAKPOINT;
            let (stored, size) = (elf.read_at(range.start, len)?, BREAKPOINT.len());
            if memory.chunks_exact(size).zip(stored.chunks_exact(size)).any(differs) {
                return Some(CodeChange::Patched);
            }
            let mut probed = probes
                .iter()
                .filter_map(|at| memory.get(at.checked_sub(range.start)? as usize..)?.get(..size));
            probed.any(|bytes| bytes != BREAKPOINT).then_some(CodeChange::NoBreakpoint)
        })
    }
}
