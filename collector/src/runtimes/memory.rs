//! A target's memory.

use std::cell::RefCell;

use bytemuck::Pod;
use hashbrown::HashMap;

/// Gives as much as can be read of so many bytes at an address.
#[derive(Clone, Copy)]
pub struct Memory<'a>(pub &'a dyn Fn(u64, usize) -> Vec<u8>);

impl Memory<'_> {
    /// No structure that is read whole is larger.
    const LONGEST: usize = 1 << 20;

    pub fn up_to(self, address: u64, len: usize) -> Vec<u8> {
        (self.0)(address, len.min(Self::LONGEST))
    }

    pub fn bytes(self, address: u64, len: usize) -> Option<Vec<u8>> {
        (len <= Self::LONGEST).then(|| self.up_to(address, len)).filter(|it| it.len() == len)
    }

    pub fn get<T: Pod>(self, base: u64, offset: u64) -> Option<T> {
        let bytes = self.up_to(base.wrapping_add(offset), size_of::<T>());
        bytemuck::try_pod_read_unaligned(&bytes).ok()
    }

    /// `None` also if it is null.
    pub fn pointer(self, base: u64, offset: u64) -> Option<u64> {
        self.get(base, offset).filter(|&it| it != 0)
    }

    /// Cut short at `longest` bytes.
    pub fn c_string(self, address: u64, longest: usize) -> Option<String> {
        let bytes = Some(self.up_to(address, longest)).filter(|it| !it.is_empty())?;
        Some(crate::text::from_c_string(&bytes))
    }

    /// Within `walk`, neighbouring fields share one system call. Nothing is kept after it.
    pub fn buffered<R>(self, walk: impl FnOnce(Memory<'_>) -> R) -> R {
        /// It divides a page, so no other page of the target is touched.
        const BLOCK: usize = 512;
        let blocks = RefCell::new(HashMap::new());
        let from_block = |address: u64, len: usize| {
            let offset = address % BLOCK as u64;
            let range =
                Some(offset as usize..offset as usize + len).filter(|it| it.end <= BLOCK)?;
            let mut blocks = blocks.borrow_mut();
            let block =
                blocks.entry(address - offset).or_insert_with_key(|&it| self.up_to(it, BLOCK));
            block.get(range).map(<[u8]>::to_vec)
        };
        walk(Memory(&|address, len| {
            from_block(address, len).unwrap_or_else(|| self.up_to(address, len))
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn buffered_reads_give_the_same_bytes_in_fewer_calls() {
        let calls = Cell::new(0);
        let read = |address: u64, len: usize| {
            calls.set(calls.get() + 1);
            let mapped = (address..1500).take_while(|&it| it >= 100);
            mapped.take(len).map(|it| (it % 251) as u8).collect()
        };
        let memory = Memory(&read);
        memory.buffered(|buffered| {
            for address in (0..1600).chain([u64::MAX]) {
                for len in [0, 1, 8, 600] {
                    assert_eq!(buffered.up_to(address, len), memory.up_to(address, len));
                }
            }
        });
        calls.set(0);
        memory.buffered(|it| [512, 600, 1016].map(|address| it.pointer(address, 0).unwrap()));
        assert_eq!(calls.get(), 1);
    }
}
