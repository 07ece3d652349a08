//! `pghold agents`: who is connecting, and quarantine by hand.

use std::process::ExitCode;

use anyhow::Result;

use crate::api::types::agents::Agents as AgentList;
use crate::api::types::agents::{OneAgent, Quarantine, QuarantineBody};
use crate::api::types::decisions::ReasonBody;
use crate::approval::view::Time;
use crate::cli::client::{Call, agent_path};
use crate::cli::operator::args::{AgentId, Common};
use crate::cli::operator::output::render::{around, one_line, table, time_left};
use crate::text::shell_word;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Agents {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Refuse an agent's statements, on its open connections too
    Quarantine {
        #[command(flatten)]
        agent: AgentId,
        /// Why
        #[arg(long, env = "PGHOLD_QUARANTINE_REASON", value_name = "TEXT")]
        reason: Option<String>,
        /// For this long [default: until released]
        #[arg(long, env = "PGHOLD_QUARANTINE_MINUTES", value_name = "N")]
        minutes: Option<u32>,
        #[command(flatten)]
        common: Common,
    },
    /// End a quarantine
    Release {
        #[command(flatten)]
        agent: AgentId,
        /// Why, for the audit
        #[arg(long, env = "PGHOLD_RELEASE_REASON", value_name = "TEXT")]
        reason: Option<String>,
        #[command(flatten)]
        common: Common,
    },
}

impl Agents {
    pub fn run(self) -> Result<ExitCode> {
        match self.action {
            None => self.common.call(Call::get("/api/v1/agents"), agents),
            Some(Action::Quarantine { agent, reason, minutes, common }) => {
                let path = agent_path(&agent.agent, "quarantine")?;
                let body = QuarantineBody { reason, minutes };
                common.call_on_item("agents", Call::post(path, body), quarantined)
            }
            Some(Action::Release { agent, reason, common }) => {
                let path = agent_path(&agent.agent, "release")?;
                common.call_on_item(
                    "agents",
                    Call::post(path, ReasonBody { reason }),
                    |answer: &OneAgent| {
                        format!("Released {}. It may work again.", one_line(&answer.agent.id))
                    },
                )
            }
        }
    }
}

fn agents(answer: &AgentList) -> String {
    let all = &answer.agents;
    if all.is_empty() {
        return "There are no agents yet. Make one with `pghold token create NAME`.".into();
    }
    let rows = all.iter().map(|agent| {
        let token = if agent.has_token { "yes" } else { "no" };
        let strikes = format!("{} of {}", agent.strikes, agent.strike_limit);
        [
            one_line(&agent.id),
            token.into(),
            strikes,
            agent.pending.to_string(),
            agent.grants.to_string(),
            agent.quarantine.as_ref().map(quarantine).unwrap_or_default(),
        ]
    });
    let table = table(["AGENT", "TOKEN", "STRIKES", "PENDING", "GRANTS", "QUARANTINE"], rows);
    format!("{table}\n\nStop one with `pghold agents quarantine AGENT`, and `release` it later.")
}

fn quarantine(quarantine: &Quarantine) -> String {
    let by = one_line(quarantine.by.as_deref().unwrap_or("strikes"));
    format!("by {by}, {}{}", end(quarantine.until), around(": ", quarantine.reason.as_ref(), ""))
}

fn end(until: Option<Time>) -> String {
    until.map_or("until released".into(), |until| format!("ending {}", time_left(until)))
}

fn quarantined(answer: &OneAgent) -> String {
    let (id, end) = (
        one_line(&answer.agent.id),
        end(answer.agent.quarantine.as_ref().and_then(|found| found.until)),
    );
    let no_flag = if id.starts_with('-') { "-- " } else { "" };
    let caveat = match answer.agent.has_token {
        true => "",
        false => " No token has that name, so it is taken for a Postgres role's.",
    };
    format!(
        "Quarantined {id}, {end}. Its statements are refused, on open connections too.{caveat}\n\
         To end that:\n  pghold agents release {no_flag}{}",
        shell_word(&id)
    )
}
