//! Times each reply on a connection that the target made, from the last send before it. So a slow
//! peer shows even where the thread waits for it in `epoll_wait`.

use std::sync::Arc;

use collector_common::{Direction, Nanos, Op};
use hashbrown::HashMap;

use super::sleep_of;
use crate::{
    component::Context,
    store::{
        Edge, EdgeKind, EdgeStat, Handle, Hint, IoObject, Label, Object, Observed, Outcome, Party,
        Stat, Unanswered,
    },
};

/// A socket can end with no `close`, as its process does.
const MOST_CONNECTIONS: usize = 65_536;

struct Request {
    sent: Observed,
    at: Nanos,
    socket: Arc<Label>,
}

struct Totals {
    edge: Edge,
    stat: EdgeStat,
    last_reply: Nanos,
}

#[derive(Default)]
pub struct Replies {
    /// By [`IoObject::id`].
    requests: HashMap<u64, Request>,
    /// By the thread, the call site and the peer.
    totals: HashMap<(u32, Handle, String), Totals>,
}

impl Replies {
    pub fn take(&mut self, cx: &Context, wait: &Observed, socket: &IoObject) {
        let Some((_, end)) = wait.times else { return };
        let has_moved = wait.bytes > Some(0);
        match wait.op.direction() {
            Direction::Write if has_moved => {
                if self.requests.len() >= MOST_CONNECTIONS {
                    self.requests.clear();
                }
                let request = Request { sent: *wait, at: end, socket: Arc::clone(&socket.label) };
                self.requests.insert(socket.id(), request);
            }
            Direction::Read if has_moved => {
                self.requests.remove(&socket.id()).map(|it| self.answer(cx, &it, end));
            }
            // The peer has closed it.
            Direction::Read if wait.outcome == Outcome::OK => {
                _ = self.requests.remove(&socket.id())
            }
            _ if wait.op == Op::CLOSE => _ = self.requests.remove(&socket.id()),
            _ => {}
        }
    }

    fn answer(&mut self, cx: &Context, request: &Request, now: Nanos) -> Option<()> {
        let Request { sent, at, socket } = request;
        let waiter = cx.writer.waiter(sent.tid)?;
        let totals =
            self.totals.entry((sent.tid.0, sent.site, socket.endpoint())).or_insert_with(|| {
                let sleep = sleep_of(sent, Object::Io(Arc::clone(socket), 0), Hint::None);
                let edge =
                    Edge { waiter, sleep, waker_kind: None, waker: None, waker_site: Handle::NONE };
                Totals { edge, stat: EdgeStat::default(), last_reply: Nanos(0) }
            });
        totals.stat.stat.add(&Stat::of(Some(now.since(*at))));
        totals.stat.outstanding.0 += now.since(totals.last_reply.max(*at)).0;
        totals.last_reply = now;
        Some(())
    }

    pub fn flush(&mut self, cx: &mut Context) {
        /// Until then a slower reply may still overlap the last.
        const KEPT: Nanos = Nanos(10_000_000_000);
        let now = cx.kernel.now();
        self.totals.retain(|_, totals| {
            let stat = std::mem::take(&mut totals.stat);
            if stat.stat.count > 0 {
                cx.writer.record_edge(EdgeKind::Reply, totals.edge.clone(), stat);
            }
            now.since(totals.last_reply) < KEPT
        });
    }

    pub fn unanswered(&self, cx: &Context, now: Nanos) -> Vec<Unanswered> {
        let describe = |Request { sent, at, socket }: &Request| match cx.writer.waiter(sent.tid)? {
            Party::Thread(thread, _) => {
                Some(Unanswered { thread, peer: Arc::clone(socket), time: now.since(*at) })
            }
            Party::Ended(_) | Party::Outside(..) => None,
        };
        self.requests.values().filter_map(describe).collect()
    }

    /// Call when replies may go unseen.
    pub fn forget_requests(&mut self) {
        self.requests.clear();
    }
}
