//! The `[[notify]]` tables of the config file.
//!
//! A secret may have been typed in any place, so no error repeats a value.

use std::path::Path;

use super::command::Command;
use super::config_table::{ConfigTable, web_url};
use super::slack::Slack;
use super::telegram::Telegram;
use super::webhook::Webhook;
use super::workspace::Subscription;
use crate::policy::document::{Content, Node};
use crate::policy::{self, DEFAULT_WORKSPACE};
use crate::risk::RiskLevel;

pub const KEY: &str = "notify";

pub struct Provider {
    /// Its name in the log, such as `slack[1]`: its type and its index in the file.
    pub(super) label: String,
    pub(super) subscription: Subscription,
    pub(super) service: Service,
}

pub enum Service {
    Webhook(Webhook),
    Slack(Slack),
    Telegram(Telegram),
    Command(Command),
}

type Reader = fn(&mut ConfigTable<'_>) -> Result<Service, String>;

const TYPES: [(&str, Reader); 4] = [
    ("webhook", |table| Webhook::read(table).map(Service::Webhook)),
    ("slack", |table| Slack::read(table).map(Service::Slack)),
    ("telegram", |table| Telegram::read(table).map(Service::Telegram)),
    ("command", |table| Command::read(table).map(Service::Command)),
];

/// Parses the providers in a config file's text, and fetches their secrets.
pub fn read(file: &Path, text: &str) -> Result<Vec<Provider>, String> {
    let document = Node::parse(&file.display().to_string(), text, Content::Secret)?;
    let folder = file.parent().unwrap_or(Path::new(""));
    let mut providers: Vec<Provider> = Vec::new();
    for node in document.fields()?.get(KEY).map_or(&[][..], Node::items) {
        let mut table = ConfigTable::new(node, folder)?;
        let kind = table.fields.get("type");
        let choices = TYPES.map(|kind| (kind.0, kind));
        let (kind, read) = table.required("type", kind)?.choice("type", &choices)?;
        let (subscription, service) = (subscription(&mut table)?, read(&mut table)?);
        let competes = |other: &Provider| match (&service, &other.service) {
            (Service::Telegram(this), Service::Telegram(that)) => this.competes_with(that),
            _ => false,
        };
        if providers.iter().any(competes) {
            return Err(node.error(
                "this bot takes decisions in an earlier table, and Telegram gives a bot's \
                 button presses to one reader; make another bot",
            ));
        }
        providers.push(Provider {
            label: format!("{kind}[{}]", providers.len()),
            subscription,
            service,
        });
    }
    Ok(providers)
}

fn subscription(table: &mut ConfigTable<'_>) -> Result<Subscription, String> {
    let workspace = table.fields.read("workspace", Node::text)?;
    let dashboard = table.fields.read("dashboard_url", |node| {
        let mut url = web_url(node, node.text()?)?;
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
            return Err(node.error("is shown to people, so it takes no login and no query"));
        }
        url.set_fragment(None);
        let root = url.as_str().trim_end_matches('/');
        Ok(root.strip_suffix("/ui").unwrap_or(root).to_owned())
    })?;
    Ok(Subscription {
        workspace: workspace.map_or(DEFAULT_WORKSPACE, str::trim).into(),
        min_level: table.fields.read("min_level", policy::level)?.unwrap_or(RiskLevel::Safe),
        dashboard,
    })
}
