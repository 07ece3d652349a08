//! `pghold alerts`: listing and acknowledging alerts.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use crate::api::types::alerts::Alerts as AlertList;
use crate::api::types::alerts::{ListQuery, OneAlert};
use crate::cli::client::Call;
use crate::cli::operator::args::{Common, ListItem};
use crate::cli::operator::output::render::{one_line, or_blank, table, utc};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Alerts {
    #[command(subcommand)]
    action: Option<AlertAction>,
    /// Also those that were acknowledged
    #[arg(long, env = "PGHOLD_ALERTS_ALL")]
    all: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum AlertAction {
    /// Mark an alert as seen
    Acknowledge(ListItem),
}

impl Alerts {
    pub fn run(self) -> Result<ExitCode> {
        let Some(AlertAction::Acknowledge(ListItem { id, common })) = self.action else {
            let query = ListQuery { status: self.all.then(|| "all".into()), agent_id: None };
            return self.common.call(Call::query("/api/v1/alerts", query), alerts);
        };
        let path = format!("/api/v1/alerts/{id}/acknowledge");
        common.call_on_item("alerts", Call::post(path, json!({})), |answer: &OneAlert| {
            let (id, message) = (one_line(&answer.alert.id), one_line(&answer.alert.message));
            format!("Acknowledged {id}: {message}\n`pghold alerts --all` still lists it.")
        })
    }
}

fn alerts(answer: &AlertList) -> String {
    let all = &answer.alerts;
    if all.is_empty() {
        return "No alert is open.".into();
    }
    let rows = all.iter().map(|alert| {
        [
            one_line(&alert.id),
            utc(alert.created_at),
            one_line(&alert.kind),
            one_line(&alert.agent_id),
            or_blank(alert.acknowledged_by.as_ref()),
            one_line(&alert.message),
        ]
    });
    let table = table(["ID", "RAISED (UTC)", "KIND", "AGENT", "SEEN BY", "MESSAGE"], rows);
    format!("{table}\n\nMark one as seen with `pghold alerts acknowledge ID`.")
}
