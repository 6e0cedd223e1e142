//! A lock on the heap, a condition, a channel and a parked thread. With `--cfg lot`, the first two
//! are parking_lot's.

#[cfg(not(lot))]
use std::sync::{Condvar, Mutex};
use std::{
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

#[cfg(lot)]
use parking_lot::{Condvar, Mutex};

const NAP: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Till {
    sales: u64,
    drawer: Mutex<u64>,
}

#[inline(never)]
fn ring_up(till: &Till) {
    let guard = till.drawer.lock(); // site: lock
    thread::sleep(NAP);
    std::hint::black_box((till.sales, guard));
}

fn main() {
    let till = Arc::new(Till::default());
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..10).for_each(|_| (ring_up(&till), thread::sleep(NAP / 5)).0));
        }
    });
    let (changed, (_sender, inbox)) = (Condvar::new(), mpsc::channel::<()>());
    #[cfg(not(lot))]
    let _ = changed.wait_timeout(till.drawer.lock().unwrap(), NAP); // site: condition
    #[cfg(lot)]
    let _ = changed.wait_for(&mut till.drawer.lock(), NAP); // site: queued condition
    let _ = inbox.recv_timeout(NAP); // site: channel
    thread::park_timeout(NAP); // site: idle
}
