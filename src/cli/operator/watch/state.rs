//! What the full screen shows, and what each key does. No I/O.
//!
//! Only a key press moves the cursor or closes a prompt. If an update could close one, the rest of
//! a half-typed reason would be read as commands.

use anyhow::Result;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::feed::{Loaded, Update};
use super::queue::Queue;
use crate::api::types::admin::Whoami;
use crate::approval::view::ApprovalView;
use crate::cli::operator::decision::{Decided, Decision, Grant};
use crate::cli::operator::output::render::one_line;
use crate::risk::RiskLevel;

const MAX_REASON_BYTES: usize = 1000;
const MAX_MINUTES_DIGITS: usize = 4;

#[derive(Default)]
pub struct State {
    pub queue: Queue,
    /// The answer of `whoami`.
    pub me: Whoami,
    /// Why the queue may be out of date.
    pub lost: Option<String>,
    pub mode: Mode,
    /// The requests that an open prompt decides, if it is for all of an agent's.
    pub batch: Vec<ApprovalView>,
    /// The first line that the detail pane shows.
    pub scroll: usize,
    pub pane: Pane,
    /// How the last decision went, or an alert.
    pub message: Option<Result<String, String>>,
}

/// The detail pane as it was last drawn, in lines. Its height is 0 if there was no room.
#[derive(Clone, Copy, Default)]
pub struct Pane {
    pub height: usize,
    pub length: usize,
}

#[derive(Debug, Default, PartialEq)]
pub enum Mode {
    #[default]
    Browse,
    Help,
    /// Says why a key did nothing, and swallows the keys that follow, which were meant for a
    /// prompt.
    Refused(String),
    Confirm(Decision),
    Reason(Decision, String),
    Grant(RiskLevel),
    Minutes(RiskLevel, String),
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// With the reason, if it is a denial.
    Send(Decision, String),
    Quit,
}

impl State {
    pub fn new(first: Loaded) -> Self {
        let mut state = Self::default();
        state.update(Update::Loaded(first));
        state.queue.step(true);
        state
    }

    pub fn update(&mut self, update: Update) {
        match update {
            Update::Loaded(Loaded { pending, me }) => {
                self.queue.load(pending);
                (self.me, self.lost) = (me, None);
            }
            Update::Ended(approval) => self.queue.end(&approval),
            Update::Alert(message) => self.message = Some(Err(format!("Alert: {message}"))),
            Update::Lost(problem) => self.lost = Some(problem),
        }
    }

    pub fn answered(&mut self, decision: &Decision, answer: Result<Decided>) {
        self.message = Some(answer.map_err(|error| format!("{error:#}")).and_then(|answer| {
            let outcome = decision.outcome(&answer);
            if answer.failures() == 0 { Ok(outcome) } else { Err(outcome) }
        }));
    }

    pub fn drawn(&mut self, pane: Pane) {
        self.pane = pane;
        self.scroll = self.scroll.min(pane.length.saturating_sub(pane.height));
    }

    pub fn may_decide(&self) -> bool {
        self.me.scopes.iter().any(|scope| scope == "approval:write")
    }

    /// Pasted text is never taken for keys.
    pub fn paste(&mut self, text: &str) {
        if let Mode::Reason(_, reason) = &mut self.mode {
            for c in text.chars() {
                type_into(
                    reason,
                    KeyCode::Char(if c.is_control() { ' ' } else { c }),
                    MAX_REASON_BYTES,
                );
            }
        }
    }

    pub fn key(&mut self, key: KeyEvent) -> Option<Action> {
        if key.modifiers.intersects(KeyModifiers::CONTROL | KeyModifiers::ALT) {
            let interrupt =
                key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
            return interrupt.then_some(Action::Quit);
        }
        let key = key.code;
        if self.pane.height == 0 {
            // Nothing can be read, so nothing is decided.
            return (key == KeyCode::Char('q')).then_some(Action::Quit);
        }
        if self.scroll_by(key) {
            return None;
        }
        self.mode = match (std::mem::take(&mut self.mode), key) {
            (Mode::Browse, KeyCode::Char('q')) => return Some(Action::Quit),
            (Mode::Browse, _) => self.browse(key),
            (Mode::Help, _) => {
                self.scroll = 0;
                Mode::Browse
            }
            (_, KeyCode::Esc)
            | (Mode::Refused(_), KeyCode::Enter)
            | (Mode::Confirm(_), KeyCode::Char('n')) => {
                self.close_batch();
                Mode::Browse
            }
            (Mode::Confirm(decision), KeyCode::Char('y')) => {
                return self.send(decision, String::new());
            }
            (Mode::Reason(decision, reason), KeyCode::Enter)
                if !reason.trim().is_empty() || !self.me.require_denial_reason =>
            {
                return self.send(decision, reason);
            }
            (Mode::Reason(decision, mut reason), _) => {
                type_into(&mut reason, key, MAX_REASON_BYTES);
                Mode::Reason(decision, reason)
            }
            (Mode::Grant(level), KeyCode::Tab) => Mode::Grant(match level {
                RiskLevel::High => RiskLevel::ImpactCritical,
                RiskLevel::ImpactCritical => RiskLevel::Critical,
                _ => RiskLevel::High,
            }),
            (Mode::Grant(_), KeyCode::Char('s')) => self.confirm(Some(Grant::Always)),
            (Mode::Grant(level), KeyCode::Char('c')) => {
                self.confirm(Some(Grant::Connection(level)))
            }
            (Mode::Grant(level), KeyCode::Char('m')) => Mode::Minutes(level, String::new()),
            (Mode::Minutes(level, digits), KeyCode::Enter) => match digits.parse() {
                Ok(minutes @ 1..) => self.confirm(Some(Grant::Minutes(minutes, level))),
                _ => Mode::Minutes(level, digits),
            },
            (Mode::Minutes(level, mut digits), KeyCode::Char('0'..='9') | KeyCode::Backspace) => {
                type_into(&mut digits, key, MAX_MINUTES_DIGITS);
                Mode::Minutes(level, digits)
            }
            (mode, _) => mode,
        };
        None
    }

    /// Whether the key scrolls. The pane can be read while a prompt is open.
    fn scroll_by(&mut self, key: KeyCode) -> bool {
        let page = self.pane.height.saturating_sub(1).max(1);
        self.scroll = match key {
            KeyCode::Char(_) if matches!(self.mode, Mode::Reason(..)) => return false,
            KeyCode::PageDown | KeyCode::Char(' ') => self.scroll + page,
            KeyCode::PageUp | KeyCode::Char('b') => self.scroll.saturating_sub(page),
            KeyCode::Right | KeyCode::Char('J') => self.scroll + 1,
            KeyCode::Left | KeyCode::Char('K') => self.scroll.saturating_sub(1),
            KeyCode::Home => 0,
            KeyCode::End => self.pane.length,
            _ => return false,
        };
        self.drawn(self.pane);
        true
    }

    fn browse(&mut self, key: KeyCode) -> Mode {
        match key {
            KeyCode::Down | KeyCode::Char('j') => self.step(true),
            KeyCode::Up | KeyCode::Char('k') => self.step(false),
            KeyCode::Esc => self.message = None,
            KeyCode::Char('?') => {
                self.scroll = 0;
                return Mode::Help;
            }
            KeyCode::Char(key @ ('a' | 'c' | 'd' | 'g' | 'A' | 'D')) => return self.prompt(key),
            _ => {}
        }
        Mode::Browse
    }

    fn step(&mut self, down: bool) {
        if self.queue.step(down) {
            self.scroll = 0;
        }
    }

    fn prompt(&mut self, key: char) -> Mode {
        let current = match (self.queue.current(), self.queue.gone()) {
            _ if !self.may_decide() => {
                return Mode::Refused("This token lacks approval:write".into());
            }
            (None, _) => return Mode::Refused("No request is selected".into()),
            (_, Some(gone)) => return Mode::Refused(gone),
            (Some(current), None) => current,
        };
        self.message = None;
        match key {
            'a' => self.confirm(None),
            'c' => Mode::Confirm(Decision::approve(current, None).by_count(true)),
            'd' => Mode::Reason(Decision::Deny { id: one_line(&current.id) }, String::new()),
            'g' => Mode::Grant(current.risk_level),
            _ => {
                let agent = current.agent_id.clone();
                let rows = self.queue.pending().map(|(_, row)| row);
                self.batch = rows.filter(|row| row.agent_id == agent).cloned().collect();
                self.scroll = 0;
                let ids = Some(self.batch.iter().map(|row| one_line(&row.id)).collect());
                let approve = key == 'A';
                let decision = Decision::Batch { agent, approve, ids };
                if approve {
                    Mode::Confirm(decision)
                } else {
                    Mode::Reason(decision, String::new())
                }
            }
        }
    }

    fn confirm(&self, grant: Option<Grant>) -> Mode {
        self.queue
            .current()
            .map_or(Mode::Browse, |row| Mode::Confirm(Decision::approve(row, grant)))
    }

    fn close_batch(&mut self) -> bool {
        let was_open = !std::mem::take(&mut self.batch).is_empty();
        if was_open {
            self.scroll = 0;
        }
        was_open
    }

    fn send(&mut self, decision: Decision, reason: String) -> Option<Action> {
        if !self.close_batch() {
            if let Some(gone) = self.queue.gone() {
                self.message = Some(Err(format!("Not decided: {gone}.")));
                return None;
            }
            self.step(true);
        }
        self.message = Some(Ok("Sending...".into()));
        Some(Action::Send(decision, reason))
    }
}

fn type_into(text: &mut String, key: KeyCode, max_bytes: usize) {
    match key {
        KeyCode::Char(c) if text.len() < max_bytes => text.push(c),
        KeyCode::Backspace => drop(text.pop()),
        _ => {}
    }
}
