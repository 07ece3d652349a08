//! `pghold approve`, `deny` and `cancel`.
//!
//! A flag that widens a decision reads a variable named for its command, such as
//! `PGHOLD_APPROVE_ALL`, so that a variable meant for another command cannot set it. Flags that
//! exclude each other are checked here, because clap counts a variable set to `false` as given.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Error, Result, anyhow, bail};
use clap::builder::NonEmptyStringValueParser;

use crate::api::types::decisions::ReasonBody;
use crate::approval::view::ApprovalView;
use crate::cli::client::{Call, path_segment};
use crate::cli::operator::args::{Approver, Common, Target};
use crate::cli::operator::decision::{Decided, Decision, Grant};
use crate::cli::operator::output::render::headline;
use crate::cli::operator::output::request;
use crate::risk::RiskLevel;
use crate::text;

/// One request, or all of an agent's.
#[derive(clap::Args)]
struct Subject {
    /// The short code, the approval ID or the snapshot ID
    #[arg(value_parser = path_segment, required_unless_present = "all")]
    id: Option<String>,
    /// Every pending request of --agent
    #[arg(long)]
    all: bool,
    /// With --all: the agent
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    agent: Option<String>,
}

enum Chosen {
    One(String),
    AllOf(String),
}

impl Subject {
    fn chosen(self) -> Result<Chosen> {
        match self {
            Self { id: Some(id), all: false, agent: None } => Ok(Chosen::One(id)),
            Self { id: None, all: true, agent: Some(agent) } => Ok(Chosen::AllOf(agent)),
            _ => Err(anyhow!("give either one request's code, or --all with --agent ID")),
        }
    }
}

#[derive(clap::Args)]
#[command(mut_arg("all", |flag| flag.env("PGHOLD_APPROVE_ALL")))]
#[command(mut_arg("agent", |flag| flag.env("PGHOLD_APPROVE_AGENT")))]
pub struct Approve {
    #[command(flatten)]
    subject: Subject,
    /// A remark to keep with the approval
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Approve this many rows, whichever they are by then, for a filter that is meant to move
    #[arg(long, env = "PGHOLD_APPROVE_BY_COUNT")]
    by_count: bool,
    #[command(flatten)]
    approver: Approver,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    edit: Edit,
    #[command(flatten)]
    grant: GrantFlags,
}

#[derive(Default, PartialEq, clap::Args)]
#[group(multiple = false)]
#[command(next_help_heading = "Edit")]
struct Edit {
    /// Run this in place of the agent's statement
    #[arg(long, env = "PGHOLD_APPROVE_SQL", value_name = "TEXT", allow_hyphen_values = true)]
    sql: Option<String>,
    /// The same from a file, or - for standard input
    #[arg(long, env = "PGHOLD_APPROVE_SQL_FILE", value_name = "FILE")]
    sql_file: Option<PathBuf>,
    /// Agree to another approver's edit, by the checksum that `pghold show` prints
    #[arg(long, env = "PGHOLD_APPROVE_ACCEPT_EDIT", value_name = "CHECKSUM")]
    accept_edit: Option<String>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Grant")]
struct GrantFlags {
    /// Also allow this agent this statement, with any values, until revoked
    #[arg(long, env = "PGHOLD_APPROVE_ALWAYS")]
    always: bool,
    /// Also allow what follows on the connection that runs it
    #[arg(long, env = "PGHOLD_APPROVE_REST_OF_CONNECTION")]
    rest_of_connection: bool,
    /// Also allow what this agent sends to this database in the next N minutes
    #[arg(long, env = "PGHOLD_APPROVE_MINUTES", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    minutes: Option<u32>,
    /// The highest level that those two allow [default: CRITICAL]
    #[arg(long, env = "PGHOLD_APPROVE_UP_TO", value_name = "LEVEL", value_parser = level)]
    up_to: Option<RiskLevel>,
}

impl GrantFlags {
    fn chosen(self) -> Result<Option<Grant>> {
        let up_to = self.up_to.unwrap_or(RiskLevel::Critical);
        match (self.always, self.rest_of_connection, self.minutes) {
            (_, false, None) if self.up_to.is_some() => {
                Err(anyhow!("--up-to goes with --rest-of-connection or --minutes"))
            }
            (false, false, None) => Ok(None),
            (true, false, None) => Ok(Some(Grant::Always)),
            (false, true, None) => Ok(Some(Grant::Connection(up_to))),
            (false, false, Some(minutes)) => Ok(Some(Grant::Minutes(minutes, up_to))),
            _ => Err(anyhow!("give only one of --always, --rest-of-connection and --minutes")),
        }
    }
}

fn level(text: &str) -> Result<RiskLevel, String> {
    let named = RiskLevel::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(text));
    named.ok_or_else(|| format!("give one of {}", RiskLevel::ALL.map(RiskLevel::name).join(", ")))
}

impl Approve {
    pub fn run(self) -> Result<ExitCode> {
        let Self { subject, note, by_count, approver, common, edit, grant } = self;
        let grant = grant.chosen()?;
        let decision = match (subject.chosen()?, edit) {
            (Chosen::One(id), Edit { accept_edit: Some(checksum), .. }) => {
                let path = format!("/api/v1/approvals/{id}");
                let answer = common.connection.send(Call::get(path))?;
                if answer.error.is_some() {
                    return common.print(&answer, request::in_full);
                }
                agree(&answer.parse()?, &checksum, grant)?.by_count(by_count)
            }
            (Chosen::One(id), Edit { sql, sql_file, .. }) => {
                let edit = sql_file.as_deref().map(read_sql).transpose()?.or(sql);
                Decision::Approve { id, edit, grant, by_count }
            }
            (Chosen::AllOf(agent), edit)
                if grant.is_none() && !by_count && edit == Edit::default() =>
            {
                Decision::Batch { agent, approve: true, ids: None }
            }
            _ if by_count => bail!("--by-count goes with one request, not with --all"),
            _ => bail!("an edit or a grant goes with one request, not with --all"),
        };
        decide(&common, &decision, &approver, note)
    }
}

fn agree(approval: &ApprovalView, checksum: &str, grant: Option<Grant>) -> Result<Decision> {
    let problem = match approval.modified_sql.as_deref().map(request::checksum) {
        Some(now) if now.eq_ignore_ascii_case(checksum.trim()) => {
            return Ok(Decision::approve(approval, grant));
        }
        Some(_) => "its edit is not the one with that checksum",
        None => "it has no edit",
    };
    Err(anyhow!("nothing was approved: {problem}\nRead it again with `pghold show`."))
}

fn read_sql(file: &Path) -> Result<String> {
    if file != Path::new("-") {
        return text::read_file(file).map_err(Error::msg);
    }
    let mut bytes = Vec::new();
    std::io::stdin().read_to_end(&mut bytes).context("standard input")?;
    text::decode(&bytes).map_err(Error::msg).context("standard input")
}

#[derive(clap::Args)]
#[command(mut_arg("all", |flag| flag.env("PGHOLD_DENY_ALL")))]
#[command(mut_arg("agent", |flag| flag.env("PGHOLD_DENY_AGENT")))]
pub struct Deny {
    #[command(flatten)]
    subject: Subject,
    /// Why; the agent is told
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    approver: Approver,
    /// End an earlier denial, so that the agent may ask again
    #[arg(long)]
    lift: bool,
    #[command(flatten)]
    common: Common,
}

impl Deny {
    pub fn run(self) -> Result<ExitCode> {
        let Self { subject, reason, approver, lift, common } = self;
        let decision = match subject.chosen()? {
            Chosen::One(id) if lift => {
                let path = format!("/api/v1/approvals/{id}/lift");
                return common.call(Call::post(path, ReasonBody { reason }), |lifted| {
                    format!("Lifted the denial of {}\nThe agent may ask again.", headline(lifted))
                });
            }
            Chosen::AllOf(_) if lift => bail!("--lift takes one request, not --all"),
            Chosen::One(id) => Decision::Deny { id },
            Chosen::AllOf(agent) => Decision::Batch { agent, approve: false, ids: None },
        };
        decide(&common, &decision, &approver, reason)
    }
}

fn decide(
    common: &Common,
    decision: &Decision,
    approver: &Approver,
    remark: Option<String>,
) -> Result<ExitCode> {
    let call = decision.call(approver.name.as_deref(), remark.as_deref())?;
    let answer = common.connection.send(call)?;
    let code = common.print(&answer, |decided| decision.report(decided))?;
    let failed = answer.parse().map_or(0, |decided: Decided| decided.failures());
    if failed > 0 {
        bail!("{failed} could not be decided; `pghold pending` lists what waits");
    }
    Ok(code)
}

#[derive(clap::Args)]
pub struct Cancel {
    /// Why, for the audit
    #[arg(long, env = "PGHOLD_CANCEL_REASON", value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    target: Target,
}

impl Cancel {
    pub fn run(self) -> Result<ExitCode> {
        let Self { reason, target: Target { id, common } } = self;
        let path = format!("/api/v1/approvals/{id}/cancel");
        common.call(Call::post(path, ReasonBody { reason }), |cancelled: &ApprovalView| {
            let made_grant = cancelled.approved_by.iter().any(|by| by.grant.is_some());
            let grant = match &cancelled.grant_id {
                Some(id) if made_grant => format!("Its grant, {id}, has ended. "),
                _ => String::new(),
            };
            format!("Cancelled {}\n{grant}The agent may ask again.", headline(cancelled))
        })
    }
}
