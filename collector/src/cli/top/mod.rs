//! `waitscope top`

mod chains;
mod cursor;
mod draw;
mod items;
mod sampler;
mod screen;
mod sites;
mod state;
mod views;
mod wakers;
mod window;

use std::{
    io::IsTerminal as _,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
};

use anyhow::{Context as _, Result, ensure};
use ratatui::crossterm::event::{Event, KeyEventKind};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use self::{
    sampler::{Order, Sample},
    screen::Screen,
    state::{Action, State},
};
use super::{
    options::Source, output::Stream, report, settings::Settings, targets::Choice, tracing::Prepared,
};
use crate::store::variables::Variables;

#[derive(clap::Args)]
#[command(mut_group("Choice", |group| group.required(false).conflicts_with_all(["socket", "snapshot", "history"])))]
pub struct Args {
    #[command(flatten)]
    choice: Option<Choice>,
    /// When it attaches by itself: trace only the calls that sleep
    #[arg(long, requires = "Choice")]
    light: bool,
    /// When it attaches by itself: also count the calls that do not block, as for `agent`
    #[arg(long, value_name = "FAMILY,...", requires = "Choice")]
    uprobes: Vec<String>,
    #[command(flatten)]
    source: Source,
}

pub fn main(args: Args) -> Result<()> {
    ensure!(
        std::io::stdin().is_terminal() && Stream::Out.is_capable(),
        "top needs a terminal; `waitscope report` prints the same once"
    );
    let stopped = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stopped))?;
    }
    let Some(choice) = args.choice else { return watch(args.source, &stopped) };
    let mut settings = Settings { quiet: true, light: args.light, ..Settings::default() };
    args.uprobes.iter().try_for_each(|list| settings.add_uprobes(list)).context("--uprobes")?;
    let (scope, _) = choice.scope()?;
    let serving = Prepared::new(settings, Variables::default(), || ())?.attach(scope)?;
    watch(Source::new(Some(serving.socket.clone()), None, Default::default()), &stopped)
        .and(serving.finish(|it| report::print(it, Stream::Out)))
}

fn watch(source: Source, stopped: &AtomicBool) -> Result<()> {
    // Queries can be slow, and keys must not wait for them.
    let ((orders, inbox), (outbox, samples)) =
        (mpsc::channel::<Order>(), mpsc::channel::<Result<Sample>>());
    thread::Builder::new()
        .name("sampler".into())
        .spawn(move || sampler::run(&source, &inbox, &outbox))?;
    let mut state =
        State::new(samples.recv().context("no sample came")??, Stream::Out.takes_color());
    let (mut screen, mut changed) = (Screen::open()?, true);
    while !stopped.load(Relaxed) {
        for sample in samples.try_iter() {
            state.take(sample?);
            changed = true;
        }
        if std::mem::take(&mut changed) {
            screen.draw(|frame| draw::all(frame, &mut state))?;
        }
        if let Some(event) = screen.event()? {
            changed = true;
            if let Event::Key(key) = event
                && key.kind == KeyEventKind::Press
            {
                match state.press(key) {
                    Action::Quit => break,
                    // If the sampler has gone, its error is on its way.
                    Action::Order(order) => _ = orders.send(order),
                    Action::None => {}
                }
            }
        }
    }
    Ok(())
}
