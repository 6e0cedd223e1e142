//! The locks that have been waited for.

use super::{
    Relation,
    Type::{Address, Integer, Name},
    declare::Table,
};
use crate::{instrument::SynchKind, store::SynchInstance};

pub fn relations() -> Vec<Relation> {
    let nouns =
        ["mutex", "read-write lock", "condition variable", "semaphore", "barrier", "other futex"];
    SynchKind::ALL.into_iter().zip(nouns).map(|(kind, noun)| instances(kind, noun)).collect()
}

fn instances(kind: SynchKind, noun: &str) -> Relation {
    let table = Table::<SynchInstance>::of(move |store| {
        store.synch[kind as usize].iter().map(|(_, instance)| instance).collect()
    })
    .instrument("NAME", |row| row.instrument)
    .column("OBJECT_INSTANCE_BEGIN", Address, SynchInstance::address);
    match kind {
        SynchKind::Mutex => table.null("LOCKED_BY_THREAD_ID", Integer),
        SynchKind::Rwlock => {
            table.null("WRITE_LOCKED_BY_THREAD_ID", Integer).null("READ_LOCKED_BY_COUNT", Integer)
        }
        _ => table,
    }
    .column("PID", Integer, |row| row.pid)
    .column("ENDED", Name, |row| row.head.has_ended())
    .named(format!("{}_instances", kind.name()), format!("Each {noun} that has been seen"))
}
