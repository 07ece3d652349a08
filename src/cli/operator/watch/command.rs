//! The flags of `watch`, and the choice between the full screen and plain prompts.

use std::io::{IsTerminal, stdin, stdout};
use std::process::ExitCode;

use anyhow::{Context, Result};
use ratatui::crossterm::terminal;
use tokio::signal::unix::{SignalKind, signal};

use super::feed::Feed;
use super::sender::DecisionSender;
use super::{plain, screen};
use crate::cli::client::{Connection, block_on};
use crate::cli::operator::args::Approver;

#[derive(clap::Args)]
pub struct Watch {
    /// Ask about each request in turn, even on a full terminal
    #[arg(long, env = "PGHOLD_WATCH_PLAIN")]
    plain: bool,
    #[command(flatten)]
    approver: Approver,
    #[command(flatten)]
    connection: Connection,
}

impl Watch {
    pub fn run(self) -> Result<ExitCode> {
        let sender =
            DecisionSender { client: self.connection.client()?, approver: self.approver.name };
        let full = !self.plain && has_full_terminal();
        block_on(async {
            let stop = stop_signal().context("cannot listen for signals")?;
            let watch = async {
                let (feed, first) = Feed::start(sender.client.clone()).await?;
                if full {
                    screen::run(&sender, feed, first).await
                } else {
                    plain::run(&sender, feed, first).await
                }
            };
            // Dropping `watch` restores the terminal.
            tokio::select! {
                outcome = watch => outcome.map(|()| ExitCode::SUCCESS),
                number = stop => Ok(ExitCode::from(128 + number as u8)),
            }
        })
    }
}

fn has_full_terminal() -> bool {
    let capable = std::env::var_os("TERM").is_some_and(|term| !term.is_empty() && term != "dumb");
    // A serial line or a bare pseudo-terminal has no size.
    let sized = || terminal::size().is_ok_and(|(width, height)| width > 0 && height > 0);
    capable && stdin().is_terminal() && stdout().is_terminal() && sized()
}

/// Listens from now on, and gives the signal's number.
fn stop_signal() -> std::io::Result<impl Future<Output = i32>> {
    let kinds = [
        SignalKind::interrupt(),
        SignalKind::terminate(),
        SignalKind::hangup(),
        SignalKind::quit(),
    ];
    let mut waits = Vec::new();
    for kind in kinds {
        let mut listener = signal(kind)?;
        waits.push(Box::pin(async move {
            listener.recv().await;
            kind.as_raw_value()
        }));
    }
    Ok(async { futures_util::future::select_all(waits).await.0 })
}
