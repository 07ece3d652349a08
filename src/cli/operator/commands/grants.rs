//! `pghold grants`: listing and revoking what is approved in advance.

use std::process::ExitCode;

use serde_json::{Value, json};

use crate::cli::client::Call;
use crate::cli::operator::args::{Common, ListItem};
use crate::cli::operator::output::render::{around, list, summary, table, time_left, word};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Grants {
    #[command(subcommand)]
    action: Option<GrantAction>,
    /// Only this agent's
    #[arg(long, value_name = "ID")]
    agent: Option<String>,
    /// Also those that were revoked or have ended
    #[arg(long, env = "PGHOLD_GRANTS_ALL")]
    all: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum GrantAction {
    /// End a grant, so that what it covered is held again
    Revoke(ListItem),
}

impl Grants {
    pub fn run(self) -> Result<ExitCode, String> {
        let Some(GrantAction::Revoke(ListItem { id, common })) = self.action else {
            let whose = around(" for ", &self.agent.as_deref().into(), "");
            let query = [("agent_id", self.agent), ("status", self.all.then(|| "all".into()))];
            return self.common.call(Call::Get("/api/v1/grants", &query), |a| grants(a, &whose));
        };
        let path = format!("/api/v1/grants/{id}/revoke");
        common.call_on_item("grants", Call::Post(&path, json!({})), |answer| {
            let grant = &answer["grant"];
            let (id, agent, covers) = (word(&grant["id"]), word(&grant["agent_id"]), covers(grant));
            format!("Revoked {id} ({agent}): {covers}\nWhat it covered needs approval again.")
        })
    }
}

fn grants(answer: &Value, whose: &str) -> String {
    let all = list(&answer["grants"]);
    if all.is_empty() {
        return format!(
            "No grant is in force{whose}. `pghold approve --help` says how to make one."
        );
    }
    let rows = all.iter().map(|grant| {
        let [id, status, agent, database, up_to, by] =
            ["id", "status", "agent_id", "database", "up_to", "created_by"]
                .map(|k| word(&grant[k]));
        let ends = match &grant["expires_at"] {
            _ if status != "active" => String::new(),
            _ if grant["scope"] == "connection" => "with its connection".into(),
            Value::Null => "when revoked".into(),
            end => time_left(end),
        };
        let status = status + &around(" by ", &grant["revoked_by"], "");
        [id, status, agent, database, up_to, by, ends, covers(grant)]
    });
    let table = table(["ID", "STATUS", "AGENT", "DATABASE", "UP TO", "BY", "ENDS", "COVERS"], rows);
    format!("{table}\n\nEnd a grant{whose} with `pghold grants revoke ID`.")
}

fn covers(grant: &Value) -> String {
    match grant["scope"].as_str() {
        Some("statement") => summary(&grant["sql"]),
        Some("connection") => "any statement on one connection".into(),
        _ => "any statement".into(),
    }
}
