//! The full screen's I/O: the terminal, its keys, and the loop.

use std::io::{self, stdout};
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::cursor::Show;
use ratatui::crossterm::event::{self, DisableBracketedPaste, EnableBracketedPaste, Event};
use ratatui::crossterm::execute;
use ratatui::crossterm::terminal::{self, EnterAlternateScreen, LeaveAlternateScreen};
use tokio::sync::mpsc;

use super::feed::{Feed, Loaded};
use super::input::{self, RawMode};
use super::sender::DecisionSender;
use super::state::{Action, Pane, State};
use super::view;
use crate::cli::print::print;

/// How often the time left is redrawn.
const TICK: Duration = Duration::from_secs(1);
/// How long quitting waits for decisions that are on their way.
const LAST_ANSWERS: Duration = Duration::from_secs(10);

pub async fn run(sender: &DecisionSender, mut feed: Feed, first: Loaded) -> Result<()> {
    let failed = |error: io::Error| anyhow!("cannot use the terminal: {error}; try --plain");
    let screen = Screen::enter().map_err(failed)?;
    // Its destructor panics if the terminal has gone, and `Screen` shows the cursor anyway.
    let terminal = Terminal::new(CrosstermBackend::new(stdout())).map_err(failed)?;
    let mut terminal = std::mem::ManuallyDrop::new(terminal);
    input::drain().await.map_err(failed)?;
    let mut events = events();
    let mut state = State::new(first);
    let mut sent = FuturesUnordered::new();
    loop {
        let mut pane = Pane::default();
        terminal.draw(|frame| pane = view::draw(frame, &state)).map_err(failed)?;
        state.drawn(pane);
        tokio::select! {
            // Handle keys before updates: a waiting key was pressed on the screen as drawn now.
            biased;
            Some(event) = events.recv() => match event.map_err(failed)? {
                Event::Key(key) if key.is_press() => match state.key(key) {
                    Some(Action::Quit) => break,
                    Some(Action::Send(decision, reason)) => sent.push(async move {
                        (sender.send(&decision, &reason).await, decision)
                    }),
                    None => {}
                },
                Event::Paste(text) => state.paste(&text),
                _ => {}
            },
            Some((answer, decision)) = sent.next() => state.answered(&decision, answer),
            update = feed.next() => state.update(update?),
            () = tokio::time::sleep(TICK) => {}
        }
    }
    drop(screen);
    let unanswered =
        |_| anyhow!("a decision got no answer; `pghold pending` says if it went through");
    while let Some((answer, decision)) =
        tokio::time::timeout(LAST_ANSWERS, sent.next()).await.map_err(unanswered)?
    {
        print(&decision.outcome(&answer?))?;
    }
    Ok(())
}

/// Reading blocks, so it has a thread, which ends with the program.
fn events() -> mpsc::Receiver<io::Result<Event>> {
    let (sender, receiver) = mpsc::channel(64);
    std::thread::spawn(move || while sender.blocking_send(event::read()).is_ok() {});
    receiver
}

/// Puts the terminal back when it is dropped, and before a panic's message.
struct Screen {
    _raw: RawMode,
}

impl Screen {
    fn enter() -> io::Result<Self> {
        let screen = Self { _raw: RawMode::enter()? };
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            leave();
            let _ = terminal::disable_raw_mode();
            report(panic);
        }));
        execute!(stdout(), EnterAlternateScreen, EnableBracketedPaste)?;
        Ok(screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            leave();
        }
    }
}

fn leave() {
    let _ = execute!(stdout(), DisableBracketedPaste, LeaveAlternateScreen, Show);
}
