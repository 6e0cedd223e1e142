//! How a walk reads the current thread's memory: a word at a time, or with read-ahead.

use aya_ebpf::{helpers::generated, macros::map, maps::PerCpuArray};

use crate::{
    arch::SMALLEST_PAGE,
    kernel::{fresh, opaque, read_user},
    maps::borrow,
    scratch::Scratch,
};

const WORD: u64 = size_of::<u64>() as u64;
const BUFFER_WORDS: u64 = 128;

/// How many bytes on each side of a word are likely to be wanted next.
#[derive(Clone, Copy)]
pub struct Nearby {
    pub below: u16,
    pub above: u16,
}

pub trait UserMemory {
    /// Zero where the page is not resident.
    fn word(&mut self, address: u64, nearby: Nearby) -> u64;
}

/// For a program that has no [`Scratch`], and for a walk of a step or two.
pub struct Unbuffered;

impl UserMemory for Unbuffered {
    #[inline(always)]
    fn word(&mut self, address: u64, _: Nearby) -> u64 {
        read_user(address).0
    }
}

struct Buffer {
    start: u64,
    len: u64,
    words: [u64; BUFFER_WORDS as usize],
}

#[map]
static READ_AHEAD: PerCpuArray<Buffer> = PerCpuArray::with_max_entries(Scratch::COUNT, 0);

/// Serves nearby words from one call of the helper.
pub struct Buffered(&'static mut Buffer);

impl Buffered {
    #[inline(always)]
    pub fn new(scratch: Scratch) -> Option<Self> {
        let buffer = borrow(READ_AHEAD.get_ptr_mut(scratch.0))?;
        buffer.len = 0;
        Some(Self(buffer))
    }
}

impl Buffer {
    /// A copy fails whole, so it stays within the word's page.
    #[inline(always)]
    fn fill(&mut self, address: u64, Nearby { below, above }: Nearby) {
        let in_page = address % SMALLEST_PAGE;
        let below = u64::from(below).min(in_page);
        let len = below + (WORD + u64::from(above)).min(SMALLEST_PAGE - in_page);
        (self.start, self.len) = (address - below, len);
        let len = opaque(len).min(BUFFER_WORDS * WORD) as u32;
        let (to, from) = (self.words.as_mut_ptr().cast(), self.start as *const _);
        // SAFETY: `len` lies within the buffer. The helper checks the source, and zeroes on failure.
        unsafe { generated::bpf_probe_read_user(to, len, from) };
    }
}

impl UserMemory for Buffered {
    #[inline(always)]
    fn word(&mut self, address: u64, nearby: Nearby) -> u64 {
        let buffer = &mut *self.0;
        if address.wrapping_sub(fresh(&buffer.start)) >= fresh(&buffer.len) {
            buffer.fill(address, nearby);
        }
        let index = opaque(address.wrapping_sub(fresh(&buffer.start))) / WORD;
        buffer.words[(index % BUFFER_WORDS) as usize]
    }
}
