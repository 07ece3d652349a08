//! `pghold alerts`: listing and acknowledging alerts.

use std::process::ExitCode;

use serde_json::{Value, json};

use crate::cli::client::Call;
use crate::cli::operator::args::{Common, ListItem};
use crate::cli::operator::output::render::{list, table, utc, word};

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
    pub fn run(self) -> Result<ExitCode, String> {
        let Some(AlertAction::Acknowledge(ListItem { id, common })) = self.action else {
            let query = [("status", self.all.then(|| "all".into()))];
            return self.common.call(Call::Get("/api/v1/alerts", &query), alerts);
        };
        let path = format!("/api/v1/alerts/{id}/acknowledge");
        common.call_on_item("alerts", Call::Post(&path, json!({})), |answer| {
            let (id, message) = (word(&answer["alert"]["id"]), word(&answer["alert"]["message"]));
            format!("Acknowledged {id}: {message}\n`pghold alerts --all` still lists it.")
        })
    }
}

fn alerts(answer: &Value) -> String {
    let all = list(&answer["alerts"]);
    if all.is_empty() {
        return "No alert is open.".into();
    }
    let rows = all.iter().map(|alert| {
        let [id, kind, agent, seen_by, message] =
            ["id", "kind", "agent_id", "acknowledged_by", "message"].map(|key| word(&alert[key]));
        [id, utc(&alert["created_at"]), kind, agent, seen_by, message]
    });
    let table = table(["ID", "RAISED (UTC)", "KIND", "AGENT", "SEEN BY", "MESSAGE"], rows);
    format!("{table}\n\nMark one as seen with `pghold alerts acknowledge ID`.")
}
