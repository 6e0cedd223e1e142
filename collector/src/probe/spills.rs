//! The totals that the probes keep for waits that the ring refused.

use aya::maps::{MapData, PerCpuArray};
use collector_common::{Class, Direction, Nanos, SPILLS_PER_CLASS, Spill};

use super::Plain;

pub struct Spilled {
    pub class: Class,
    pub direction: Direction,
    pub count: u64,
    pub sum: Nanos,
    pub bytes: u64,
    /// The least and the greatest, if any wait was timed.
    pub extremes: Option<(Nanos, Nanos)>,
}

pub struct Spills {
    map: PerCpuArray<MapData, Plain<Spill>>,
    /// The kernel's totals only grow, because zeroing them would race with the probes.
    taken: Vec<Spill>,
}

impl Spills {
    pub(super) fn new(map: PerCpuArray<MapData, Plain<Spill>>) -> Self {
        Self { taken: vec![Spill::default(); map.len() as usize], map }
    }

    pub fn take(&mut self, epoch: u32) -> Vec<Spilled> {
        let mut found = Vec::new();
        for (index, taken) in (0..).zip(&mut self.taken) {
            let Ok(cpus) = self.map.get(&index, 0) else { continue };
            let mut total = Spill::default();
            for Plain(cpu) in cpus.iter() {
                total.count += cpu.count;
                total.sum.0 += cpu.sum.0;
                total.bytes += cpu.bytes;
                if cpu.epoch == u64::from(epoch) {
                    total.inverted_min = total.inverted_min.max(cpu.inverted_min);
                    total.max = total.max.max(cpu.max);
                }
            }
            if (total.count, total.sum, total.bytes) != (taken.count, taken.sum, taken.bytes) {
                found.push(Spilled {
                    class: Class((index / SPILLS_PER_CLASS) as u8),
                    direction: Direction::ALL[(index % SPILLS_PER_CLASS) as usize],
                    count: total.count - taken.count,
                    sum: total.sum.since(taken.sum),
                    bytes: total.bytes - taken.bytes,
                    extremes: (total.inverted_min != 0)
                        .then_some((Nanos(!total.inverted_min), total.max)),
                });
                *taken = total;
            }
        }
        found
    }
}
