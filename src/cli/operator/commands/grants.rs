//! `pghold grants`: listing and revoking what is approved in advance.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use crate::api::types::grants::Grants as GrantList;
use crate::api::types::grants::{GrantView, ListQuery, OneGrant};
use crate::cli::client::Call;
use crate::cli::operator::args::{Common, ListItem};
use crate::cli::operator::output::render::{around, one_line, summary, table, time_left};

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
    pub fn run(self) -> Result<ExitCode> {
        let Some(GrantAction::Revoke(ListItem { id, common })) = self.action else {
            let whose = around(" for ", self.agent.as_ref(), "");
            let query = ListQuery { agent_id: self.agent, status: self.all.then(|| "all".into()) };
            return self.common.call(Call::query("/api/v1/grants", query), |a| grants(a, &whose));
        };
        let path = format!("/api/v1/grants/{id}/revoke");
        common.call_on_item("grants", Call::post(path, json!({})), |answer: &OneGrant| {
            let grant = &answer.grant;
            let (id, agent, covers) =
                (one_line(&grant.id), one_line(&grant.agent_id), covers(grant));
            format!("Revoked {id} ({agent}): {covers}\nWhat it covered needs approval again.")
        })
    }
}

fn grants(answer: &GrantList, whose: &str) -> String {
    let all = &answer.grants;
    if all.is_empty() {
        return format!(
            "No grant is in force{whose}. `pghold approve --help` says how to make one."
        );
    }
    let rows = all.iter().map(|grant| {
        let status = one_line(&grant.status);
        let by = one_line(&grant.created_by);
        let ends = match grant.expires_at {
            _ if status != "active" => String::new(),
            _ if grant.scope == "connection" => "with its connection".into(),
            None => "when revoked".into(),
            Some(end) => time_left(end),
        };
        let status = status + &around(" by ", grant.revoked_by.as_ref(), "");
        [
            one_line(&grant.id),
            status,
            one_line(&grant.agent_id),
            one_line(&grant.database),
            grant.up_to.to_string(),
            by,
            ends,
            covers(grant),
        ]
    });
    let table = table(["ID", "STATUS", "AGENT", "DATABASE", "UP TO", "BY", "ENDS", "COVERS"], rows);
    format!("{table}\n\nEnd a grant{whose} with `pghold grants revoke ID`.")
}

fn covers(grant: &GrantView) -> String {
    match grant.scope.as_str() {
        "statement" => summary(&grant.sql),
        "connection" => "any statement on one connection".into(),
        _ => "any statement".into(),
    }
}
