//! The bot's configuration, and the task that sends and edits its messages.
//!
//! Messages are rendered from the approvals' current state, so a late edit is never out of date.

use std::time::Duration;

use reqwest::{RequestBuilder, Url};
use serde_json::{Value, json};

use super::buttons;
use super::chat_state::{ChatState, Content, TrackedMessage};
use crate::notify::batching;
use crate::notify::config_table::ConfigTable;
use crate::notify::http::{Endpoint, PacedSender};
use crate::notify::message::{CHAT_LENGTH, Links, Message, Span};
use crate::notify::utf16;
use crate::notify::workspace::{Changes, WorkspaceApprovals};
use crate::policy::document::Node;
use crate::store::{Approval, Status, StoreError};

const API: &str = "https://api.telegram.org";
/// Telegram allows a message a second in a chat, and twenty a minute in a group.
const GAP: Duration = Duration::from_secs(1);
const GROUP_GAP: Duration = Duration::from_secs(3);
/// Telegram's IDs have at most 52 significant bits.
const MAX_ID: u64 = 1 << 53;

pub struct Telegram {
    pub(super) endpoint: Endpoint,
    pub(super) chat: i64,
    /// Who may decide. With none, there are no buttons.
    pub(super) users: Vec<i64>,
    window: Duration,
}

impl Telegram {
    pub fn read(table: &mut ConfigTable<'_>) -> Result<Self, String> {
        let [token, chat, api] = ["token", "chat_id", "api_url"].map(|key| table.fields.get(key));
        let user = |node: &Node| match id(node)? {
            user @ 1.. => Ok(user),
            _ => Err(node.error("a user's ID is positive; a negative ID is a group's")),
        };
        let users = table.fields.read("allowed_users", |users| users.each(user))?;
        let window = table.window()?;
        table.no_other_keys()?;

        let token = table.required("token", token)?;
        let secret = table.secret(token)?;
        let is_key = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        let is_token = |(bot, key): (&str, &str)| bot.parse::<u64>().is_ok() && is_key(key);
        if !secret.split_once(':').is_some_and(is_token) {
            return Err(token.error("expected a bot's token: digits, a colon and its key"));
        }
        let api = api.map(|node| table.url(node)).transpose()?;
        let root = api.as_ref().map_or(API, Url::as_str).trim_end_matches('/');
        let url = Url::parse(&format!("{root}/bot{secret}")).map_err(|e| token.error(e))?;
        Ok(Self {
            endpoint: Endpoint::new(url).map_err(|cause| table.node.error(cause))?,
            chat: id(table.required("chat_id", chat)?)?,
            users: users.unwrap_or_default(),
            window,
        })
    }

    /// Whether both would read the same bot's updates.
    pub fn competes_with(&self, other: &Self) -> bool {
        self.endpoint.url() == other.endpoint.url() && self.decides() && other.decides()
    }

    pub(super) fn decides(&self) -> bool {
        !self.users.is_empty()
    }

    pub async fn run(self, workspace: &WorkspaceApprovals, changes: Changes) {
        let chat_state = ChatState::default();
        let watch = chat_state.watch(changes.resubscribe());
        let (mut notifications, batching) = batching::open(workspace, changes, self.window, false);
        let enqueue = async {
            // Buttons sent before a restart no longer work, so send the pending requests again.
            let mut backlog = if self.decides() { workspace.backlog().await } else { Vec::new() };
            backlog.sort_by(|a, b| a.request.agent_id.cmp(&b.request.agent_id));
            for of_agent in backlog.chunk_by(|a, b| a.request.agent_id == b.request.agent_id) {
                chat_state
                    .add_requests(of_agent.iter().map(|approval| approval.id.clone()).collect());
            }
            drop(backlog);
            while let Some(notification) = notifications.next().await {
                match &notification.alert {
                    Some(text) => {
                        chat_state.add(Content::Alert(notification.agent_id.clone(), text.clone()))
                    }
                    None => chat_state.add_requests(notification.ids()),
                }
            }
        };
        tokio::join!(
            batching,
            watch,
            enqueue,
            self.write(workspace, &chat_state),
            self.listen(workspace, &chat_state)
        );
    }

    async fn write(&self, workspace: &WorkspaceApprovals, chat_state: &ChatState) {
        let mut sender = PacedSender::new(if self.chat < 0 { GROUP_GAP } else { GAP });
        let links = links(workspace.subscription.dashboard.as_deref());
        loop {
            // Wait first, so that all changes made during the wait go into one edit.
            sender.ready().await;
            let tracked = chat_state.next_outdated().await;
            match self.show(workspace, &mut sender, &tracked, links).await {
                Ok(Some((message_id, shown))) => chat_state.written(tracked.key, message_id, shown),
                Ok(None) => chat_state.remove(tracked.key),
                Err(error) => tracing::warn!("cannot read the requests of a message: {error}"),
            }
        }
    }

    /// Sends or edits a message. Returns its ID and content if it can still be answered.
    async fn show(
        &self,
        workspace: &WorkspaceApprovals,
        sender: &mut PacedSender,
        tracked: &TrackedMessage,
        mut links: Links,
    ) -> Result<Option<(i64, String)>, StoreError> {
        loop {
            let Some((mut body, is_open)) = self.render(workspace, tracked, links).await? else {
                return Ok(None);
            };
            let mut message_id = tracked.message_id;
            let shown = body.to_string();
            // Telegram refuses an edit that changes nothing.
            if shown != tracked.shown {
                let mut method = "sendMessage";
                if let Some(id) = message_id {
                    (method, body["message_id"]) = ("editMessageText", id.into());
                }
                let mut entities = body["entities"].as_array().into_iter().flatten();
                let has_links = entities.any(|entity| entity["type"] == "text_link");
                match sender.deliver(&self.endpoint, || self.call(method, &body)).await {
                    Ok(sent) => message_id = message_id.or(sent["result"]["message_id"].as_i64()),
                    Err(failure) => {
                        if let Some(next) = links.after(&failure, has_links) {
                            links = next;
                            continue;
                        }
                    }
                }
            }
            return Ok(message_id.filter(|_| is_open).map(|id| (id, shown)));
        }
    }

    /// Returns the message and whether it can still be answered, or `None` if it is no longer
    /// needed.
    async fn render(
        &self,
        workspace: &WorkspaceApprovals,
        tracked: &TrackedMessage,
        links: Links,
    ) -> Result<Option<(Value, bool)>, StoreError> {
        let approvals = workspace.load(tracked.content.ids()).await?;
        let is_open = approvals.iter().any(|approval| approval.status == Status::Pending);
        let body = match &tracked.content {
            Content::Alert(agent, text) => self.body(&Message::alert(agent, text)),
            _ if !is_open && tracked.message_id.is_none() => return Ok(None),
            Content::Requests(_) => {
                let redacted: Vec<_> =
                    approvals.iter().map(|a| workspace.approvals.redacted(a)).collect();
                let message = Message::requests(workspace, &redacted, CHAT_LENGTH, links);
                let mut body = self.body(&message);
                if self.decides() {
                    let rows =
                        buttons::keyboard(workspace, tracked.key, &approvals, &message.whole);
                    body["reply_markup"] = json!({"inline_keyboard": rows});
                }
                body
            }
            Content::ReasonPrompt(..) => self.reason_prompt(&approvals),
        };
        Ok(Some((body, is_open)))
    }

    fn reason_prompt(&self, approvals: &[Approval]) -> Value {
        let codes: Vec<&str> = approvals.iter().map(|approval| approval.code.as_str()).collect();
        let text = format!("To deny {}, reply to this message with the reason.", codes.join(", "));
        json!({"chat_id": self.chat, "text": text, "reply_markup": {"force_reply": true}})
    }

    /// Uses entities rather than a `parse_mode`, so that no text is parsed as markup. Telegram does
    /// not look for mentions, commands or links inside `code` and `pre`.
    fn body(&self, message: &Message) -> Value {
        let (text, starts) = message.layout();
        let entities = message.spans.iter().zip(starts).filter_map(|(span, start)| {
            let mut entity = match span {
                Span::Plain(_) => return None,
                Span::Bold(_) => json!({"type": "bold"}),
                Span::Link { url, .. } => json!({"type": "text_link", "url": url}),
                Span::Code(_) => json!({"type": "code"}),
                Span::Block(_) => json!({"type": "pre"}),
            };
            entity["offset"] = start.into();
            entity["length"] = utf16::length(span.text()).into();
            Some(entity)
        });
        json!({
            "chat_id": self.chat,
            "text": text,
            "entities": entities.collect::<Value>(),
            "link_preview_options": {"is_disabled": true},
        })
    }

    pub(super) fn call(&self, method: &str, body: &Value) -> RequestBuilder {
        self.endpoint.post(Some(method), body.to_string())
    }
}

/// Telegram refuses a link to a host with no dot, such as `localhost`, unless it is an IPv6
/// address: `check_link_impl` in tdlib's `LinkManager.cpp`.
fn links(dashboard: Option<&str>) -> Links {
    let url = dashboard.and_then(|root| Url::parse(root).ok());
    match url.as_ref().and_then(Url::host_str) {
        Some(host) if !host.contains(['.', ':']) => Links::AsText,
        _ => Links::Linked,
    }
}

/// People paste IDs with and without quotes.
fn id(node: &Node) -> Result<i64, String> {
    let id = match node.text() {
        Ok(text) => text.trim().parse().ok(),
        Err(_) => node.signed_integer(MAX_ID),
    };
    id.ok_or_else(|| node.error("expected a numeric ID; a name can change hands"))
}
