//! The rows of files, sockets and pipes.

use std::collections::BTreeMap;

use collector_common::Direction;

use super::{Row, Tables, time, waits_and_sleeps};
use crate::{
    history::{
        amount::Amount,
        series::{Series, Text},
    },
    instrument::{IoKind, Resource, WaitClass},
    tables::Value,
};

/// `by_direction` is in the order of [`Direction::ALL`].
fn io(kind: IoKind, by_direction: [Amount; 4]) -> Row {
    let ([read, write, sync, mut misc], mut all) = (by_direction, Amount::default());
    by_direction.into_iter().for_each(|it| all.add(it));
    misc.add(sync);
    let bytes = |it: Amount| Some(it.bytes).filter(|&bytes| bytes > 0 || it.count == 0);
    let each = row!(
        COUNT_READ: read.count, SUM_TIMER_READ: time(read.time), MAX_TIMER_READ: time(read.max), SUM_NUMBER_OF_BYTES_READ: bytes(read),
        COUNT_WRITE: write.count, SUM_TIMER_WRITE: time(write.time), MAX_TIMER_WRITE: time(write.max), SUM_NUMBER_OF_BYTES_WRITE: bytes(write),
        COUNT_MISC: misc.count, SUM_TIMER_MISC: time(misc.time), MAX_TIMER_MISC: time(misc.max),
    );
    let syncs = row!(COUNT_SYNC: sync.count, SUM_TIMER_SYNC: time(sync.time), MAX_TIMER_SYNC: time(sync.max));
    [waits_and_sleeps(all), each, if kind == IoKind::File { syncs } else { Vec::new() }].concat()
}

impl Tables<'_> {
    pub(super) fn add_objects(&mut self) {
        let (mut objects, mut instruments) = (
            BTreeMap::<_, [Amount; Direction::ALL.len()]>::new(),
            BTreeMap::<_, [Amount; Direction::ALL.len()]>::new(),
        );
        let mut longest = BTreeMap::new();
        for (series, amount) in self.window.series() {
            let Series::Object { instrument, name, direction, source, .. } = series else {
                continue;
            };
            let known = longest.entry((instrument, name)).or_insert((0, source));
            *known = (*known).max((amount.max, source));
            let at = usize::from(*direction).min(Direction::Misc as usize);
            objects.entry((instrument, name)).or_default()[at].add(amount);
            instruments.entry(instrument).or_default()[at].add(amount);
        }
        let tables = |instrument: &Text| match WaitClass::of(instrument).resource {
            Resource::Io(kind @ IoKind::File) => {
                Some((kind, "file_summary_by_event_name", "file_summary_by_instance", "FILE_NAME"))
            }
            Resource::Io(kind @ IoKind::Socket) => Some((
                kind,
                "socket_summary_by_event_name",
                "socket_summary_by_instance",
                "OBJECT_NAME",
            )),
            Resource::Io(kind @ IoKind::Pipe) => Some((
                kind,
                "pipe_summary_by_event_name",
                "pipe_summary_by_instance",
                "OBJECT_NAME",
            )),
            _ => None,
        };
        for (number, ((instrument, name), amounts)) in (1usize..).zip(objects) {
            let source = longest.get(&(instrument, name)).and_then(|it| it.1.clone());
            if let Some(((kind, _, table, column), name)) = tables(instrument).zip(name.clone()) {
                self.push(
                    table,
                    [
                        vec![(column, name.into())],
                        row!(EVENT_NAME: &**instrument, OBJECT_INSTANCE_BEGIN: number, SOURCE: source),
                        io(kind, amounts),
                    ],
                );
            }
        }
        for (instrument, amounts) in instruments {
            tables(instrument).into_iter().for_each(|(kind, table, ..)| {
                self.push(table, [row!(EVENT_NAME: &**instrument), io(kind, amounts)])
            });
        }
    }
}
