//! Watches the CPU time of the untraced processes that write to the targets' pipes. Only that tells
//! a slow producer from one that has nothing to say.

use collector_common::{Class, Nanos, Pid};
use hashbrown::{HashMap, HashSet};

use crate::{
    component::Context,
    store::{Edge, Party},
};

const MOST: usize = 256;
const INTERVAL: Nanos = Nanos(250_000_000);

#[derive(Clone, Copy)]
struct Reading {
    at: Nanos,
    cpu: Nanos,
}

/// The first and the last reading of each.
#[derive(Default)]
pub struct Outsiders(HashMap<Pid, [Reading; 2]>);

impl Outsiders {
    pub fn watch_waker(&mut self, cx: &Context, edge: &Edge) {
        if let Some(Party::Outside(pid, _)) = edge.waker
            && edge.sleep.instrument.kernel_class() == Some(Class::PIPE)
        {
            self.watch(cx, pid);
        }
    }

    fn watch(&mut self, cx: &Context, pid: Pid) {
        let at = cx.kernel.now();
        if self.0.get(&pid).is_some_and(|[_, last]| at.since(last.at) < INTERVAL) {
            return;
        }
        let Some(cpu) = cx.proc.cpu_time(pid) else { return };
        if self.0.len() >= MOST {
            self.0.clear();
        }
        self.0.entry(pid).or_insert([Reading { at, cpu }; 2])[1] = Reading { at, cpu };
    }

    /// Those that were on a CPU for most of the time.
    pub fn busy(&self) -> HashSet<Pid> {
        let is_busy = |[first, last]: &[Reading; 2]| {
            2 * last.cpu.since(first.cpu).0 > last.at.since(first.at).0
        };
        self.0.iter().filter(|(_, readings)| is_busy(readings)).map(|(&pid, _)| pid).collect()
    }
}
