//! Merges the rings of the CPUs into the order of the main ring. See [`CpuRingShape`].

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
    mem::offset_of,
    ops::Range,
    os::fd::AsFd,
    sync::atomic::{
        AtomicU64,
        Ordering::{Acquire, Release},
    },
};

use anyhow::Result;
use collector_common::{CpuRingEntry, CpuRingPositions, CpuRingShape, Nanos};

use super::mapped::Mapped;

struct Memory {
    positions: Mapped,
    entries: Mapped,
    len: u32,
}

impl Memory {
    fn position(&self, cpu: usize, offset: usize) -> &AtomicU64 {
        &self.positions.words()[(cpu * size_of::<CpuRingPositions>() + offset) / size_of::<u64>()]
    }

    fn producer(&self, cpu: usize) -> u64 {
        self.position(cpu, offset_of!(CpuRingPositions, producer)).load(Acquire)
    }

    fn consumer(&self, cpu: usize) -> &AtomicU64 {
        self.position(cpu, offset_of!(CpuRingPositions, consumer))
    }

    /// The first of `unread`, which ends at or before the ring's producer.
    #[inline]
    fn first(&self, cpu: usize, unread: &Range<u64>) -> Option<&CpuRingEntry> {
        const SIZE: usize = size_of::<CpuRingEntry>();
        let index = CpuRingShape::index(self.len, cpu as u32, unread.clone().next()?);
        // SAFETY: the probe leaves an entry alone until we have published a consumer past it.
        bytemuck::try_from_bytes(unsafe { self.entries.bytes(index as usize * SIZE, SIZE) }?).ok()
    }
}

/// A ring's oldest entry. They are taken in this order, since a thread's sleeps may lie in several
/// rings with one position in the main ring.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Oldest {
    main_position: u64,
    end: Nanos,
    cpu: usize,
}

impl Oldest {
    #[inline]
    fn of(entry: Option<&CpuRingEntry>, cpu: usize, until: Nanos) -> Option<Reverse<Self>> {
        let entry = entry.filter(|it| it.sleep.end <= until)?;
        Some(Reverse(Self { main_position: entry.main_position, end: entry.sleep.end, cpu }))
    }
}

pub struct CpuRings {
    memory: Memory,
    unread: Vec<Range<u64>>,
    oldest: BinaryHeap<Reverse<Oldest>>,
    /// Sleeps that end after it are left for the next drain.
    until: Nanos,
    /// Some entries have been taken, and their room not given back.
    has_taken: bool,
}

impl CpuRings {
    pub fn new(shape: CpuRingShape, positions: impl AsFd, entries: impl AsFd) -> Result<Self> {
        let (cpus, count) = (shape.cpus as usize, shape.entries() as usize);
        let memory = Memory {
            positions: Mapped::new(positions, 0, cpus * size_of::<CpuRingPositions>(), true)?,
            entries: Mapped::new(entries, 0, count * size_of::<CpuRingEntry>(), false)?,
            len: shape.len,
        };
        let (unread, oldest) = (vec![0..0; cpus], BinaryHeap::new());
        Ok(Self { memory, unread, oldest, until: Nanos(0), has_taken: false })
    }

    /// Finds the entries pushed so far. Call after reading how far the main ring is to be drained.
    ///
    /// A thread can push to a ring that has been read, and then to one that has not. So the first pass
    /// only sets a time, and the second finds all that ended by then.
    pub fn refresh(&mut self) {
        for (cpu, unread) in self.unread.iter().enumerate() {
            let producer = self.memory.producer(cpu);
            let last = producer.saturating_sub(1).max(unread.start)..producer;
            if let Some(newest) = self.memory.first(cpu, &last) {
                self.until = self.until.max(newest.sleep.end);
            }
        }
        self.oldest.clear();
        for (cpu, unread) in self.unread.iter_mut().enumerate() {
            unread.end = self.memory.producer(cpu);
            self.oldest.extend(Oldest::of(self.memory.first(cpu, unread), cpu, self.until));
        }
    }

    /// Hands over the records that come before the one at `position` in the main ring.
    #[inline]
    pub fn take_before(&mut self, position: u64, consume: &mut impl FnMut(&[u8])) {
        if self.oldest.peek().is_some_and(|it| it.0.main_position <= position) {
            self.take_due(position, consume);
        }
    }

    /// Out of line, so that the main ring's loop stays small.
    #[inline(never)]
    fn take_due(&mut self, position: u64, consume: &mut impl FnMut(&[u8])) {
        self.has_taken = true;
        while let Some(mut oldest) =
            self.oldest.peek_mut().filter(|it| it.0.main_position <= position)
        {
            let cpu = oldest.0.cpu;
            let unread = &mut self.unread[cpu];
            if let Some(entry) = self.memory.first(cpu, unread) {
                consume(bytemuck::bytes_of(&entry.sleep));
            }
            unread.start += 1;
            match Oldest::of(self.memory.first(cpu, unread), cpu, self.until) {
                Some(next) => *oldest = next,
                None => _ = PeekMut::pop(oldest),
            }
        }
    }

    /// Gives back the room of what has been taken.
    pub fn release(&mut self) {
        if !std::mem::take(&mut self.has_taken) {
            return;
        }
        for (cpu, unread) in self.unread.iter().enumerate() {
            // A needless store would take the cache line from the probe.
            if self.memory.consumer(cpu).load(Acquire) != unread.start {
                self.memory.consumer(cpu).store(unread.start, Release);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{fs::File, os::unix::fs::FileExt as _};

    use collector_common::FutexSleep;

    use super::*;

    const SHAPE: CpuRingShape = CpuRingShape { cpus: 3, len: 4 };

    struct Rings {
        reader: CpuRings,
        entries: File,
    }

    impl Rings {
        fn new() -> Self {
            let [positions, entries] = [(); 2].map(|()| tempfile::tempfile().unwrap());
            [&positions, &entries].iter().for_each(|it| it.set_len(4096).unwrap());
            Self { reader: CpuRings::new(SHAPE, positions, &entries).unwrap(), entries }
        }

        fn push(&self, cpu: usize, main_position: u64, end: u64) {
            let producer = self.reader.memory.position(cpu, offset_of!(CpuRingPositions, producer));
            let index = CpuRingShape::index(SHAPE.len, cpu as u32, producer.fetch_add(1, Release));
            let sleep = FutexSleep { end: Nanos(end), ..FutexSleep::default() };
            let (entry, size) = (CpuRingEntry { main_position, sleep }, size_of::<CpuRingEntry>());
            let at = u64::from(index) * size as u64;
            self.entries.write_all_at(bytemuck::bytes_of(&entry), at).unwrap();
        }

        fn ends_before(&mut self, position: u64) -> Vec<u64> {
            let mut ends = Vec::new();
            let end = |record: &[u8]| bytemuck::from_bytes::<FutexSleep>(record).end.0;
            self.reader.take_before(position, &mut |record| ends.push(end(record)));
            ends
        }
    }

    #[test]
    fn sleeps_come_in_time_order_between_the_records_of_the_main_ring() {
        let mut rings = Rings::new();
        for (cpu, position, end) in [(2, 0, 1), (0, 0, 2), (2, 0, 3), (1, 64, 4), (0, 0, 5)] {
            rings.push(cpu, position, end);
        }
        rings.reader.refresh();
        assert_eq!(rings.ends_before(0), [1, 2, 3, 5]);
        assert_eq!(rings.ends_before(56), [0; 0]);
        assert_eq!(rings.ends_before(64), [4]);
    }

    #[test]
    fn a_ring_wraps_and_gives_back_only_what_was_taken() {
        let mut rings = Rings::new();
        (1..=4).for_each(|end| rings.push(1, end, end));
        rings.reader.refresh();
        assert_eq!(rings.ends_before(3), [1, 2, 3]);
        rings.reader.release();
        assert_eq!([0, 1, 2].map(|cpu| rings.reader.memory.consumer(cpu).load(Acquire)), [0, 3, 0]);
        (5..=7).for_each(|end| rings.push(1, end, end));
        assert_eq!(rings.ends_before(9), [4]);
        rings.reader.refresh();
        assert_eq!(rings.ends_before(9), [5, 6, 7]);
    }

    #[test]
    fn the_rings_share_a_quarter_of_the_main_ring_s_size_or_are_left_out() {
        let lengths = [2, 64, 512].map(|cpus| CpuRingShape::new(8 << 20, cpus).len);
        assert_eq!(lengths, [8192, 256, 0]);
    }
}
