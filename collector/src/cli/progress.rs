//! A line on a terminal that shows that something slow is going on.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::output::Stream;

/// Dropping it clears the line.
pub struct Progress(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Progress {
    /// `line` is given the time so far. What is over soon shows nothing.
    pub fn show(line: impl Fn(Duration) -> String + Send + 'static) -> Self {
        const CLEAR: &str = "\r\x1b[K";
        if !Stream::Err.is_capable() {
            return Self(None);
        }
        let ((stop, stopped), began) = (mpsc::channel(), Instant::now());
        let draw = move || {
            let mut shown = false;
            while stopped.recv_timeout(Duration::from_millis(if shown { 250 } else { 500 }))
                == Err(RecvTimeoutError::Timeout)
            {
                let width = Stream::Err.width().unwrap_or(80).saturating_sub(1);
                let text: String =
                    format!("waitscope: {}", line(began.elapsed())).chars().take(width).collect();
                shown |= Stream::Err.write(&format!("{CLEAR}{text}")).is_ok();
            }
            if shown {
                let _ = Stream::Err.write(CLEAR);
            }
        };
        Self(thread::Builder::new().spawn(draw).ok().map(|thread| (stop, thread)))
    }

    pub fn during<R>(what: &'static str, work: impl FnOnce() -> R) -> R {
        let _shown = Self::show(move |spent| format!("{what}, {} s", spent.as_secs()));
        work()
    }

    /// `[####......] 4 s of 10 s`
    pub fn bar(spent: Duration, whole: Duration) -> String {
        const WIDTH: usize = 20;
        let done = ((spent.div_duration_f64(whole) * WIDTH as f64) as usize).min(WIDTH);
        format!(
            "[{}{}] {} s of {:.0} s",
            "#".repeat(done),
            ".".repeat(WIDTH - done),
            spent.as_secs(),
            whole.as_secs_f64()
        )
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
