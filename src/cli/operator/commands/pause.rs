//! `pghold pause`, `resume` and `status`.

use std::process::ExitCode;

use serde_json::{Value, json};

use crate::cli::client::Call;
use crate::cli::operator::args::Common;
use crate::cli::operator::output::render::{around, fields, list, paragraphs, span, utc, word};

const RESUME: &str = "End the pause with `pghold resume`.";

#[derive(clap::Args)]
pub struct Pause {
    /// Why
    #[arg(long, env = "PGHOLD_PAUSE_REASON", value_name = "TEXT")]
    reason: Option<String>,
    /// Let reads go on
    #[arg(long, env = "PGHOLD_PAUSE_ALLOW_READS")]
    allow_reads: bool,
    #[command(flatten)]
    common: Common,
}

impl Pause {
    pub fn run(self) -> Result<ExitCode, String> {
        let body = json!({"reason": self.reason, "allow_reads": self.allow_reads});
        self.common.call(Call::Post("/admin/pause", body), |status| {
            let (workspace, refused) = (word(&status["workspace"]), refused(&status["pause"]));
            format!("Paused the workspace {workspace}: {refused}.\n{RESUME}")
        })
    }
}

#[derive(clap::Args)]
pub struct Resume {
    /// Why, for the audit
    #[arg(long, env = "PGHOLD_RESUME_REASON", value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Resume {
    pub fn run(self) -> Result<ExitCode, String> {
        self.common.call(Call::Post("/admin/resume", json!({"reason": self.reason})), |status| {
            format!(
                "The workspace {} is running.\n{}",
                word(&status["workspace"]),
                next_steps(status)
            )
        })
    }
}

pub fn status(status: &Value) -> String {
    let pause = &status["pause"];
    let (state, paused) = match pause {
        Value::Null => ("running".into(), String::new()),
        _ => (
            format!("paused: {}", refused(pause)),
            format!("{} UTC{}", utc(&pause["since"]), around(" by ", &pause["by"], "")),
        ),
    };
    let uptime = span(status["uptime_seconds"].as_i64().unwrap_or(0));
    let facts = fields([
        ("Gateway", format!("pghold {}, up {uptime}", word(&status["version"]))),
        ("Workspace", word(&status["workspace"])),
        ("State", state),
        ("Since", paused),
        ("Reason", word(&pause["reason"])),
        ("Pending", word(&status["pending"])),
    ]);
    paragraphs([facts, next_steps(status)])
}

fn refused(pause: &Value) -> &'static str {
    if pause["allow_reads"] == true {
        "only reads pass"
    } else {
        "statements are refused, reads too"
    }
}

fn next_steps(status: &Value) -> String {
    let mut out = String::new();
    if status["paused"] == true {
        out += &format!("{RESUME}\n");
    }
    if status["pending"] != 0 {
        out += "Decide what waits with `pghold watch`.\n";
    }
    let agents: Vec<_> = list(&status["quarantined"]).iter().map(word).collect();
    if !agents.is_empty() {
        out += &format!("In quarantine: {}. `pghold agents` says why.\n", agents.join(", "));
    }
    out
}
