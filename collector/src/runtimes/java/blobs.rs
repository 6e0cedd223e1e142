//! The blobs of HotSpot's code cache: finds the one at an address, and reads what it records.

use super::structs::Vm;

const DEEPEST_INLINING: usize = 64;

pub enum Found {
    Interpreter,
    Blob(Blob),
}

#[derive(Clone, Copy)]
pub struct Blob {
    pub start: u64,
    pub end: u64,
    /// Its first instruction.
    pub code: u64,
    pub frame_words: Option<u32>,
    /// The offset in the code after which the frame is set up.
    pub frame_complete: Option<i16>,
    /// `None` for a stub.
    pub compiled: Option<Compiled>,
}

/// An `nmethod`.
#[derive(Clone, Copy)]
pub struct Compiled {
    pub id: CompileId,
    pub method: u64,
    pub deopt_handler: Option<u64>,
    pub scopes: Option<Scopes>,
}

/// Tells a compiled method from whatever later takes its place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(test, derive(Default))]
pub struct CompileId {
    blob: u64,
    number: u32,
}

impl CompileId {
    /// `None` once the blob is freed. Its header then stays as it was, even while its end is reused.
    fn read(vm: Vm<'_>, blob: u64) -> Option<Self> {
        let offset = |field| usize::try_from(vm.structs.get(field)?).ok();
        let header = offset("HeapBlock")?;
        let len = header.checked_add(offset("nmethod::_compile_id")?)?.checked_add(4)?;
        let bytes = vm.memory.bytes(blob.wrapping_sub(header as u64), len)?;
        let is_used = bytes.get(offset("HeapBlock::Header::_used")?) == Some(&1);
        is_used.then_some(Self { blob, number: u32::from_ne_bytes(*bytes.last_chunk()?) })
    }

    pub fn is_in_place(self, vm: Vm<'_>) -> bool {
        Self::read(vm, self.blob) == Some(self)
    }
}

impl Blob {
    pub fn find(vm: Vm<'_>, address: u64) -> Option<Found> {
        const LARGEST_FRAME: u32 = 1 << 14;
        let start = find_start(vm, address)?;
        let name = vm.memory.c_string(vm.pointer(start, "CodeBlob::_name")?, 32)?;
        if name == "Interpreter" {
            return Some(Found::Interpreter);
        }
        let code = vm.pointer(start, "CodeBlob::_code_begin");
        Some(Found::Blob(Self {
            start,
            end: vm.moved(start, start, "CodeBlob::_size").unwrap_or(start),
            code: code.or_else(|| vm.moved(start, start, "CodeBlob::_code_offset"))?,
            frame_words: vm
                .get(start, "CodeBlob::_frame_size")
                .filter(|it| (2..LARGEST_FRAME).contains(it)),
            frame_complete: vm.get(start, "CodeBlob::_frame_complete_offset"),
            compiled: if name.ends_with("nmethod") {
                Some(Compiled::read(vm, start)?)
            } else {
                None
            },
        }))
    }
}

impl Compiled {
    fn read(vm: Vm<'_>, blob: u64) -> Option<Self> {
        let handler = vm.pointer(blob, "CompiledMethod::_deopt_handler_begin");
        Some(Self {
            id: CompileId::read(vm, blob)?,
            method: vm.pointer(blob, "nmethod::_method|CompiledMethod::_method")?,
            deopt_handler: handler
                .or_else(|| vm.moved(blob, blob, "nmethod::_deopt_handler_offset")),
            scopes: Scopes::of(vm, blob),
        })
    }
}

/// Each heap has a byte for each segment, which says how far back to go towards its block's start.
fn find_start(vm: Vm<'_>, address: u64) -> Option<u64> {
    const MOST_HEAPS: u32 = 8;
    const MOST_HOPS: usize = 1024;
    const FREE: u8 = u8::MAX;
    let heaps = vm.pointer(0, "CodeCache::_heaps")?;
    let list = vm.pointer(heaps, "GrowableArray<int>::_data")?;
    let bounds = |heap: u64, space| {
        let space = heap.wrapping_add(vm.structs.get(space)?);
        Some(vm.pointer(space, "VirtualSpace::_low")?..vm.pointer(space, "VirtualSpace::_high")?)
    };
    let count = vm.get::<u32>(heaps, "GrowableArrayBase::_len")?.min(MOST_HEAPS);
    let (heap, low) = (0..u64::from(count)).find_map(|at| {
        let heap = vm.memory.pointer(list, 8 * at)?;
        Some((heap, bounds(heap, "CodeHeap::_memory").filter(|it| it.contains(&address))?.start))
    })?;
    let shift = vm.get::<u32>(heap, "CodeHeap::_log2_segment_size").filter(|&it| it < 16)?;
    let (map, mut segment) = (bounds(heap, "CodeHeap::_segmap")?.start, (address - low) >> shift);
    for _ in 0..MOST_HOPS {
        match vm.memory.get::<u8>(map, segment).filter(|&it| it != FREE)? {
            0 => {
                let block = low + (segment << shift);
                vm.get::<u8>(block, "HeapBlock::Header::_used").filter(|&it| it == 1)?;
                return Some(block.wrapping_add(vm.structs.get("HeapBlock")?));
            }
            back => segment = segment.checked_sub(back.into())?,
        }
    }
    None
}

/// A compiled method's record of which methods were inlined where.
#[derive(Clone, Copy)]
pub struct Scopes {
    /// The start and the end of the table of `PcDesc`s.
    points: (u64, u64),
    data: u64,
    metadata: u64,
}

impl Scopes {
    fn of(vm: Vm<'_>, blob: u64) -> Option<Self> {
        let (start, end) = ("nmethod::_scopes_pcs_offset", "nmethod::_dependencies_offset");
        if let Some(data) = vm.pointer(blob, "CompiledMethod::_scopes_data_begin") {
            let points = (vm.moved(blob, blob, start)?, vm.moved(blob, blob, end)?);
            return Some(Self {
                points,
                data,
                metadata: vm.moved(blob, blob, "nmethod::_metadata_offset")?,
            });
        }
        // Later versions keep these outside the code cache.
        let fixed = vm.pointer(blob, "nmethod::_immutable_data")?;
        let data = vm.moved(fixed, blob, "nmethod::_scopes_data_offset")?;
        let metadata = vm.moved(
            vm.pointer(blob, "CodeBlob::_mutable_data")?,
            blob,
            "CodeBlob::_relocation_size",
        )?;
        Some(Self { points: (vm.moved(fixed, blob, start)?, data), data, metadata })
    }

    /// Each method at that offset in the code, innermost first, with the index of its bytecode.
    /// Unless it `is_exact`, the next point on record stands in.
    pub fn at(self, vm: Vm<'_>, offset: i32, is_exact: bool) -> Option<Vec<(u64, Option<i32>)>> {
        let table =
            vm.memory.bytes(self.points.0, self.points.1.checked_sub(self.points.0)? as usize)?;
        // A `PcDesc` begins with its offset in the code, and that of its scope.
        let mut points = table.chunks_exact(16).map(bytemuck::pod_read_unaligned::<[i32; 4]>);
        let [own, mut scope, ..] = points.find(|it| it[0] >= offset && it[1] > 0)?;
        (own == offset || !is_exact).then_some(())?;
        let mut methods = Vec::new();
        while scope > 0 {
            (methods.len() < DEEPEST_INLINING).then_some(())?;
            let bytes = vm.memory.up_to(self.data.wrapping_add(scope as u64), 15);
            let mut stream = vm.stream(&bytes);
            let [caller, method, index] =
                [stream.unsigned()?, stream.unsigned()?, stream.unsigned()?];
            let method = vm.memory.pointer(self.metadata, 8 * u64::from(method.checked_sub(1)?))?;
            methods.push((method, Some((index as i32).wrapping_sub(1))));
            scope = caller as i32;
        }
        Some(methods)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::runtimes::{Memory, java::structs::Structs};

    #[test]
    fn a_compiled_method_is_not_in_place_once_it_is_freed_or_replaced() {
        const BLOB: usize = 16;
        const USED: usize = 8;
        const ID: usize = 40;
        let structs = Structs::of(&[
            ("HeapBlock", BLOB as u64),
            ("HeapBlock::Header::_used", USED as u64),
            ("nmethod::_compile_id", ID as u64),
        ]);
        let block = RefCell::new([0; 64]);
        let set = |used, id| {
            let mut block = block.borrow_mut();
            (block[USED], block[BLOB + ID]) = (used, id);
        };
        let read = |at: u64, len| block.borrow()[at as usize..][..len].to_vec();
        let vm = Vm { memory: Memory(&read), structs: &structs, version: 17 };
        set(1, 7);
        let id = CompileId::read(vm, BLOB as u64).unwrap();
        assert!(id.is_in_place(vm));
        set(0, 7);
        assert!(!id.is_in_place(vm));
        set(1, 8);
        assert!(!id.is_in_place(vm));
    }
}
