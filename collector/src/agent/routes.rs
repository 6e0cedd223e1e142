//! Unwinds the waits that come with a stack, and leaves signs so that the next ones need none.

use collector_common::{DEEP_STACK, LONGEST_ROUTE, RouteId, Sign, Trail, Wait};
use hashbrown::HashMap;

use super::{collector::Collector, waits::is_probed_call};
use crate::{
    process::{Origin, Path},
    store::Handle,
};

/// All that is wanted of a stack.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Route {
    pub origin: Origin,
    pub site: Handle,
}

/// Never shrinks, since the ring may hold any id. There are a few for each call site.
#[derive(Default)]
pub struct Routes {
    all: Vec<Route>,
    ids: HashMap<Route, RouteId>,
    path: Path,
}

impl Collector {
    /// Only a wait that came through the ring is `finished`, and knows its process's code epoch.
    #[inline]
    pub fn route(&mut self, wait: &Wait, stack: &[u8], finished: bool) -> Route {
        match self.routes.all.get((wait.route.0 as usize).wrapping_sub(1)) {
            Some(route) if finished => *route,
            _ => self.unwind(wait, stack, finished),
        }
    }

    fn unwind(&mut self, wait: &Wait, stack: &[u8], finished: bool) -> Route {
        let Some(target) = self.targets.live.get_mut(&wait.pid) else { return Route::default() };
        let origin =
            target.space.walk(wait.registers, stack, is_probed_call(wait), &mut self.routes.path);
        let site = self.routes.path.caller.map(|caller| self.site(wait.pid, caller));
        let route = Route { origin, site: site.flatten().unwrap_or_default() };
        let certain = site != Some(None) && (!self.routes.path.cut || stack.len() >= DEEP_STACK);
        // The user's functions need the stack itself, to tell which calls an exception has left.
        if finished && certain && self.functions.is_empty() {
            self.leave_signs(wait, route);
        }
        route
    }

    fn leave_signs(&mut self, wait: &Wait, route: Route) -> Option<()> {
        let Routes { all, ids, path } = &mut self.routes;
        (path.steps.len() < LONGEST_ROUTE).then_some(())?;
        let mut trail = Trail::begin(wait.pid, wait.code_epoch).then(wait.registers.ip);
        for (step, returns_to) in &path.steps {
            self.probes.post(trail, step.sign(trail)?);
            trail = trail.then(*returns_to);
        }
        let id = *ids.entry(route).or_insert_with(|| {
            all.push(route);
            RouteId(all.len() as u32)
        });
        self.probes.post(trail, Sign::arrival(trail, id)?);
        Some(())
    }
}
