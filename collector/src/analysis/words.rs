//! Names threads, places and times for the sentences of a finding.

use super::{
    graph::{Edge, Graph, Kind, Node, PlaceId, Places, share},
    tally::{Tally, group_by},
};
use crate::{
    frame::Frame,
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

/// Without the parameters and template arguments of C++ and Rust, which can fill a screen.
fn short_function(name: &str) -> String {
    const LONGEST: usize = 60;
    // Go's `main.(*T).f` has no parameters, and `<T as Trait>::f` needs its brackets.
    let is_kept = name.contains(".(") || name.starts_with('<') || name.contains("operator<");
    let (mut short, mut depth) = (String::new(), 0usize);
    for c in name.replace("(anonymous namespace)::", "").replace("operator()", "operator\0").chars()
    {
        depth += usize::from(!is_kept && matches!(c, '<' | '('));
        short.extend((depth == 0).then_some(c));
        depth = depth.saturating_sub(matches!(c, '>' | ')').into());
    }
    let short = short.replace('\0', "()").replace(" const", "");
    let short = Some(short.trim()).filter(|it| !it.is_empty()).unwrap_or(name);
    match short.char_indices().nth_back(LONGEST) {
        Some((at, _)) => format!("…{}", &short[at..]),
        None => short.to_owned(),
    }
}

/// `deposit (shop.cpp:8)`
pub fn frame(frame: &Frame) -> String {
    Frame { function: short_function(&frame.function), source: frame.source.clone() }.to_string()
}

#[derive(Clone, Copy)]
pub struct Words<'a> {
    pub graph: &'a Graph,
    pub places: Places<'a>,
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
        (self.places)(place?).first().map(frame)
    }

    /// The one or two places with most of the time. Several call sites can be one line.
    pub fn places(self, places: &Tally<Option<PlaceId>>) -> Option<String> {
        const MOST_NAMED: usize = 16;
        let ranked = places.ranked().into_iter().take(MOST_NAMED);
        let names: Tally<_> =
            ranked.filter_map(|(place, time)| Some((self.place(place)?, time))).collect();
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
        let frames = (self.places)(edge.place?);
        let stack = edge.stack.map(self.places).unwrap_or_default();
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
            Kind::Lock => format!("waiting for {}", lock(edge)),
            _ if edge.is_by_timer && !edge.kind.is_cause() => "waiting for a timeout".to_owned(),
            _ if edge.address.is_some() => format!("waiting on {}", lock(edge)),
            _ => format!("in {}{}", edge.what, after(" on ", object)),
        }
    }

    /// How to follow a chain that leaves the targets here.
    pub fn how_to_follow(self, node: Node) -> String {
        let pid = self.graph[node].pid.filter(|_| !self.graph[node].is_traced);
        pid.map(|pid| format!(", which is not traced: add --pid {pid} to follow it"))
            .unwrap_or_default()
    }
}

/// `mutex ledger_lock`, `the mutex at 0x55d0` or `the lock on /srv/shop.db`.
pub fn lock(edge: &Edge) -> String {
    match (&edge.object, edge.address) {
        (Some(symbol), Some(_)) => format!("{} {symbol}", edge.what),
        (Some(file), None) => format!("the lock on {file}"),
        (None, Some(address)) => format!("the {} at {address:#x}", edge.what),
        (None, None) => format!("a {}", edge.what),
    }
}

#[cfg(test)]
mod tests {
    use super::short_function;

    #[test]
    fn a_function_keeps_its_name_and_loses_its_parameters() {
        for (name, short) in [
            ("ns::Pool<std::pair<int, int> >::take(int (*)()) const", "ns::Pool::take"),
            ("main::{lambda()#1}::operator()() const", "main::{lambda#1}::operator()"),
            ("main.(*Ledger).post", "main.(*Ledger).post"),
            ("<shop::Till as core::ops::Drop>::drop", "<shop::Till as core::ops::Drop>::drop"),
            ("(", "("),
        ] {
            assert_eq!(short_function(name), short);
        }
    }
}
