//! A target's memory.

use bytemuck::Pod;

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
}
