//! The uprobes of `--uprobes go`, on the entries of `runtime.gopark` and `runtime.ready`.

use aya_ebpf::{macros::uprobe, programs::ProbeContext};
use collector_common::{Address, GoPoint, GoroutineEvent, Kind, Loss};

use crate::{clock, kernel::read_user, maps::lose, ring, task::Task, uprobe};

#[uprobe]
fn goroutine(context: ProbeContext) -> u32 {
    let Some((regs, cookie)) = uprobe::enter_probe(&context) else { return 0 };
    let ([running, argument], frame, task) = (regs.go_arguments(), regs.frame(), Task::current());
    let pushed = ring::push_in_place(|event: &mut GoroutineEvent| {
        (event.kind, event.point) = (Kind::GOROUTINE, GoPoint(cookie as u8));
        (event.pid, event.tid, event.time) = (task.pid(), task.tid(), clock::fine());
        event.goroutine = Address(if cookie as u8 == GoPoint::PARK.0 { running } else { argument });
        // Go keeps frame pointers, and they lead from a thread's own stack back to the goroutine's.
        let mut next = [frame.bp.0, regs.return_address().0];
        for address in &mut event.return_addresses {
            *address = Address(next[1]);
            if next[1] == 0 {
                break;
            }
            next = if next[0] == 0 { [0; 2] } else { read_user(next[0]).0 };
        }
    });
    if !pushed {
        lose(Loss::GOROUTINE);
    }
    0
}
