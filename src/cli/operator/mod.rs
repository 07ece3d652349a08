//! The operator's commands. Each calls the HTTP API.

mod client;
mod progress;
mod recovery;
mod render;
mod reports;

use std::process::ExitCode;

use serde_json::{Value, json};

use super::print;
use client::{Answer, Call, Connection};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the requests that wait for a decision, oldest first
    Pending(Common),
    /// Show one request in full
    Show(Target),
    /// Let a held statement run, once
    Approve(Approve),
    /// Refuse a held statement, until the denial is lifted
    Deny(Deny),
    /// Take back an approved statement, with the rest of its transaction
    Undo(recovery::Undo),
    /// Take back all that an agent has done since some time
    Rewind(recovery::Rewind),
    /// Load a snapshot's rows into a copy beside the original
    Restore(recovery::Restore),
    /// List snapshots, or verify one
    Snapshots(recovery::Snapshots),
    /// List statements and decisions, newest first
    Audit(Audit),
}

#[derive(clap::Args)]
pub struct Common {
    /// Print the API's answer as JSON
    #[arg(long, display_order = 100)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct Target {
    /// The short code, the approval ID or the snapshot ID
    #[arg(value_parser = path_segment)]
    id: String,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Approve {
    /// A remark to keep with the approval
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Your name, kept beside the token's
    #[arg(long, env = "PGHOLD_APPROVER", value_name = "NAME")]
    approver: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Deny {
    /// Why; the agent is told
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Your name, kept beside the token's
    #[arg(long, env = "PGHOLD_APPROVER", value_name = "NAME")]
    approver: Option<String>,
    /// End an earlier denial, so that the agent may ask again
    #[arg(long)]
    lift: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Audit {
    /// Only this agent
    #[arg(long, value_name = "ID")]
    agent: Option<String>,
    /// Only this status, such as executed, blocked or approved
    #[arg(long)]
    status: Option<String>,
    /// Only this operation, such as "DROP TABLE"
    #[arg(long)]
    operation: Option<String>,
    /// From this time on: 2030-01-31T09:00:00Z, or a date in UTC
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Before this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// The page to show
    #[arg(long, value_name = "N", default_value_t = 1)]
    page: u32,
    /// Entries on a page
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: u32,
    #[command(flatten)]
    common: Common,
}

pub fn run(command: Command) -> Result<ExitCode, String> {
    match command {
        Command::Pending(common) => common.ask(Call::Get("/pending", &[]), render::pending),
        Command::Show(Target { id, common }) => {
            common.ask(Call::Get(&format!("/api/v1/approvals/{id}"), &[]), render::approval)
        }
        Command::Approve(Approve { note, approver, target: Target { id, common } }) => {
            let body = json!({"note": note, "approver": approver});
            common.ask(Call::Post(&format!("/approve/{id}"), body), render::approved)
        }
        Command::Deny(Deny { lift: true, reason, target: Target { id, common }, .. }) => {
            let path = format!("/api/v1/approvals/{id}/lift");
            common.ask(Call::Post(&path, json!({"reason": reason})), render::lifted)
        }
        Command::Deny(Deny { reason, approver, target: Target { id, common }, .. }) => {
            let body = json!({"reason": reason, "approver": approver});
            common.ask(Call::Post(&format!("/deny/{id}"), body), render::denied)
        }
        Command::Undo(command) => command.run(),
        Command::Rewind(command) => command.run(),
        Command::Restore(command) => command.run(),
        Command::Snapshots(command) => command.run(),
        Command::Audit(Audit { agent, status, operation, from, to, page, limit, common }) => {
            let query = [
                ("agent_id", agent),
                ("status", status),
                ("operation", operation),
                ("from", from),
                ("to", to),
                ("page", Some(page.to_string())),
                ("limit", Some(limit.to_string())),
            ];
            common.ask(Call::Get("/audit", &query), render::audit)
        }
    }
}

impl Common {
    fn ask(&self, call: Call<'_>, render: fn(&Value) -> String) -> Result<ExitCode, String> {
        self.tell(self.connection.send(call)?, render)
    }

    /// Like `ask`, for a call that may take long.
    fn follow(
        &self,
        path: &str,
        body: Value,
        render: fn(&Value) -> String,
    ) -> Result<ExitCode, String> {
        self.tell(progress::follow(&self.connection, path, body)?, render)
    }

    fn tell(&self, answer: Answer, render: fn(&Value) -> String) -> Result<ExitCode, String> {
        if self.json {
            let (Ok(body) | Err(body)) = &answer;
            print(&render::json(body))?;
        }
        let body = answer.map_err(|error| render::error(&error))?;
        if !self.json {
            print(&render(&body))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// IDs are pasted from an agent's messages, and must not be able to name another route.
fn path_segment(text: &str) -> Result<String, &'static str> {
    let id = text.trim();
    if id.is_empty() || !id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
        return Err("give a code or an ID, as `pghold pending` shows them");
    }
    Ok(id.to_owned())
}
