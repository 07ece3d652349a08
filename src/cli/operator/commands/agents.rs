//! `pghold agents`: who is connecting, and quarantine by hand.

use std::process::ExitCode;

use serde_json::{Value, json};

use crate::cli::client::{Call, agent_path};
use crate::cli::operator::args::{AgentId, Common};
use crate::cli::operator::output::render::{around, list, table, time_left, word};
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
    pub fn run(self) -> Result<ExitCode, String> {
        match self.action {
            None => self.common.call(Call::Get("/api/v1/agents", &[]), agents),
            Some(Action::Quarantine { agent, reason, minutes, common }) => {
                let path = agent_path(&agent.agent, "quarantine")?;
                let body = json!({"reason": reason, "minutes": minutes});
                common.call_on_item("agents", Call::Post(&path, body), quarantined)
            }
            Some(Action::Release { agent, reason, common }) => {
                let path = agent_path(&agent.agent, "release")?;
                common.call_on_item(
                    "agents",
                    Call::Post(&path, json!({"reason": reason})),
                    |answer| {
                        format!("Released {}. It may work again.", word(&answer["agent"]["id"]))
                    },
                )
            }
        }
    }
}

fn agents(answer: &Value) -> String {
    let all = list(&answer["agents"]);
    if all.is_empty() {
        return "There are no agents yet. Make one with `pghold token create NAME`.".into();
    }
    let rows = all.iter().map(|agent| {
        let [id, strikes, pending, grants] =
            ["id", "strikes", "pending", "grants"].map(|key| word(&agent[key]));
        let token = if agent["has_token"] == true { "yes" } else { "no" };
        let strikes = strikes + &around(" of ", &agent["strike_limit"], "");
        [id, token.into(), strikes, pending, grants, quarantine(&agent["quarantine"])]
    });
    let table = table(["AGENT", "TOKEN", "STRIKES", "PENDING", "GRANTS", "QUARANTINE"], rows);
    format!("{table}\n\nStop one with `pghold agents quarantine AGENT`, and `release` it later.")
}

fn quarantine(quarantine: &Value) -> String {
    if quarantine.is_null() {
        return String::new();
    }
    let by = if quarantine["by"].is_null() { "strikes".into() } else { word(&quarantine["by"]) };
    format!("by {by}, {}{}", end(quarantine), around(": ", &quarantine["reason"], ""))
}

fn end(quarantine: &Value) -> String {
    match &quarantine["until"] {
        Value::Null => "until released".into(),
        until => format!("ending {}", time_left(until)),
    }
}

fn quarantined(answer: &Value) -> String {
    let (id, end) = (word(&answer["agent"]["id"]), end(&answer["agent"]["quarantine"]));
    let no_flag = if id.starts_with('-') { "-- " } else { "" };
    let caveat = match answer["agent"]["has_token"] == true {
        true => "",
        false => " No token has that name, so it is taken for a Postgres role's.",
    };
    format!(
        "Quarantined {id}, {end}. Its statements are refused, on open connections too.{caveat}\n\
         To end that:\n  pghold agents release {no_flag}{}",
        shell_word(&id)
    )
}
