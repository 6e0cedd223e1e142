//! The locks that have been waited for.

use anyhow::Result;

use super::{
    Context, Relation,
    Type::{Address, Integer, Name},
    declare::Table,
};
use crate::{
    instrument::{Family, Kind, SynchKind},
    store::{Holders, SynchInstance},
};

pub fn relations() -> Vec<Relation> {
    let nouns =
        ["mutex", "read-write lock", "condition variable", "semaphore", "barrier", "other futex"];
    SynchKind::ALL.into_iter().zip(nouns).map(|(kind, noun)| instances(kind, noun)).collect()
}

/// Each with its holders, if uprobes are watching its family.
fn rows(
    context: &Context,
    kind: SynchKind,
) -> Result<impl Iterator<Item = (SynchInstance, Option<Holders>)>> {
    context.remote.find_waits_in_progress()?;
    let store = context.store();
    let family = if kind == SynchKind::Mutex { Family::Mutex } else { Family::Rwlock };
    let watched = store.setup.load().uprobes.contains(family.class())
        && store.probes.load()[family as usize].works;
    let holders = store.holders.load();
    let instances = store.synch[kind as usize].iter().map(|(_, instance)| instance);
    let own = instances.filter(move |it| {
        store.instrument(it.instrument).is_some_and(|it| it.kind == Kind::Synch(kind))
    });
    let held = move |it: &SynchInstance| {
        holders.get(&(it.pid, it.address())).filter(|_| !it.head.has_ended()).copied()
    };
    Ok(own.map(move |it| (it, watched.then(|| held(&it).unwrap_or_default()))))
}

fn instances(kind: SynchKind, noun: &str) -> Relation {
    const OWNER: &str = "Known only with uprobes, for a lock taken since they came";
    let owner = |(_, holders): &(_, Option<Holders>)| holders.and_then(|it| Some(it.owner?.1));
    let table = Table::large(move |context| Ok(Box::new(rows(context, kind)?)))
        .instrument("NAME", |(it, _)| it.instrument)
        .column("OBJECT_INSTANCE_BEGIN", Address, |(it, _)| it.address());
    match kind {
        SynchKind::Mutex => table.column("LOCKED_BY_THREAD_ID", Integer, owner).about(OWNER),
        SynchKind::Rwlock => table
            .column("WRITE_LOCKED_BY_THREAD_ID", Integer, owner)
            .about(OWNER)
            .column("READ_LOCKED_BY_COUNT", Integer, |(_, holders)| holders.map(|it| it.readers))
            .about(OWNER),
        _ => table,
    }
    .column("PID", Integer, |(it, _)| it.pid)
    .column("ENDED", Name, |(it, _)| it.head.has_ended())
    .named(format!("{}_instances", kind.name()), format!("Each {noun} that has been seen"))
}
