//! Who waited for whom, and how long peers took to reply.

use std::sync::Arc;

use super::{
    Relation,
    Type::{Address, Integer, Name, Picos, Text},
    Value,
    declare::Table,
};
use crate::{
    arch,
    store::{Edge, EdgeLabel, EdgeStat, Handle, Level, Object, Party, Store, Summary, Truncate},
    text, units,
};

struct Row {
    stat: EdgeStat,
    /// `None` for the rest.
    label: Option<Arc<EdgeLabel>>,
    names: [Option<String>; 2],
}

impl Row {
    fn edge(&self) -> Option<&Edge> {
        self.label.as_ref().map(|it| &it.edge)
    }

    /// The waker, or else the holder of a lock that was not got.
    fn other(&self, is_holder: bool) -> Option<&Party> {
        self.edge().filter(|it| it.sleep.hint.names_holder() == is_holder)?.waker.as_ref()
    }
}

fn thread_id(party: Option<&Party>) -> Value {
    if let Some(Party::Thread(id, _)) = party { (*id).into() } else { Value::Null }
}

fn pid(party: Option<&Party>) -> Value {
    if let Some(Party::Thread(_, pid) | Party::Outside(pid, _)) = party {
        (*pid).into()
    } else {
        Value::Null
    }
}

fn rows(store: &Store, summary: &Summary<EdgeStat, EdgeLabel>) -> Vec<Row> {
    let threads = store.actors(Level::Thread).labelled();
    let threads: hashbrown::HashMap<_, _> =
        threads.map(|(_, it, label)| (it.thread_id(), label)).collect();
    let name = |party: Option<&Party>| match party? {
        Party::Thread(id, _) => Some(threads.get(id)?.name.to_string()),
        Party::Ended(label) if label.detail.as_ref() != Some(&label.name) => {
            Some(text::without_numbers(&label.name))
        }
        Party::Ended(label) | Party::Outside(_, label) => {
            Some(label.name.to_string()).filter(|it| !it.is_empty())
        }
    };
    let row = |(stat, key): (EdgeStat, Option<(Handle, _)>)| {
        let row = Row { stat, label: key.map(|it| it.1), names: [None, None] };
        Row { names: [name(row.edge().map(|it| &it.waiter)), name(row.other(false))], ..row }
    };
    let mut rows: Vec<_> = summary.rows().into_iter().map(row).collect();
    rows.sort_by_key(|it| std::cmp::Reverse(it.stat.stat.sum()));
    rows
}

fn waiter(table: Table<Row>) -> Table<Row> {
    table
        .column("WAITING_THREAD_ID", Integer, |row| thread_id(row.edge().map(|it| &it.waiter)))
        .about("NULL once it has ended and its rows have been folded; with the rest of the key, for the rows that found no room or have been recycled")
        .lookup("EVENT_NAME", Name, |row, store| {
            Some(Arc::clone(&store.instrument(row.edge()?.sleep.instrument)?.name))
        })
        .column("OBJECT_NAME", Text, |row| match &row.edge()?.sleep.object {
            Object::Io(label, _) => Some(label.endpoint()),
            Object::None | Object::Lock(_) => None,
        })
        .about("A connection goes by the address of its server's end")
}

fn source(table: Table<Row>) -> Table<Row> {
    table.lookup("SOURCE", Text, |row, store| store.site_name(row.edge()?.sleep.site))
}

fn waiting_process(table: Table<Row>) -> Table<Row> {
    table
        .column("WAITING_PID", Integer, |row| pid(row.edge().map(|it| &it.waiter)))
        .column("WAITING_NAME", Text, |row| row.names[0].clone())
        .about("The thread's. In a folded row, each number in it is a `*`")
}

fn edges() -> Relation {
    let table = waiter(Table::adding_up(|store| rows(store, &store.edges)))
        .column("OBJECT_INSTANCE_BEGIN", Address, |row| match &row.edge()?.sleep.object {
            Object::Lock(address) => Some(address.0),
            Object::Io(label, number) if label.socket.is_none() => Some(*number),
            Object::Io(..) | Object::None => None,
        })
        .about("NULL for a socket, since a row may hold many");
    let table = source(table)
        .column("WAKER_KIND", Name, |row| Some(row.edge()?.waker_kind?.name()))
        .about("`thread`, `timer`, `disk`, `network`, `signal` or `other`")
        .column("WAKING_THREAD_ID", Integer, |row| thread_id(row.other(false)))
        .about("NULL outside the targets")
        .column("WAKING_PID", Integer, |row| pid(row.other(false)))
        .about("NULL in an interrupt, in which the running process is a bystander")
        .column("WAKING_NAME", Text, |row| row.names[1].clone())
        .about("A target's thread, or another process")
        .lookup("WAKING_SOURCE", Text, |row, store| {
            let site = store.sites.label(row.edge()?.waker_site)?;
            Some(site.own_frames().first()?.site().to_owned())
        })
        .about("Where a traced waker was: for a lock, where it was released. NULL after a sleep of under 100 us on anything but a lock or a futex. At high rates, `--light` [samples](states.md#wakers-at-high-rates) it for short sleeps")
        .column("COUNT_STAR", Integer, |row| row.stat.stat.count)
        .about("The waits that slept")
        .column("SUM_TIMER_WAIT", Picos, |row| row.stat.stat.sum())
        .about("Their time asleep. A call that slept several times goes by its last waker")
        .column("MAX_TIMER_WAIT", Picos, |row| row.stat.stat.max());
    let table = waiting_process(table)
        .column("SYSTEM_CALL", Name, |row| arch::calls::name(row.edge()?.sleep.call))
        .column("HOLDING_PID", Integer, |row| pid(row.other(true)))
        .about("Who held the lock: for the sleeps between failed tries on a file, and for a wait that a timeout or a signal ended")
        ;
    super::runtimes::columns(table, |row| row.edge().map(|it| it.sleep.site).unwrap_or_default())
        .column("SUM_TIMER_SKIPPED", Picos, |row| units::Picos::from(row.stat.skipped))
        .about("If WAKING_SOURCE was sampled, or for the GIL SOURCE too: an estimate of the further time that belongs to it, and is in rows where it is NULL")
        .truncates(Truncate::Edges)
        .named("wait_edges", "Who or what ended each thread's sleeps")
}

fn replies() -> Relation {
    let table = source(waiter(Table::adding_up(|store| rows(store, &store.replies))))
        .about("Of the request")
        .stat("WAIT", |row| row.stat.stat);
    waiting_process(table).truncates(Truncate::Replies).named(
        "socket_replies",
        "The time from a request to its reply, on the connections that the targets made",
    )
}

pub fn relations() -> Vec<Relation> {
    vec![edges(), replies()]
}
