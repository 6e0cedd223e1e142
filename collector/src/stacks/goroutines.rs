//! The call sites of goroutines, from the return addresses that the probes follow by frame pointers.

use collector_common::{Address, GoPoint, GoroutineEvent, Pid};
use hashbrown::HashMap;

use super::{locations::Locations, site::Annotation};
use crate::{component::Context, process::AddressSpace, runtimes::go, store::Handle};

const MOST_CHAINS: usize = 1 << 14;

/// By each process's chains of return addresses.
#[derive(Default)]
pub struct GoroutineSites(HashMap<Pid, HashMap<Vec<Address>, Option<Handle>>>);

impl GoroutineSites {
    pub fn of(
        &mut self,
        cx: &mut Context,
        space: &mut AddressSpace,
        locations: &mut Locations,
        event: &GoroutineEvent,
    ) -> Option<Handle> {
        let all = &event.return_addresses;
        let chain = &all[..all.iter().position(|it| it.0 == 0).unwrap_or(all.len())];
        let known = self.0.entry(event.pid).or_default();
        if known.len() >= MOST_CHAINS {
            known.clear();
        }
        *known.entry_ref(chain).or_insert_with(|| {
            let calls: Vec<_> = chain.iter().map(|it| Address(it.0 - 1)).collect();
            let callers = space.callers(&calls);
            let below = calls.iter().take_while(|&it| Some(it) != callers.last());
            let functions: Vec<_> = below.filter_map(|&it| space.function_name(it)).collect();
            let wait =
                if event.point == GoPoint::PARK { Some(go::classify(&functions)?) } else { None };
            locations.site(&mut cx.writer, space, &callers, Annotation { wait, frames: Vec::new() })
        })
    }

    pub fn end(&mut self, pid: Pid) {
        self.0.remove(&pid);
    }
}
