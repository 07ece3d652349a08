//! Posts JSON to any URL, signed as <https://www.standardwebhooks.com> specifies.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use ring::{digest, hmac};
use serde_json::{Value, json};

use super::batching::{self, Notification};
use super::config_table::ConfigTable;
use super::http::{Endpoint, PacedSender};
use super::workspace::{Changes, WorkspaceApprovals};
use crate::approval::view;

pub struct Webhook {
    endpoint: Endpoint,
    /// More than one while a secret is being replaced.
    keys: Vec<hmac::Key>,
    window: Duration,
    decisions: bool,
}

impl Webhook {
    pub fn read(table: &mut ConfigTable<'_>) -> Result<Self, String> {
        let (url, secret) = (table.fields.get("url"), table.fields.get("secret"));
        let (window, decisions) = (table.window()?, table.decisions()?);
        table.no_other_keys()?;
        let secret = table.required("secret", secret)?;
        let keys = secret.each(|node| key(&table.secret(node)?).map_err(|e| node.error(e)))?;
        if keys.is_empty() {
            return Err(secret.error("the list is empty"));
        }
        Ok(Self { endpoint: table.endpoint(table.required("url", url)?)?, keys, window, decisions })
    }

    pub async fn run(self, workspace: &WorkspaceApprovals, changes: Changes) {
        let (mut notifications, batching) =
            batching::open(workspace, changes, self.window, self.decisions);
        let send = async {
            let mut sender = PacedSender::new(Duration::ZERO);
            while let Some(notification) = notifications.next().await {
                let body = payload(workspace, &notification).to_string();
                let _ = sender.deliver(&self.endpoint, || self.signed(&body)).await;
            }
        };
        tokio::join!(batching, send);
    }

    /// The ID is the same for each attempt; the time and the signature are new.
    fn signed(&self, body: &str) -> reqwest::RequestBuilder {
        let hash = digest::digest(&digest::SHA256, body.as_bytes());
        let id = format!("msg_{}", hex::encode(&hash.as_ref()[..16]));
        let now = Timestamp::now().as_second();
        let content = format!("{id}.{now}.{body}");
        let sign =
            |key| format!("v1,{}", BASE64_STANDARD.encode(hmac::sign(key, content.as_bytes())));
        (self.endpoint.post(None, body.into()))
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", self.keys.iter().map(sign).collect::<Vec<_>>().join(" "))
    }
}

fn key(secret: &str) -> Result<hmac::Key, &'static str> {
    match secret.strip_prefix("whsec_").map(|base64| BASE64_STANDARD.decode(base64)) {
        Some(Ok(bytes)) if (24..=64).contains(&bytes.len()) => {
            Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
        }
        _ => Err("expected whsec_ and 24 to 64 bytes in base64; \
                  make one with: echo whsec_$(openssl rand -base64 32)"),
    }
}

fn payload(workspace: &WorkspaceApprovals, notification: &Notification) -> Value {
    let mut data = json!({
        "workspace": workspace.subscription.workspace,
        "agent_id": Some(&notification.agent_id).filter(|id| !id.is_empty()),
    });
    if let Some(alert) = &notification.alert {
        data["message"] = json!(alert);
    } else {
        let now = Timestamp::now();
        let approvals = notification.approvals.iter();
        data["approvals"] =
            approvals.clone().map(|a| json!(view::approval(a, false, now))).collect();
        data["truncated"] = json!(notification.truncated);
        let links = approvals.filter_map(|a| Some((a.id.to_string(), workspace.link(&a.id)?)));
        data["links"] = links.collect();
    }
    json!({"type": notification.event, "timestamp": format!("{:.6}", notification.at), "data": data})
}
