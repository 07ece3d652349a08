//! Reads button presses and replies by long polling, and applies their decisions.
//!
//! A decision counts only if an allowed user made it in the configured chat, on a message that this
//! process sent, and the statements have not changed since that message showed them.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::bot::Telegram;
use super::buttons::{Action, Button};
use super::chat_state::{ChatState, Content};
use crate::approval::{DecisionError, Operator, Verdict};
use crate::notify::http::PacedSender;
use crate::notify::utf16::fit;
use crate::notify::workspace::WorkspaceApprovals;
use crate::store::{ApprovalId, Status};
use crate::text::printable;

/// How long Telegram keeps a poll open.
const POLL: Duration = Duration::from_secs(25);
const POLL_GAP: Duration = Duration::from_millis(100);
const UPDATES_PER_POLL: u32 = 20;
/// The pause after polling fails permanently, as it does with a revoked bot token.
const RETRY_PAUSE: Duration = Duration::from_secs(30);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// Telegram's limit for the answer to a press.
const ANSWER_LENGTH: usize = 200;
const REASON_LENGTH: usize = 1000;

const OUT_OF_DATE: &str = "This message is out of date, so nothing was decided.";

impl Telegram {
    pub(super) async fn listen(&self, workspace: &WorkspaceApprovals, chat_state: &ChatState) {
        let mut sender = PacedSender::new(POLL_GAP);
        let mut poll = json!({
            "offset": 0,
            "limit": UPDATES_PER_POLL,
            "timeout": POLL.as_secs(),
            "allowed_updates": ["callback_query", "message"],
        });
        while self.decides() {
            let request = || self.call("getUpdates", &poll).timeout(POLL + Duration::from_secs(10));
            let Ok(answer) = sender.deliver(&self.endpoint, request).await else {
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            };
            let updates = answer["result"].as_array().map_or(&[][..], Vec::as_slice);
            let mut answers = Vec::new();
            for update in updates {
                if let Some(press) = update.get("callback_query") {
                    answers
                        .push(self.answer(press, self.pressed(workspace, chat_state, press).await));
                } else if let Some(message) = update.get("message") {
                    self.replied(workspace, chat_state, message).await;
                }
            }
            join_all(answers).await;
            // An offset acknowledges the updates before it. It is sent only once, because Telegram
            // renumbers updates after a week without any.
            let last = updates.iter().filter_map(|update| update["update_id"].as_i64()).max();
            poll["offset"] = last.map_or(0, |id| id.saturating_add(1)).into();
        }
    }

    /// The sender of a press or a message, if they may decide there.
    fn user(&self, from: &Value, chat: &Value) -> Option<User> {
        let id =
            from["id"].as_i64().filter(|id| self.users.contains(id) && chat["id"] == self.chat)?;
        let display_name = from["username"].as_str().or(from["first_name"].as_str());
        Some(User { name: format!("telegram:{id}"), display_name: display_name.map(printable) })
    }

    async fn pressed(
        &self,
        workspace: &WorkspaceApprovals,
        chat_state: &ChatState,
        press: &Value,
    ) -> Result<String, String> {
        let Some(user) = self.user(&press["from"], &press["message"]["chat"]) else {
            let id = press["from"]["id"].as_i64().unwrap_or_default();
            tracing::warn!("refused a press by user {id}, who may not decide in that chat");
            return Err(format!("You may not decide requests here. Your user ID is {id}."));
        };
        let button = press["data"].as_str().and_then(Button::parse).ok_or(OUT_OF_DATE)?;
        let content =
            chat_state.find(|tracked| tracked.key == button.tracked).ok_or(OUT_OF_DATE)?;
        let chosen = button.chosen(content.ids());
        let verdict = match button.action {
            Action::Approve => Verdict::Approve,
            Action::Deny => Verdict::Deny,
            Action::Show => {
                chat_state.add_requests(chosen);
                return Ok("It follows in a message of its own.".into());
            }
        };
        user.decide(workspace, chat_state, (&chosen, button.content_hash), verdict, None).await
    }

    /// A reply to a `ReasonPrompt` is the reason for a denial. Any other message is ignored.
    async fn replied(
        &self,
        workspace: &WorkspaceApprovals,
        chat_state: &ChatState,
        message: &Value,
    ) {
        let to = message["reply_to_message"]["message_id"].as_i64();
        if let Some(user) = self.user(&message["from"], &message["chat"])
            && let Some(Content::ReasonPrompt(ids, content_hash)) =
                chat_state.find(|tracked| to.is_some() && tracked.message_id == to)
            && let Some(text) = message["text"].as_str()
        {
            let reason = fit(text.trim(), REASON_LENGTH);
            let denied = user.decide(
                workspace,
                chat_state,
                (&ids, content_hash),
                Verdict::Deny,
                Some(&reason),
            );
            if let Err(problem) = denied.await {
                tracing::warn!("a denial by {} failed: {problem}", user.name);
            }
        }
    }

    /// Answers a button press. There is no retry, since the message itself shows what was decided.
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
    /// Their Telegram user name, or else their first name.
    display_name: Option<String>,
}

impl User {
    /// Decides the requests if they still have this content hash, and describes the outcome.
    async fn decide(
        &self,
        workspace: &WorkspaceApprovals,
        chat_state: &ChatState,
        (chosen, content_hash): (&[ApprovalId], u64),
        verdict: Verdict,
        note: Option<&str>,
    ) -> Result<String, String> {
        let approvals = workspace.load(chosen).await.map_err(|e| e.to_string())?;
        if approvals.is_empty() || workspace.content_hash(&approvals) != content_hash {
            return Err(OUT_OF_DATE.into());
        }
        let operator = Operator { name: &self.name, approver: self.display_name.as_deref(), note };
        let (mut done, mut problems) = (Vec::new(), Vec::new());
        for approval in &approvals {
            let code = &approval.code;
            match workspace.decide(approval, verdict, operator).await {
                Ok(now) if now.status == Status::Pending => {
                    done.push(format!("{code} needs a second approver."));
                }
                Ok(now) => done.push(format!("{code} is {}.", now.status.name())),
                Err(DecisionError::ReasonRequired) => {
                    chat_state.add(Content::ReasonPrompt(chosen.to_vec(), content_hash));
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
