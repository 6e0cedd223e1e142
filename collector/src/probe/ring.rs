//! The consumer's side of the ring buffer.

use std::{
    os::fd::AsFd as _,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags},
        eventfd::{EfdFlags, EventFd},
    },
};

use super::Record;

/// How long to wait for a producer that has reserved a record and then been preempted.
const PATIENCE: Duration = Duration::from_millis(200);

pub struct Ring {
    buffer: RingBuf<MapData>,
    size: usize,
    producers: usize,
    epoll: Epoll,
    waker: Waker,
}

/// Ends a [`Ring::sleep`] from another thread.
#[derive(Clone)]
pub struct Waker(Arc<EventFd>);

impl Waker {
    pub fn wake(&self) {
        // Fails only when the counter is full, and the sleeper wakes on a timer as well.
        let _ = self.0.write(1);
    }
}

impl Ring {
    pub(super) fn new(buffer: RingBuf<MapData>, size: u32) -> Result<Self> {
        let waker = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        // Edge-triggered: the probes, not the mere presence of a record, decide when we wake.
        let edge = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
        epoll.add(&buffer, edge)?;
        epoll.add(&waker, edge)?;
        let producers = aya::util::nr_cpus().map_err(|(_, error)| error)?;
        Ok(Self { buffer, size: size as usize, producers, epoll, waker: Waker(Arc::new(waker)) })
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub fn sleep(&self, at_most: Duration) {
        let timeout = PollTimeout::try_from(at_most).unwrap_or(PollTimeout::MAX);
        // An interrupted sleep is only a short one.
        let _ = self.epoll.wait(&mut [EpollEvent::empty(); 2], timeout);
    }

    /// Hands over the records that are ready. It stops after one ring's worth, so that a flood
    /// cannot hold it, and then returns true.
    pub fn drain(&mut self, consume: impl FnMut(Record<'_>)) -> bool {
        self.drain_within(self.size, consume) == 0
    }

    /// Hands over at least every record that was complete when the call began.
    pub fn catch_up(&mut self, mut consume: impl FnMut(Record<'_>)) {
        let mut budget = self.drain_within(self.size, &mut consume);
        let began = Instant::now();
        // A record that is still being written hides the complete ones behind it, and each CPU
        // may have been writing one.
        for _ in 0..self.producers {
            let before = budget;
            while budget == before && budget > 0 && self.has_data() && began.elapsed() < PATIENCE {
                std::thread::yield_now();
                budget = self.drain_within(budget, &mut consume);
            }
        }
    }

    /// Returns what is left of `budget`, in bytes.
    fn drain_within(&mut self, mut budget: usize, mut consume: impl FnMut(Record<'_>)) -> usize {
        while budget > 0
            && let Some(item) = self.buffer.next()
        {
            budget = budget.saturating_sub(item.len());
            match Record::decode(&item) {
                Some(record) => consume(record),
                None => log::error!("the probes sent a record of {} bytes", item.len()),
            }
        }
        budget
    }

    fn has_data(&self) -> bool {
        let mut fds = [PollFd::new(self.buffer.as_fd(), PollFlags::POLLIN)];
        poll(&mut fds, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
    }
}
