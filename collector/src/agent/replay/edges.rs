//! Wakers, failed tries on a file lock, and replies.

use std::ops::Range;

use collector_common::{
    Class, Kind, Nanos, Op, Path, Socket, Tid, Token, Wait, WaitFlags, Wake, WakeKind,
};
use nix::libc;

use super::{BORN, MAIN, PID, Replay, WORKER, sleep, task, wait};

const OBJECT: Token = Token(77);

fn ended_by(wait: Wait, kind: WakeKind, tid: Tid) -> Wait {
    let pid = if tid == Tid(0) { Default::default() } else { PID };
    let wake = Wake { kind, pid, tid, ..Wake::default() };
    Wait { wake, blocked: wait.end.since(wait.start), ..wait }
}

fn on_object(class: Class, op: Op, times: Range<u64>, result: i64) -> Wait {
    let mut call = Wait { result, ..wait(MAIN, class, op, times) };
    call.flags.set(WaitFlags::SIZED, !class.is_file_lock());
    (call.io_mut().object, call.io_mut().bytes) = (OBJECT, result.max(0) as u64);
    call
}

#[test]
fn each_waker_has_its_edge_and_an_ended_one_keeps_its_time() {
    let replay = Replay::new();
    let poll = |times| wait(MAIN, Class::POLL, Op::IDLE, times);
    replay.push(ended_by(poll(0..10), WakeKind::THREAD, WORKER));
    replay.push(ended_by(poll(20..25), WakeKind::TIMER, Tid(0)));
    replay.push(ended_by(poll(30..50), WakeKind::THREAD, WORKER));
    replay.push(poll(60..61));
    replay.push(task(Kind::EXIT, WORKER, BORN, ""));
    assert_eq!(
        replay.rows(
            "SELECT WAKER_KIND, WAKING_THREAD_ID, COUNT_STAR, SUM_TIMER_WAIT DIV 1000 FROM wait_edges"
        ),
        ["thread 2 2 30", "timer NULL 1 5"]
    );
}

#[test]
fn sleeps_are_waits_for_a_lock_only_while_they_lie_between_failed_tries() {
    let replay = Replay::new();
    let name =
        Path { kind: Kind::FILE_NAME, class: Class::REGULAR, token: OBJECT, ..Path::default() };
    replay.push_with(name, b"shop.db\0");
    let try_lock = |at, result| on_object(Class::FCNTL, Op::TRY_WRITE_LOCK, at..at + 1, result);
    let nap = |at| ended_by(sleep(MAIN, at..at + 10), WakeKind::TIMER, Tid(0));
    for at in [0, 20, 40] {
        replay.push(try_lock(at, -i64::from(libc::EAGAIN)));
        replay.push(nap(at + 2));
    }
    replay.push(try_lock(60, 0));
    replay.push(nap(62));
    let mut rows = replay.rows("SELECT OBJECT_NAME, COUNT_STAR FROM wait_edges");
    rows.sort();
    // After one failed try the thread may be giving up, so its first sleep is only a sleep.
    assert_eq!(rows, ["/shop.db 2", "NULL 2"]);
}

#[test]
fn a_reply_is_timed_from_the_last_send_and_data_with_no_request_is_not() {
    let replay = Replay::new();
    let mut socket = Socket {
        kind: Kind::SOCKET_NAME,
        class: Class::TCP,
        family: libc::AF_INET as u16,
        peer_port: 80u16.to_be_bytes(),
        token: OBJECT,
        is_client: 1,
        ..bytemuck::Zeroable::zeroed()
    };
    socket.peer_ip[..4].copy_from_slice(&[127, 0, 0, 1]);
    replay.push(socket);
    let would_block = -i64::from(libc::EAGAIN);
    for (op, end, result) in [
        (Op::WRITE, 10, 5),
        (Op::WRITE, 20, 5),
        (Op::READ, 30, would_block),
        (Op::READ, 120, 5),
        (Op::READ, 500, 5),
    ] {
        replay.push(on_object(Class::TCP, op, end - 1..end, result));
    }
    replay.kernel.state().now = Nanos(600);
    assert_eq!(
        replay.rows("SELECT OBJECT_NAME, COUNT_STAR, SUM_TIMER_WAIT DIV 1000 FROM socket_replies"),
        ["127.0.0.1:80 1 100"]
    );
}
