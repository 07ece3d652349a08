//! A Telegram bot in one chat: <https://core.telegram.org/bots/api>.
//!
//! What the chat should show is kept on a `Board`, and one writer brings the chat up to it
//! within the rate limit. Button presses are read apart from that, and never wait for it.

mod answers;
mod board;
mod buttons;

use std::time::Duration;

use reqwest::{RequestBuilder, Url};
use serde_json::{Value, json};

use super::desk::{Changes, Desk};
use super::feed;
use super::http::{Courier, Endpoint};
use super::message::{self, CHAT_LENGTH, Links, Message, Span};
use super::settings::Table;
use crate::policy::document::Node;
use crate::store::{Approval, Status, StoreError};
use board::{Board, Content, Post};

const API: &str = "https://api.telegram.org";
/// Telegram allows a message a second in a chat, and twenty a minute in a group.
const GAP: Duration = Duration::from_secs(1);
const GROUP_GAP: Duration = Duration::from_secs(3);
/// Its IDs have at most 52 significant bits.
const MAX_ID: u64 = 1 << 53;

pub struct Telegram {
    endpoint: Endpoint,
    chat: i64,
    /// Who may decide. With none, there are no buttons.
    users: Vec<i64>,
    window: Duration,
}

impl Telegram {
    pub fn read(table: &mut Table<'_>) -> Result<Self, String> {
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

    fn decides(&self) -> bool {
        !self.users.is_empty()
    }

    pub async fn run(self, desk: &Desk, changes: Changes) {
        let board = Board::default();
        let watch = board.watch(changes.resubscribe());
        let (mut notices, feed) = feed::open(desk, changes, self.window, false);
        let post = async {
            // The buttons of an earlier run decide nothing, so what still waits is shown again.
            let mut backlog = if self.decides() { desk.backlog().await } else { Vec::new() };
            backlog.sort_by(|a, b| a.request.agent_id.cmp(&b.request.agent_id));
            for of_agent in backlog.chunk_by(|a, b| a.request.agent_id == b.request.agent_id) {
                board.add_requests(of_agent.iter().map(|approval| approval.id.clone()).collect());
            }
            drop(backlog);
            while let Some(notice) = notices.next().await {
                match &notice.alert {
                    Some(text) => board.add(Content::Alert(notice.agent_id.clone(), text.clone())),
                    None => board.add_requests(notice.ids()),
                }
            }
        };
        tokio::join!(feed, watch, post, self.write(desk, &board), self.listen(desk, &board));
    }

    async fn write(&self, desk: &Desk, board: &Board) {
        let mut courier = Courier::new(if self.chat < 0 { GROUP_GAP } else { GAP });
        let links = links(desk.audience.dashboard.as_deref());
        loop {
            // Waiting first lets the changes of that time go in one edit.
            courier.ready().await;
            let post = board.next_outdated().await;
            match self.show(desk, &mut courier, &post, links).await {
                Ok(Some((message_id, shown))) => board.written(post.key, message_id, shown),
                Ok(None) => board.remove(post.key),
                Err(error) => tracing::warn!("cannot read the requests of a message: {error}"),
            }
        }
    }

    /// Sends or edits a post's message. Gives its ID and content, if it can still be answered.
    async fn show(
        &self,
        desk: &Desk,
        courier: &mut Courier,
        post: &Post,
        mut links: Links,
    ) -> Result<Option<(i64, String)>, StoreError> {
        loop {
            let Some((mut body, is_open)) = self.render(desk, post, links).await? else {
                return Ok(None);
            };
            let mut message_id = post.message_id;
            let shown = body.to_string();
            // Telegram refuses an edit that changes nothing.
            if shown != post.shown {
                let mut method = "sendMessage";
                if let Some(id) = message_id {
                    (method, body["message_id"]) = ("editMessageText", id.into());
                }
                let mut entities = body["entities"].as_array().into_iter().flatten();
                let has_links = entities.any(|entity| entity["type"] == "text_link");
                match courier.deliver(&self.endpoint, || self.call(method, &body)).await {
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

    /// The message, and whether it can still be answered. None if there is no need of one.
    async fn render(
        &self,
        desk: &Desk,
        post: &Post,
        links: Links,
    ) -> Result<Option<(Value, bool)>, StoreError> {
        let approvals = desk.load(post.content.ids()).await?;
        let is_open = approvals.iter().any(|approval| approval.status == Status::Pending);
        let body = match &post.content {
            Content::Alert(agent, text) => self.body(&Message::alert(agent, text)),
            _ if !is_open && post.message_id.is_none() => return Ok(None),
            Content::Requests(_) => {
                let redacted: Vec<_> =
                    approvals.iter().map(|a| desk.approvals.redacted(a)).collect();
                let message = Message::requests(desk, &redacted, CHAT_LENGTH, links);
                let mut body = self.body(&message);
                if self.decides() {
                    let rows = buttons::keyboard(desk, post.key, &approvals, &message.whole);
                    body["reply_markup"] = json!({"inline_keyboard": rows});
                }
                body
            }
            Content::Question(..) => self.question(&approvals),
        };
        Ok(Some((body, is_open)))
    }

    fn question(&self, approvals: &[Approval]) -> Value {
        let codes: Vec<&str> = approvals.iter().map(|approval| approval.code.as_str()).collect();
        let text = format!("To deny {}, reply to this message with the reason.", codes.join(", "));
        json!({"chat_id": self.chat, "text": text, "reply_markup": {"force_reply": true}})
    }

    /// With entities in place of a `parse_mode` no text is markup, and Telegram looks for no
    /// mention, command or link inside `code` and `pre`.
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
            entity["length"] = message::length(span.text()).into();
            Some(entity)
        });
        json!({
            "chat_id": self.chat,
            "text": text,
            "entities": entities.collect::<Value>(),
            "link_preview_options": {"is_disabled": true},
        })
    }

    fn call(&self, method: &str, body: &Value) -> RequestBuilder {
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
