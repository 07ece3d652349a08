//! The queue without a full screen: each request in turn, and a line for an answer.
//!
//! On a terminal, what was typed before a request was shown is thrown away. A pipe's lines
//! answer in order. The end of input decides nothing.

use std::io::{self, Write};

use anyhow::{Context, Result, anyhow};

use super::feed::{Feed, Loaded, Update};
use super::input::Input;
use super::queue::{Queue, identity};
use super::sender::DecisionSender;
use crate::api::types::admin::Whoami;
use crate::approval::view::ApprovalView;
use crate::cli::operator::decision::Decision;
use crate::cli::operator::output::render::one_line;
use crate::cli::operator::output::request::description;
use crate::store::ApprovalId;

pub async fn run(sender: &DecisionSender, feed: Feed, first: Loaded) -> Result<()> {
    let mut session = Session {
        sender,
        feed,
        input: Input::new(),
        queue: Queue::default(),
        me: Whoami::default(),
        lost: false,
        shown: Vec::new(),
    };
    session.apply(Update::Loaded(first));
    loop {
        let next = session.next();
        let goes_on = match next {
            Some(_) => session.decide(next).await?,
            None => session.wait().await?,
        };
        if !goes_on {
            return say("\n");
        }
    }
}

struct Session<'a> {
    sender: &'a DecisionSender,
    feed: Feed,
    input: Input,
    queue: Queue,
    me: Whoami,
    lost: bool,
    /// The requests that have already been shown.
    shown: Vec<(ApprovalId, Option<String>)>,
}

impl Session<'_> {
    fn next(&self) -> Option<usize> {
        let has_approved =
            |row: &ApprovalView| row.approved_by.iter().any(|by| by.name == self.me.name);
        let is_new =
            |row: &ApprovalView| !self.shown.contains(&identity(row)) && !has_approved(row);
        self.queue.pending().find(|(_, row)| is_new(row)).map(|(at, _)| at)
    }

    /// Applies an update, and returns a message for the operator if it needs one.
    fn apply(&mut self, update: Update) -> Option<String> {
        match update {
            Update::Loaded(Loaded { pending, me }) => {
                self.shown.retain(|(id, _)| pending.iter().any(|row| row.id == *id));
                self.queue.load(pending);
                self.me = me;
                std::mem::take(&mut self.lost).then(|| "Connected again.".into())
            }
            Update::Ended(approval) => {
                self.queue.end(&approval);
                None
            }
            Update::Alert(message) => Some(format!("Alert: {message}")),
            Update::Lost(problem) => (!std::mem::replace(&mut self.lost, true))
                .then(|| format!("Lost the gateway ({problem}). Reconnecting.")),
        }
    }

    /// Waits until there is a request to show. Returns false if the operator quits.
    async fn wait(&mut self) -> Result<bool> {
        let is_terminal = self.input.is_terminal;
        let keys = if is_terminal { " Enter shows any that were skipped; q quits." } else { "" };
        say(&format!("Waiting for requests.{keys}\n"))?;
        while self.next().is_none() {
            tokio::select! {
                line = idle_line(&mut self.input) => match line.map_err(unreadable)?.as_deref() {
                    None | Some("q" | "quit") => return Ok(false),
                    Some("") => self.shown.clear(),
                    Some(_) => say("No request is shown, so that decides nothing.\n")?,
                },
                update = self.feed.next() => if let Some(news) = self.apply(update?) {
                    say(&format!("{news}\n"))?;
                },
            }
        }
        Ok(true)
    }

    /// Shows one request and asks for a decision. Returns false if the operator quits.
    async fn decide(&mut self, place: Option<usize>) -> Result<bool> {
        self.queue.select(place);
        let Some(approval) = self.queue.current().cloned() else { return Ok(true) };
        self.shown.push(identity(&approval));
        let code = one_line(&approval.code);
        say(&format!("\n{}\n\n", description(&approval)))?;
        self.input.forget().await.map_err(unreadable)?;
        loop {
            let prompt = format!("{code}: [a]pprove, [d]eny, [s]kip or [q]uit? ");
            let Some(answer) = self.ask(&prompt).await? else { return Ok(false) };
            let (decision, reason) = match answer.to_lowercase().as_str() {
                "q" | "quit" => return Ok(false),
                "a" | "approve" => (Decision::approve(&approval, None), String::new()),
                "c" | "count" => (Decision::approve(&approval, None).by_count(true), String::new()),
                "d" | "deny" => {
                    let required = self.me.require_denial_reason;
                    let prompt =
                        if required { "Reason (required): " } else { "Reason (optional): " };
                    let Some(reason) = self.ask(prompt).await? else { return Ok(false) };
                    (Decision::Deny { id: one_line(&approval.id) }, reason)
                }
                "s" | "skip" => return Ok(true),
                _ if self.queue.gone().is_some() => return Ok(true),
                _ => continue,
            };
            if let Some(gone) = self.queue.gone() {
                return say(&format!("Not decided: {gone}.\n")).map(|()| true);
            }
            let answer = self.sender.send(&decision, &reason).await;
            // A pipe's next line is meant for the next request.
            let again = answer.is_err() && self.input.is_terminal;
            say(&(answer
                .map_or_else(|problem| format!("{problem:#}"), |done| decision.report(&done))
                + "\n"))?;
            if !again {
                return Ok(true);
            }
        }
    }

    /// Reads a line. It keeps waiting even if the request is decided elsewhere: the operator may be
    /// typing, and that answer must not apply to the next request.
    async fn ask(&mut self, prompt: &str) -> Result<Option<String>> {
        say(prompt)?;
        loop {
            let update = tokio::select! {
                line = self.input.line() => {
                    // A terminal has echoed the line break.
                    if !self.input.is_terminal {
                        say("\n")?;
                    }
                    return line.map_err(unreadable);
                }
                update = self.feed.next() => update?,
            };
            let was_pending = self.queue.gone().is_none();
            if let Some(news) = self.apply(update) {
                say(&format!("\n{news}\n{prompt}"))?;
            }
            if let Some(gone) = self.queue.gone().filter(|_| was_pending) {
                say(&format!("\n{gone}. Press Enter to go on. "))?;
            }
        }
    }
}

/// Reads input while no request is shown. A terminal's lines are commands; a pipe's lines are kept
/// as answers to later requests.
async fn idle_line(input: &mut Input) -> io::Result<Option<String>> {
    if input.is_terminal { input.line().await } else { input.end().await.map(|()| None) }
}

/// Unlike `print`, fails on a broken pipe, so that no request is decided without being shown.
fn say(text: &str) -> Result<()> {
    let mut out = io::stdout();
    let written = out.write_all(text.as_bytes()).and_then(|()| out.flush());
    written.context("cannot print")
}

fn unreadable(error: io::Error) -> anyhow::Error {
    anyhow!("cannot read an answer: {error}")
}
