//! Reads button presses and replies by long polling, and makes their decisions.
//!
//! One counts only if an allowed user made it in the configured chat, on a message of this
//! run, about statements that have not changed since that message showed them.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::Telegram;
use super::board::{Board, Content};
use super::buttons::{Action, Button};
use crate::approval::{DecisionError, Operator, Verdict};
use crate::notify::desk::Desk;
use crate::notify::http::Courier;
use crate::notify::message::fit;
use crate::store::{ApprovalId, Status};
use crate::text::printable;

/// How long Telegram keeps a poll open.
const POLL: Duration = Duration::from_secs(25);
const POLL_GAP: Duration = Duration::from_millis(100);
const UPDATES_PER_POLL: u32 = 20;
/// After polling has failed for good, as it does with a revoked token.
const REST: Duration = Duration::from_secs(30);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// Telegram's limit for the answer to a press.
const ANSWER_LENGTH: usize = 200;
const REASON_LENGTH: usize = 1000;

const OUT_OF_DATE: &str = "This message is out of date, so nothing was decided.";

impl Telegram {
    pub(super) async fn listen(&self, desk: &Desk, board: &Board) {
        let mut courier = Courier::new(POLL_GAP);
        let mut poll = json!({
            "offset": 0,
            "limit": UPDATES_PER_POLL,
            "timeout": POLL.as_secs(),
            "allowed_updates": ["callback_query", "message"],
        });
        while self.decides() {
            let request = || self.call("getUpdates", &poll).timeout(POLL + Duration::from_secs(10));
            let Ok(answer) = courier.deliver(&self.endpoint, request).await else {
                tokio::time::sleep(REST).await;
                continue;
            };
            let updates = answer["result"].as_array().map_or(&[][..], Vec::as_slice);
            let mut answers = Vec::new();
            for update in updates {
                if let Some(press) = update.get("callback_query") {
                    answers.push(self.answer(press, self.pressed(desk, board, press).await));
                } else if let Some(message) = update.get("message") {
                    self.replied(desk, board, message).await;
                }
            }
            join_all(answers).await;
            // An offset confirms what came before it. It is not kept after that, because
            // Telegram numbers its updates afresh after a quiet week.
            let last = updates.iter().filter_map(|update| update["update_id"].as_i64()).max();
            poll["offset"] = last.map_or(0, |id| id.saturating_add(1)).into();
        }
    }

    /// The sender of a press or a message, if they may decide there.
    fn user(&self, from: &Value, chat: &Value) -> Option<User> {
        let id =
            from["id"].as_i64().filter(|id| self.users.contains(id) && chat["id"] == self.chat)?;
        let called = from["username"].as_str().or(from["first_name"].as_str());
        Some(User { name: format!("telegram:{id}"), called: called.map(printable) })
    }

    async fn pressed(&self, desk: &Desk, board: &Board, press: &Value) -> Result<String, String> {
        let Some(user) = self.user(&press["from"], &press["message"]["chat"]) else {
            let id = press["from"]["id"].as_i64().unwrap_or_default();
            tracing::warn!("refused a press by user {id}, who may not decide in that chat");
            return Err(format!("You may not decide requests here. Your user ID is {id}."));
        };
        let button = press["data"].as_str().and_then(Button::parse).ok_or(OUT_OF_DATE)?;
        let content = board.find(|post| post.key == button.post).ok_or(OUT_OF_DATE)?;
        let chosen = button.chosen(content.ids());
        let verdict = match button.action {
            Action::Approve => Verdict::Approve,
            Action::Deny => Verdict::Deny,
            Action::Show => {
                board.add_requests(chosen);
                return Ok("It follows in a message of its own.".into());
            }
        };
        user.decide(desk, board, (&chosen, button.stamp), verdict, None).await
    }

    /// A reply to a question is the reason for a denial. Any other message is ignored.
    async fn replied(&self, desk: &Desk, board: &Board, message: &Value) {
        let to = message["reply_to_message"]["message_id"].as_i64();
        if let Some(user) = self.user(&message["from"], &message["chat"])
            && let Some(Content::Question(ids, stamp)) =
                board.find(|post| to.is_some() && post.message_id == to)
            && let Some(text) = message["text"].as_str()
        {
            let reason = fit(text.trim(), REASON_LENGTH);
            let denied = user.decide(desk, board, (&ids, stamp), Verdict::Deny, Some(&reason));
            if let Err(problem) = denied.await {
                tracing::warn!("a denial by {} failed: {problem}", user.name);
            }
        }
    }

    /// Tried once: the message itself shows what was decided.
    async fn answer(&self, press: &Value, outcome: Result<String, String>) {
        let (Ok(text) | Err(text)) = &outcome;
        let answer = json!({
            "callback_query_id": press["id"],
            "text": fit(text, ANSWER_LENGTH),
            "show_alert": outcome.is_err(),
        });
        let request = self.call("answerCallbackQuery", &answer).timeout(ANSWER_TIMEOUT);
        if let Err(failure) = self.endpoint.send(request).await {
            tracing::debug!("cannot answer a press: {failure}");
        }
    }
}

struct User {
    name: String,
    /// What they call themselves.
    called: Option<String>,
}

impl User {
    /// Decides the requests with that stamp, and says what came of it.
    async fn decide(
        &self,
        desk: &Desk,
        board: &Board,
        (chosen, stamp): (&[ApprovalId], u64),
        verdict: Verdict,
        note: Option<&str>,
    ) -> Result<String, String> {
        let approvals = desk.load(chosen).await.map_err(|e| e.to_string())?;
        if approvals.is_empty() || desk.stamp(&approvals) != stamp {
            return Err(OUT_OF_DATE.into());
        }
        let operator = Operator { name: &self.name, approver: self.called.as_deref(), note };
        let (mut done, mut problems) = (Vec::new(), Vec::new());
        for approval in &approvals {
            let code = &approval.code;
            match desk.decide(approval, verdict, operator).await {
                Ok(now) if now.status == Status::Pending => {
                    done.push(format!("{code} needs a second approver."));
                }
                Ok(now) => done.push(format!("{code} is {}.", now.status.name())),
                Err(DecisionError::ReasonRequired) => {
                    board.add(Content::Question(chosen.to_vec(), stamp));
                    return Err("A denial needs a reason. Reply to the next message.".into());
                }
                Err(error) => problems.push(format!("{code}: {error}.")),
            }
        }
        let failed = !problems.is_empty();
        let report = [problems, done].concat().join("\n");
        if failed { Err(report) } else { Ok(report) }
    }
}
