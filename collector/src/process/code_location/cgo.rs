//! Names a call from Go into C. The C function runs on the thread's own stack, and the goroutine's
//! is not copied. Where it could not be walked, the calling line is known only if the program has no
//! other that makes the call.

use std::sync::Arc;

use super::CallLocation;
use crate::{
    arch::Function,
    process::{symbols::Symbol, wrappers::go},
};

/// More than this and the search is given up.
const MOST_CALLS: usize = 64;
const MOST_CODE: u64 = 256 << 20;
const CHUNK: u64 = 1 << 20;
/// For a call that begins in one chunk and ends in the next.
const OVERLAP: u64 = 4;

impl CallLocation {
    /// In a stub that cgo has generated: the line that calls it, else `C.name`.
    pub(super) fn cgo_call(&self) -> Option<String> {
        let symbols = self.module.symbols();
        let stub = symbols.name(symbols.at(self.address)?);
        let callee = go::cgo_callee(&stub)?;
        let name = callee.split_once('_')?.1;
        Some(self.only_line_that_calls(callee).unwrap_or_else(|| format!("C.{name}")))
    }

    fn only_line_that_calls(&self, callee: &str) -> Option<String> {
        let (symbols, suffix) = (self.module.symbols(), format!("._{callee}"));
        // The Go half of the stub, and the adapter between Go's two calling conventions.
        let is_stub = |symbol: &Symbol| {
            let name = symbols.raw_name(symbol);
            name.strip_suffix(b".abi0").unwrap_or(name).ends_with(suffix.as_bytes())
        };
        let stubs: Vec<_> =
            symbols.iter().filter(|(_, it)| is_stub(it)).map(|(_, it)| it.address).collect();
        let mut lines = self
            .calls_to(&stubs)?
            .into_iter()
            .filter(|&call| !symbols.at(call).is_some_and(is_stub))
            .map(|call| Self::new(Arc::clone(&self.module), call).own_line());
        let first = lines.next()??;
        lines.all(|line| line.as_ref() == Some(&first)).then_some(first)
    }

    /// The last byte of each direct call to one of `targets`.
    fn calls_to(&self, targets: &[u64]) -> Option<Vec<u64>> {
        let elf = self.module.elf.as_ref()?;
        let text = elf.section(".text").filter(|it| it.size <= MOST_CODE)?;
        let mut calls = Vec::new();
        for offset in (0..text.size).step_by(CHUNK as usize) {
            let start = text.address.wrapping_add(offset);
            let code = elf.read_at(start, (CHUNK + OVERLAP).min(text.size - offset))?;
            let chunk = Function::new(start, code);
            calls
                .extend(chunk.scan_for_calls().filter(|it| targets.contains(&it.1)).map(|it| it.0));
            (calls.len() <= MOST_CALLS).then_some(())?;
        }
        Some(calls)
    }
}
