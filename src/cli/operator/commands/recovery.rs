//! The commands that work from snapshots.

use std::process::ExitCode;

use anyhow::Result;

use crate::api::types::snapshots::{ListQuery, RestoreBody, VerifyBody};
use crate::api::types::undo::{RewindBody, UndoBody};
use crate::cli::client::{Call, agent_path};
use crate::cli::operator::args::{AgentId, Common, Paging, Target};
use crate::cli::operator::output::reports;
use crate::cli::operator::progress;
use crate::cli::print::print;

#[derive(clap::Args)]
pub struct UndoFlags {
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Overwrite later writes that conflict, after saving them in a new snapshot, and leave
    /// out what cannot be made again
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct Undo {
    #[command(flatten)]
    flags: UndoFlags,
    #[command(flatten)]
    target: Target,
}

impl Undo {
    pub fn run(self) -> Result<ExitCode> {
        let Self { flags: UndoFlags { dry_run, force }, target: Target { id, common } } = self;
        let body = |background| UndoBody { dry_run: Some(dry_run), force: Some(force), background };
        let call =
            |background| Call::post(format!("/api/v1/approvals/{id}/undo"), body(background));
        common.print(&progress::follow(&common.connection, call)?, reports::undone)
    }
}

#[derive(clap::Args)]
pub struct Rewind {
    #[command(flatten)]
    agent: AgentId,
    /// From this time on: 2030-01-31T09:00:00Z, or a span such as 30m, 2h or 1d
    #[arg(long, value_name = "TIME")]
    since: String,
    #[command(flatten)]
    flags: UndoFlags,
    #[command(flatten)]
    common: Common,
}

impl Rewind {
    pub fn run(self) -> Result<ExitCode> {
        let Self { agent, since, flags: UndoFlags { dry_run, force }, common } = self;
        let path = agent_path(&agent.agent, "rewind")?;
        let (since, dry_run, force) = (Some(since), Some(dry_run), Some(force));
        let call = |background| Call::post(path, RewindBody { since, dry_run, force, background });
        let answer = progress::follow(&common.connection, call)?;
        // One database may have failed and another not.
        if let Some(report) = answer.error.as_ref().and_then(|error| error.details())
            && !common.json
        {
            print(&reports::rewound(&report))?;
        }
        common.print(&answer, reports::rewound)
    }
}

#[derive(clap::Args)]
pub struct Restore {
    /// Only this table of the snapshot
    #[arg(long, value_name = "TABLE")]
    table: Option<String>,
    /// The copy's name, as NAME or SCHEMA.NAME [default: TABLE_recovered]
    #[arg(long = "as", value_name = "NAME")]
    name: Option<String>,
    #[command(flatten)]
    target: Target,
}

impl Restore {
    pub fn run(self) -> Result<ExitCode> {
        let Self { table, name, target: Target { id, common } } = self;
        let path = format!("/api/v1/snapshots/{id}/restore");
        let call =
            |background| Call::post(path, RestoreBody { table, target_table: name, background });
        common.print(&progress::follow(&common.connection, call)?, reports::restored)
    }
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Snapshots {
    #[command(subcommand)]
    action: Option<Action>,
    /// Only this agent's
    #[arg(long, value_name = "ID")]
    agent: Option<String>,
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show one snapshot, with all its tables
    Show(Target),
    /// Read a snapshot and check its checksums
    Verify {
        /// Also prove it by a restore that is rolled back
        #[arg(long)]
        trial: bool,
        #[command(flatten)]
        target: Target,
    },
}

impl Snapshots {
    pub fn run(self) -> Result<ExitCode> {
        let Self { action, agent, paging, common } = self;
        match action {
            None => {
                let (page, limit) = paging.or_default();
                let query = ListQuery { agent_id: agent, page: Some(page), limit: Some(limit) };
                common.call(Call::query("/api/v1/snapshots", query), reports::snapshots)
            }
            Some(Action::Show(Target { id, common })) => {
                common.call(Call::get(format!("/api/v1/snapshots/{id}")), reports::snapshot)
            }
            Some(Action::Verify { trial, target: Target { id, common } }) => {
                let path = format!("/api/v1/snapshots/{id}/verify");
                let call =
                    |background| Call::post(path, VerifyBody { trial: Some(trial), background });
                common.print(&progress::follow(&common.connection, call)?, reports::verified)
            }
        }
    }
}
