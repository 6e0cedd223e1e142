//! Two threads fight over a lock while a third writes 50 blocks of 1,000 bytes.

use std::{fs::File, io::Write as _, sync::Mutex, thread, time::Duration};

static LEDGER: Mutex<u32> = Mutex::new(0);

fn work() {
    for _ in 0..10 {
        let mut count = LEDGER.lock().unwrap(); // site: lock
        thread::sleep(Duration::from_millis(10));
        *count += 1;
    }
}

fn main() {
    let threads = [thread::spawn(work), thread::spawn(work)];
    let mut out = File::create("out").unwrap();
    for _ in 0..50 {
        out.write_all(&[0; 1000]).unwrap(); // site: write
    }
    out.sync_all().unwrap();
    for thread in threads {
        thread.join().unwrap();
    }
    println!("done");
}
