//! `pghold pause`, `resume` and `status`.

use std::process::ExitCode;

use anyhow::Result;

use crate::api::types::admin::{GatewayStatus, PauseBody};
use crate::api::types::decisions::ReasonBody;
use crate::cli::client::Call;
use crate::cli::operator::args::Common;
use crate::cli::operator::output::render::{
    around, fields, one_line, or_blank, paragraphs, span, utc,
};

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
    pub fn run(self) -> Result<ExitCode> {
        let body = PauseBody { reason: self.reason, allow_reads: Some(self.allow_reads) };
        self.common.call(Call::post("/admin/pause", body), |status: &GatewayStatus| {
            let (workspace, refused) = (
                one_line(&status.workspace),
                refused(status.pause.as_ref().is_some_and(|pause| pause.allow_reads)),
            );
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
    pub fn run(self) -> Result<ExitCode> {
        self.common.call(
            Call::post("/admin/resume", ReasonBody { reason: self.reason }),
            |status: &GatewayStatus| {
                format!(
                    "The workspace {} is running.\n{}",
                    one_line(&status.workspace),
                    next_steps(status)
                )
            },
        )
    }
}

pub fn status(status: &GatewayStatus) -> String {
    let pause = status.pause.as_ref();
    let (state, paused) = match pause {
        None => ("running".into(), String::new()),
        Some(pause) => (
            format!("paused: {}", refused(pause.allow_reads)),
            format!("{} UTC{}", utc(pause.since), around(" by ", pause.by.as_ref(), "")),
        ),
    };
    let uptime = span(status.uptime_seconds.try_into().unwrap_or(0));
    let facts = fields([
        ("Gateway", format!("pghold {}, up {uptime}", one_line(&status.version))),
        ("Workspace", one_line(&status.workspace)),
        ("State", state),
        ("Since", paused),
        ("Reason", or_blank(pause.and_then(|pause| pause.reason.as_ref()))),
        ("Pending", status.pending.to_string()),
    ]);
    paragraphs([facts, next_steps(status)])
}

fn refused(allow_reads: bool) -> &'static str {
    if allow_reads { "only reads pass" } else { "statements are refused, reads too" }
}

fn next_steps(status: &GatewayStatus) -> String {
    let mut out = String::new();
    if status.paused {
        out += &format!("{RESUME}\n");
    }
    if status.pending != 0 {
        out += "Decide what waits with `pghold watch`.\n";
    }
    let agents: Vec<_> = status.quarantined.iter().map(one_line).collect();
    if !agents.is_empty() {
        out += &format!("In quarantine: {}. `pghold agents` says why.\n", agents.join(", "));
    }
    out
}
