//! Whatever is lost is counted, and a wait that did not fit in the ring stays in the totals.

use collector_common::{Class, CompactWait, Direction, Kind, Loss, Nanos, Op, Path, Task, Token};

use super::{BORN, MAIN, Replay, sleep, task, wait};
use crate::probe::fake::Overflow;

#[test]
fn waits_that_did_not_fit_in_the_ring_stay_in_the_totals() {
    let replay = Replay::new();
    replay.push(sleep(MAIN, 0..5));
    let extremes = Some((Nanos(10), Nanos(70)));
    let overflow = Overflow {
        class: Class::SLEEP,
        direction: Direction::Misc,
        count: 3,
        sum: Nanos(100),
        bytes: 0,
        count_blocked: 3,
        blocked: Nanos(90),
        extremes,
    };
    replay.kernel.state().overflow.push(overflow);
    replay.kernel.state().losses.insert(Loss::RING_EVENT, 3);
    for _ in 0..2 {
        assert_eq!(replay.totals(), ["wait/idle/sleep 4 105"]);
        assert_eq!(replay.losses(), ["Performance_schema_ring_events_lost 3"]);
    }
}

#[test]
fn a_record_of_an_unknown_kind_or_a_short_one_is_counted_and_changes_nothing() {
    let replay = Replay::new();
    replay.push(Task { kind: Kind(200), ..task(Kind::EXIT, MAIN, BORN, "") });
    replay.push([Kind::WAIT.0; 8]);
    assert_eq!(replay.losses(), ["Performance_schema_unknown_records_lost 2"]);
    assert_eq!(replay.rows("SELECT ENDED FROM threads"), ["NO", "NO"]);
}

#[test]
fn a_wait_whose_name_was_lost_counts_in_its_instrument_until_the_name_comes() {
    let replay = Replay::new();
    let mut read = wait(MAIN, Class::REGULAR, Op::READ, 0..10);
    read.io_mut().object = Token(7);
    let read = CompactWait::of(&read, Kind::COMPACT_WAIT);
    (0..2).for_each(|_| replay.push(read));
    let name =
        Path { kind: Kind::FILE_NAME, class: Class::REGULAR, token: Token(7), ..Path::default() };
    replay.push_with(name, b"data\0srv\0");
    (0..3).for_each(|_| replay.push(read));
    assert_eq!(replay.totals(), ["wait/io/file/os/regular 5 50"]);
    assert_eq!(
        replay.rows("SELECT FILE_NAME, COUNT_STAR FROM file_summary_by_instance"),
        ["/srv/data 3"]
    );
    assert_eq!(replay.losses(), ["Performance_schema_object_names_lost 2"]);
}
