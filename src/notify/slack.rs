//! A Slack incoming webhook: <https://docs.slack.dev/messaging/sending-messages-using-incoming-webhooks>.
//!
//! Messages are rich text, in which a mention or a link is an element and never syntax.

use std::time::Duration;

use serde_json::{Value, json};

use super::desk::{Changes, Desk};
use super::feed::{self, Notice};
use super::http::{Courier, Endpoint};
use super::message::{CHAT_LENGTH, Links, Message, Span};
use super::settings::Table;
use crate::store::Status;

/// Slack allows a webhook one message a second.
const GAP: Duration = Duration::from_secs(1);

pub struct Slack {
    endpoint: Endpoint,
    window: Duration,
    decisions: bool,
}

impl Slack {
    pub fn read(table: &mut Table<'_>) -> Result<Self, String> {
        let (url, window, decisions) =
            (table.fields.get("url"), table.window()?, table.decisions()?);
        table.no_other_keys()?;
        Ok(Self { endpoint: table.endpoint(table.required("url", url)?)?, window, decisions })
    }

    pub async fn run(self, desk: &Desk, changes: Changes) {
        let (mut notices, feed) = feed::open(desk, changes, self.window, self.decisions);
        let send = async {
            let mut courier = Courier::new(GAP);
            while let Some(notice) = notices.next().await {
                courier.ready().await;
                let mut next = Some(Links::Linked);
                while let Some(links) = next
                    && let Some(message) = message(desk, &notice, links).await
                {
                    let body = body(&message).to_string();
                    let post = || self.endpoint.post(None, body.clone());
                    let failure = courier.deliver(&self.endpoint, post).await.err();
                    next = failure.and_then(|failure| links.after(&failure, message.has_links()));
                }
            }
        };
        tokio::join!(feed, send);
    }
}

async fn message(desk: &Desk, notice: &Notice, links: Links) -> Option<Message> {
    if let Some(alert) = &notice.alert {
        return Some(Message::alert(&notice.agent_id, alert));
    }
    // An edit comes with an approval, whose message shows it.
    if notice.event == feed::MODIFIED {
        return None;
    }
    // A message cannot be taken back, so it must not ask for a decision that has been made.
    let current = desk.load(&notice.ids()).await.unwrap_or_default();
    let mut approvals = notice.approvals.clone();
    approvals.retain(|then| {
        let has_ended =
            current.iter().any(|now| now.id == then.id && now.status != Status::Pending);
        then.status != Status::Pending || !has_ended
    });
    (!approvals.is_empty()).then(|| Message::requests(desk, &approvals, CHAT_LENGTH, links))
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
        // What a phone shows. Slack does parse this, so it is the title alone.
        "text": message.spans.first().map(Span::text),
        "blocks": [{"type": "rich_text", "elements": parts}],
        "unfurl_links": false,
        "unfurl_media": false,
    })
}
