//! Three threads share a mutex, beside eight that wait for a condition or a message.

use std::{
    sync::{Arc, Condvar, Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> thread::JoinHandle<()> {
    thread::Builder::new().name(name).spawn(work).unwrap()
}

#[inline(never)]
fn ring_up(till: &Mutex<u64>) {
    let mut total = till.lock().unwrap();
    let began = Instant::now();
    while began.elapsed() < Duration::from_millis(2) {
        *total += 1;
    }
}

fn main() {
    let (till, bell) = (Arc::new(Mutex::new(0)), Arc::new((Mutex::new(()), Condvar::new())));
    let mut senders = Vec::new();
    for number in 0..4 {
        let (bell, (sender, messages)) = (Arc::clone(&bell), mpsc::channel());
        spawn(format!("porter-{number}"), move || loop {
            drop(bell.1.wait(bell.0.lock().unwrap()));
        });
        spawn(format!("reader-{number}"), move || while let Ok(()) = messages.recv() {});
        senders.push(sender);
    }
    for number in 0..if std::env::args().len() > 1 { 0 } else { 3 } {
        let till = Arc::clone(&till);
        spawn(format!("cashier-{number}"), move || loop {
            ring_up(&till);
            thread::sleep(Duration::from_micros(50));
        });
    }
    for _ in 0..4 {
        thread::sleep(Duration::from_millis(500));
        bell.1.notify_all();
        senders.iter().for_each(|it| it.send(()).unwrap());
    }
}
