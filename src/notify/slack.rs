//! A Slack incoming webhook: <https://docs.slack.dev/messaging/sending-messages-using-incoming-webhooks>.
//!
//! Messages are sent as rich text, in which mentions and links are separate elements, so no text
//! can be parsed as one.

use std::time::Duration;

use serde_json::{Value, json};

use super::batching::{self, Notification};
use super::config_table::ConfigTable;
use super::http::{Endpoint, PacedSender};
use super::message::{CHAT_LENGTH, Links, Message, Span};
use super::workspace::{Changes, WorkspaceApprovals};
use crate::store::Status;

/// Slack allows a webhook one message a second.
const GAP: Duration = Duration::from_secs(1);

pub struct Slack {
    endpoint: Endpoint,
    window: Duration,
    decisions: bool,
}

impl Slack {
    pub fn read(table: &mut ConfigTable<'_>) -> Result<Self, String> {
        let (url, window, decisions) =
            (table.fields.get("url"), table.window()?, table.decisions()?);
        table.no_other_keys()?;
        Ok(Self { endpoint: table.endpoint(table.required("url", url)?)?, window, decisions })
    }

    pub async fn run(self, workspace: &WorkspaceApprovals, changes: Changes) {
        let (mut notifications, batching) =
            batching::open(workspace, changes, self.window, self.decisions);
        let send = async {
            let mut sender = PacedSender::new(GAP);
            while let Some(notification) = notifications.next().await {
                sender.ready().await;
                let mut next = Some(Links::Linked);
                while let Some(links) = next
                    && let Some(message) = message(workspace, &notification, links).await
                {
                    let body = body(&message).to_string();
                    let post = || self.endpoint.post(None, body.clone());
                    let failure = sender.deliver(&self.endpoint, post).await.err();
                    next = failure.and_then(|failure| links.after(&failure, message.has_links()));
                }
            }
        };
        tokio::join!(batching, send);
    }
}

async fn message(
    workspace: &WorkspaceApprovals,
    notification: &Notification,
    links: Links,
) -> Option<Message> {
    if let Some(alert) = &notification.alert {
        return Some(Message::alert(&notification.agent_id, alert));
    }
    // An edit comes with an approval, whose message shows it.
    if notification.event == batching::MODIFIED {
        return None;
    }
    // A sent message cannot be changed, so leave out requests that have been decided meanwhile.
    let current = workspace.load(&notification.ids()).await.unwrap_or_default();
    let mut approvals = notification.approvals.clone();
    approvals.retain(|then| {
        let has_ended =
            current.iter().any(|now| now.id == then.id && now.status != Status::Pending);
        then.status != Status::Pending || !has_ended
    });
    (!approvals.is_empty()).then(|| Message::requests(workspace, &approvals, CHAT_LENGTH, links))
}

fn body(message: &Message) -> Value {
    let element = |span: &Span| match span {
        Span::Plain(text) | Span::Block(text) => json!({"type": "text", "text": text}),
        Span::Bold(text) => json!({"type": "text", "text": text, "style": {"bold": true}}),
        Span::Code(text) => json!({"type": "text", "text": text, "style": {"code": true}}),
        Span::Link { text, url } => json!({"type": "link", "text": text, "url": url}),
    };
    let is_block = |span: &Span| matches!(span, Span::Block(_));
    let part = |spans: &[Span]| {
        let kind =
            if spans.iter().any(is_block) { "rich_text_preformatted" } else { "rich_text_section" };
        json!({"type": kind, "elements": spans.iter().map(element).collect::<Value>()})
    };
    let parts: Value =
        message.spans.chunk_by(|a, b| !is_block(a) && !is_block(b)).map(part).collect();
    json!({
        // The text of a push notification. Slack parses this as markup, so it holds only the title.
        "text": message.spans.first().map(Span::text),
        "blocks": [{"type": "rich_text", "elements": parts}],
        "unfurl_links": false,
        "unfurl_media": false,
    })
}
