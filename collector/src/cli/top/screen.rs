//! The terminal, from when the view takes it until it is put back, however the view ends.

use std::{
    io::{self, IsTerminal as _},
    mem::ManuallyDrop,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, Receiver},
    },
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use ratatui::{
    DefaultTerminal, Frame,
    crossterm::event::{self, Event},
};

/// crossterm sleeps for the whole milliseconds that are left, and spins through the rest.
const TICK: Duration = Duration::from_micros(50_100);

pub struct Screen {
    /// Its own `drop` would panic if the terminal had hung up.
    terminal: ManuallyDrop<DefaultTerminal>,
    events: Receiver<io::Result<Event>>,
    closing: Arc<AtomicBool>,
}

impl Screen {
    pub fn open() -> Result<Self> {
        let ((sender, events), closing) = (mpsc::channel(), Arc::<AtomicBool>::default());
        let terminal = ManuallyDrop::new(ratatui::try_init()?);
        let screen = Self { terminal, events, closing: Arc::clone(&closing) };
        // On a thread of its own, because crossterm never returns once the terminal has hung up.
        thread::Builder::new().name("keys".into()).spawn(move || {
            while !closing.load(Relaxed) {
                let event = event::poll(TICK).and_then(|ready| ready.then(event::read).transpose());
                if event.transpose().is_some_and(|event| sender.send(event).is_err()) {
                    break;
                }
            }
        })?;
        Ok(screen)
    }

    pub fn draw(&mut self, view: impl FnOnce(&mut Frame<'_>)) -> Result<()> {
        self.terminal.draw(view)?;
        Ok(())
    }

    /// Waits a moment for one.
    pub fn event(&self) -> Result<Option<Event>> {
        // Not every hang-up comes with a signal.
        ensure!(io::stdin().is_terminal(), "the terminal has gone");
        Ok(self.events.recv_timeout(TICK).ok().transpose()?)
    }
}

/// ratatui does the same for a panic.
impl Drop for Screen {
    fn drop(&mut self) {
        // What is typed from here on is the shell's, so let the reader end first.
        self.closing.store(true, Relaxed);
        while self.events.recv_timeout(10 * TICK).is_ok() {}
        let _ = self.terminal.show_cursor();
        let _ = ratatui::try_restore();
    }
}
