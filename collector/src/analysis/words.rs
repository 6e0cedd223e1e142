//! Names threads, places and times for the sentences of a finding.

use super::{
    graph::{Edge, Graph, Kind, Node, PlaceId, Places, share},
    tally::{Tally, group_by},
};
use crate::{
    frame::{Frame, short_function},
    text::without_numbers,
    units::{grouped, short_time},
};

pub fn time(seconds: f64) -> String {
    short_time(seconds * 1e12)
}

pub fn percent(part: f64, whole: f64) -> String {
    format!("{:.0}%", 100.0 * share(part, whole).min(1.0))
}

/// `a`, `a and b`, or `a, b and c`.
pub fn list(items: &[String]) -> String {
    match items {
        [rest @ .., last] if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => items.concat(),
    }
}

/// `lead` and then the text, if there is one.
pub fn after(lead: &str, text: Option<&str>) -> String {
    text.map(|text| format!("{lead}{text}")).unwrap_or_default()
}

/// `deposit (shop.cpp:8)`
pub fn frame(frame: &Frame) -> String {
    Frame { function: short_function(&frame.function), source: frame.source.clone() }.to_string()
}

#[derive(Clone, Copy)]
pub struct Words<'a> {
    pub graph: &'a Graph,
    pub places: &'a dyn Places,
}

impl Words<'_> {
    /// `xz (pid 7)` or `audit (thread 9)`.
    pub fn thread(self, node: Node) -> String {
        let thread = &self.graph[node];
        let name = if thread.name.is_empty() { "a process" } else { &thread.name };
        match (thread.pid, thread.tid) {
            (Some(pid), Some(tid)) if pid.main_thread() != tid => format!("{name} (thread {tid})"),
            (Some(pid), _) => format!("{name} (pid {pid})"),
            _ => name.to_owned(),
        }
    }

    /// Each pool's name and its number of threads, in the order of their first among `nodes`.
    fn pools(self, nodes: &[Node]) -> Vec<(String, u64)> {
        let pools = group_by(nodes.iter().enumerate(), |it| self.graph[*it.1].pool);
        let mut pools: Vec<_> = pools.into_values().collect();
        pools.sort_by_key(|pool| pool[0].0);
        let describe = |pool: Vec<(usize, &Node)>| {
            let (threads, first) =
                (pool.iter().map(|it| &self.graph[*it.1]), &self.graph[*pool[0].1]);
            let is_alike = threads
                .clone()
                .all(|it| it.name == first.name && (it.count == 1 || it.name == it.program));
            let name = if is_alike { first.name.to_string() } else { without_numbers(&first.name) };
            (name, threads.map(|it| it.count).sum())
        };
        pools.into_iter().map(describe).collect()
    }

    pub fn count(self, nodes: &[Node]) -> u64 {
        nodes.iter().map(|&it| self.graph[it].count).sum()
    }

    /// `threads` or `processes`.
    pub fn noun(self, nodes: &[Node]) -> &'static str {
        let is_main = |&node: &Node| {
            let thread = &self.graph[node];
            thread.pid.is_some_and(|pid| thread.tid.is_none_or(|tid| tid == pid.main_thread()))
        };
        if nodes.iter().all(is_main) { "processes" } else { "threads" }
    }

    /// One by its name and id, and several as `3 threads (order-*)`.
    pub fn threads(self, nodes: &[Node]) -> String {
        const MOST_NAMES: usize = 3;
        if let ([only], 1) = (nodes, self.count(nodes)) {
            return self.thread(*only);
        }
        let mut names: Vec<_> = self.pools(nodes).into_iter().map(|it| it.0).collect();
        if names.len() > MOST_NAMES {
            names.splice(MOST_NAMES.., ["others".to_owned()]);
        }
        format!("{} {} ({})", grouped(self.count(nodes)), self.noun(nodes), list(&names))
    }

    /// The WAITERS column: `order-* (3), main (1)`.
    pub fn waiters(self, nodes: &[Node]) -> Option<String> {
        const MOST_NAMES: usize = 8;
        let pools = self.pools(nodes).into_iter().take(MOST_NAMES);
        let names: Vec<_> = pools.map(|(name, count)| format!("{name} ({count})")).collect();
        (!names.is_empty()).then(|| names.join(", "))
    }

    /// The BLOCKER column: `shop (pid 7), audit (thread 9)`.
    pub fn blocker(self, nodes: &[Node]) -> Option<String> {
        let first = &self.graph[*nodes.first()?];
        let pid = first.pid.filter(|&pid| nodes.iter().all(|&it| self.graph[it].pid == Some(pid)));
        let (process, threads) =
            (pid.map(|pid| format!("{} (pid {pid})", first.program)), self.threads(nodes));
        Some(match process {
            Some(process) if self.noun(nodes) == "threads" => format!("{process}, {threads}"),
            _ => threads,
        })
    }

    pub fn place(self, place: Option<PlaceId>) -> Option<String> {
        self.places.frames(place?).first().map(frame)
    }

    /// The one or two places with most of the time. Several call sites can be one line.
    pub fn places(self, places: &Tally<Option<PlaceId>>) -> Option<String> {
        const MOST_NAMED: usize = 16;
        let ranked = places.ranked().into_iter().take(MOST_NAMED);
        let frames: Vec<_> = ranked
            .filter_map(|(place, time)| {
                Some((self.places.frames(place?).into_iter().next()?, time))
            })
            .collect();
        // A frame whose line is not known goes with another in its function.
        let name = |own: &Frame| {
            let is_alike = |it: &&Frame| {
                own.source.is_none() && it.source.is_some() && it.function == own.function
            };
            frame(frames.iter().map(|it| &it.0).find(is_alike).unwrap_or(own))
        };
        let names: Tally<_> = frames.iter().map(|(frame, time)| (name(frame), *time)).collect();
        let is_large = |it: &(String, f64)| it.1 >= 0.2 * places.total();
        let mut chosen: Vec<_> =
            names.ranked().into_iter().take(2).filter(is_large).map(|it| it.0).collect();
        if chosen.is_empty() && names.total() >= 0.5 * places.total() {
            chosen = names.top().map_or(Vec::new(), |it| vec![it.0, "elsewhere".to_owned()]);
        }
        (!chosen.is_empty()).then(|| list(&chosen))
    }

    /// With its caller, where that is known, since a sleep or a sync is often in a small helper.
    pub fn place_and_caller(self, edge: &Edge) -> Option<String> {
        let frames = self.places.frames(edge.place?);
        let stack = edge.stack.map(|it| self.places.frames(it)).unwrap_or_default();
        let own = frames.first()?;
        let caller = frames.get(1).or_else(|| stack.iter().skip_while(|&it| it != own).nth(1));
        let caller = caller.filter(|it| it.source.is_some() && !it.function.contains("operator()"));
        Some(frame(own) + &after(", called by ", caller.map(frame).as_deref()))
    }

    /// What a thread is doing in this sleep: `in fsync on shop.wal`.
    pub fn doing(self, edge: &Edge) -> String {
        let object = edge.object.as_deref();
        match edge.kind {
            Kind::Sleep => "asleep".to_owned(),
            Kind::Stopped => "stopped".to_owned(),
            Kind::Fault => format!("in page faults{}", after(" on ", object)),
            Kind::Lock => format!("waiting for {}", self.lock(edge)),
            _ if let Some(title) = edge.title.as_ref().filter(|_| !edge.kind.is_cause()) => {
                format!("waiting for {title}")
            }
            _ if edge.is_by_timer && !edge.kind.is_cause() => "waiting for a timeout".to_owned(),
            _ if edge.address.is_some() => format!("waiting on {}", self.lock(edge)),
            _ => format!("in {}{}", edge.what, after(" on ", object)),
        }
    }

    /// How to follow a chain that leaves the targets here.
    pub fn how_to_follow(self, node: Node) -> String {
        let pid = self.graph[node].pid.filter(|_| !self.graph[node].is_traced);
        pid.map(|pid| format!(", which is not traced: add --pid {pid} to follow it"))
            .unwrap_or_default()
    }
    /// The symbol or the file, or else the type and member.
    pub fn lock_name(self, edge: &Edge) -> Option<String> {
        let on_heap = || self.places.lock_name(edge.place.filter(|_| edge.title.is_none())?);
        edge.object.as_deref().map(str::to_owned).or_else(on_heap)
    }

    /// `mutex ledger_lock`, `the mutex in deposit`, `the GIL` or `the lock on /srv/shop.db`.
    pub fn lock(self, edge: &Edge) -> String {
        let taker = || self.places.frames(edge.place?).into_iter().next();
        match (self.lock_name(edge), &edge.title, edge.address) {
            (Some(symbol), _, Some(_)) => format!("{} {symbol}", edge.what),
            (Some(file), _, None) => format!("the lock on {file}"),
            (None, Some(title), _) => title.to_string(),
            _ if edge.kind == Kind::Lock
                && (edge.address.is_some() || edge.group.is_some())
                && let Some(it) = taker() =>
            {
                format!("the {} in {}", edge.what, short_function(it.without_offset()))
            }
            (None, None, Some(address)) => format!("the {} at {address:#x}", edge.what),
            (None, None, None) => format!("a {}", edge.what),
        }
    }
}

pub fn capitalised(text: &str) -> String {
    let mut chars = text.chars();
    chars.next().into_iter().flat_map(char::to_uppercase).chain(chars).collect()
}
