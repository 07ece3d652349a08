//! Notifies people and programs of approval requests, and accepts their decisions.
//!
//! Each provider is a separate task that reads the stream of stored changes. Nothing waits for a
//! provider, so a slow or dead one neither delays a statement nor decides it.

mod batching;
mod command;
mod config_table;
mod http;
mod message;
mod settings;
mod slack;
mod telegram;
mod utf16;
mod webhook;
mod workspace;

use std::sync::Arc;

use tokio::task::JoinSet;
use tracing::Instrument;

use settings::Service;
pub use settings::{KEY, Provider, read};
use workspace::WorkspaceApprovals;

use crate::approval::Approvals;

/// Starts the providers, which see every change from this call on. Shutting the tasks down kills
/// any commands that they are running.
pub fn start(providers: Vec<Provider>, approvals: &Arc<Approvals>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    for Provider { label, subscription, service } in providers {
        let changes = approvals.changes();
        let workspace = WorkspaceApprovals::new(approvals.clone(), subscription);
        let run = async move {
            match service {
                Service::Webhook(webhook) => webhook.run(&workspace, changes).await,
                Service::Slack(slack) => slack.run(&workspace, changes).await,
                Service::Telegram(telegram) => telegram.run(&workspace, changes).await,
                Service::Command(command) => command.run(&workspace, changes).await,
            }
        };
        tasks.spawn(run.instrument(tracing::error_span!("notify", to = %label)));
    }
    tasks
}
