//! The consumer's side of the ring buffer.
//!
//! aya's consumer publishes its position after every record, which takes that cache line from the probes
//! each time, and does not tell how far the producers have come.

use std::{
    os::fd::AsFd as _,
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Release},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use aya::maps::MapData;
use collector_common::WHOLE_STACK;
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, ppoll},
    sys::{
        epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags},
        eventfd::{EfdFlags, EventFd},
    },
};

use super::{
    cpu_rings::CpuRings,
    kernel::{Pace, Ring},
    mapped::Mapped,
};
use crate::arch::page_size;

/// How long to wait for a producer that has reserved a record and then been preempted.
const PATIENCE: Duration = Duration::from_millis(200);
/// Each record begins with a word whose lower half is its length and these two bits.
const HEADER: usize = 8;
const BUSY: u64 = 1 << 31;
const DISCARDED: u64 = 1 << 30;

pub struct RingBuffer {
    _map: MapData,
    consumer: Mapped,
    /// The producers' position, then the data, then its start again for the record that wraps.
    data: Mapped,
    size: u64,
    /// The size of one. The producer's position has a page to itself, before the records.
    page: usize,
    position: u64,
    cpu_rings: CpuRings,
    epoll: Epoll,
    waker: Waker,
}

/// Ends a [`RingBuffer::sleep`] from another thread.
#[derive(Clone)]
pub struct Waker(Arc<EventFd>);

impl Waker {
    pub fn wake(&self) {
        // Fails only when the counter is full, and the sleeper wakes on a timer as well.
        let _ = self.0.write(1);
    }
}

impl RingBuffer {
    pub(super) fn new(map: MapData, size: u32, cpu_rings: CpuRings) -> Result<Self> {
        let waker = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let (epoll, fd) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, map.fd().as_fd());
        // Edge-triggered: the probes, not the mere presence of a record, decide when we wake.
        let edge = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
        epoll.add(fd, edge)?;
        epoll.add(&waker, edge)?;
        let len = page_size() + size as usize + (2 * WHOLE_STACK).min(size as usize);
        Ok(Self {
            consumer: Mapped::new(fd, 0, page_size(), true)?,
            data: Mapped::new(fd, page_size(), len, false)?,
            size: size.into(),
            page: page_size(),
            position: 0,
            cpu_rings,
            epoll,
            waker: Waker(Arc::new(waker)),
            _map: map,
        })
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub fn sleep(&self, at_most: Duration) {
        let timeout = PollTimeout::try_from(at_most).unwrap_or(PollTimeout::MAX);
        // An interrupted sleep is only a short one.
        let _ = self.epoll.wait(&mut [EpollEvent::empty(); 2], timeout);
    }

    /// True if a wake-up ended it, which stays pending for the next sleep.
    fn pause(&self, at_most: Duration) -> bool {
        let mut events = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
        ppoll(&mut events, Some(at_most.into()), None) != Ok(0)
    }

    fn end(&self) -> u64 {
        self.data.words()[0].load(Acquire)
    }

    /// Hands over all up to `stop`, and gives back its room. False if it stopped at a record that is
    /// still being written.
    #[inline]
    fn take_until(&mut self, stop: u64, consume: &mut impl FnMut(&[u8])) -> bool {
        loop {
            self.cpu_rings.take_before(self.position, consume);
            if self.position >= stop {
                break;
            }
            let at = self.page + (self.position & (self.size - 1)) as usize;
            // Pairs with the exchange by which the kernel commits the record.
            let header = self.data.words()[at / 8].load(Acquire);
            if header & BUSY != 0 {
                break;
            }
            let len = (header % DISCARDED) as usize;
            // SAFETY: a committed record is left alone until our position has passed it.
            let record = unsafe { self.data.bytes(at + HEADER, len) };
            if header & DISCARDED == 0 {
                consume(record.unwrap_or_default());
            }
            self.position += (HEADER + len).next_multiple_of(8) as u64;
        }
        // Pairs with the acquire in the kernel's reservation.
        self.consumer.words()[0].store(self.position, Release);
        self.cpu_rings.release();
        self.position >= stop
    }

    /// How far a drain that begins now must go.
    fn begin_drain(&mut self) -> u64 {
        let end = self.end();
        self.cpu_rings.refresh();
        end
    }

    /// With pauses, so that a target's thread does not queue behind a whole drain. It leaves the rest
    /// at the next wake-up, or once the ring is filling.
    ///
    /// A yield would not give way to another cgroup. At a low priority, the agent could be starved while
    /// it reads a target's memory, and so holds the lock on its mappings.
    fn take_in_bursts(&mut self, consume: &mut impl FnMut(&[u8])) {
        /// About 100 µs of work.
        const BURST: u64 = 32 << 10;
        const PAUSE: Duration = Duration::from_micros(200);
        const LONGEST: Duration = Duration::from_millis(20);
        let (end, burst, began) = (self.begin_drain(), BURST.min(self.size / 64), Instant::now());
        while self.position + burst < end
            && !self.is_filling()
            && began.elapsed() < LONGEST
            && self.take_until(self.position + burst, consume)
            && !self.pause(PAUSE)
        {}
    }
}

impl Ring for RingBuffer {
    fn used(&self) -> u64 {
        self.end() - self.position
    }

    fn is_filling(&self) -> bool {
        self.used() >= self.size / 8
    }

    fn drain(&mut self, pace: Pace, mut consume: impl FnMut(&[u8])) {
        if pace == Pace::InBursts {
            return self.take_in_bursts(&mut consume);
        }
        let (end, began) = (self.begin_drain(), Instant::now());
        loop {
            // Room is given back a little at a time.
            let stop = end.min(self.position + self.size / 64);
            if !self.take_until(stop, &mut consume) {
                std::thread::yield_now();
                if pace != Pace::Patient || began.elapsed() > PATIENCE {
                    break;
                }
            } else if self.position >= end {
                break;
            }
        }
    }
}
