//! A decision, whether typed as a command or made in `watch`: its call, and its outcome in words.

use anyhow::Result;

use super::output::render::{count, headline, json_name, one_line, paragraphs, table, time_left};
use super::output::request::{approvers, marked_summary, quoted};
use crate::api::types::decisions::{ApproveBody, DecideAllBody, Decisions, DenyBody};
use crate::approval::view::ApprovalView;
use crate::cli::client::{Call, agent_path};
use crate::risk::RiskLevel;
use crate::store::Status;

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    Approve {
        id: String,
        edit: Option<String>,
        grant: Option<Grant>,
        /// Approve the number of rows shown, whichever rows they turn out to be.
        by_count: bool,
    },
    Deny {
        id: String,
    },
    /// All of an agent's pending requests, or only those in `ids`.
    Batch {
        agent: String,
        approve: bool,
        ids: Option<Vec<String>>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grant {
    Always,
    Connection(RiskLevel),
    Minutes(u32, RiskLevel),
}

impl Grant {
    /// What the grant lets the agent run without approval, in words.
    pub fn covers(self) -> String {
        match self {
            Self::Always => "this statement, with any values, until revoked".into(),
            Self::Connection(level) => {
                format!("anything up to {level} on the connection that runs it")
            }
            Self::Minutes(minutes, level) => {
                format!("anything up to {level} for {}", count(minutes as usize, "minute"))
            }
        }
    }
}

impl Decision {
    /// Approves the text that `approval` shows, which may be another operator's edit.
    pub fn approve(approval: &ApprovalView, grant: Option<Grant>) -> Self {
        let edit = approval.modified_sql.clone();
        Self::Approve { id: one_line(&approval.id), edit, grant, by_count: false }
    }

    pub fn by_count(mut self, chosen: bool) -> Self {
        if let Self::Approve { by_count, .. } = &mut self {
            *by_count = chosen;
        }
        self
    }

    /// The API call that makes this decision. `remark` is a note, or the reason for a denial.
    pub fn call(&self, approver: Option<&str>, remark: Option<&str>) -> Result<Call> {
        let (approver, remark) = (approver.map(str::to_owned), remark.map(str::to_owned));
        Ok(match self.clone() {
            Self::Approve { id, edit, grant, by_count } => {
                let mut body = ApproveBody {
                    approver,
                    note: remark,
                    modified_sql: edit,
                    by_count: Some(by_count),
                    ..ApproveBody::default()
                };
                match grant {
                    None => {}
                    Some(Grant::Always) => body.always = Some(true),
                    Some(Grant::Connection(up_to)) => {
                        (body.rest_of_connection, body.up_to) =
                            (Some(true), Some(up_to.to_string()));
                    }
                    Some(Grant::Minutes(minutes, up_to)) => {
                        (body.minutes, body.up_to) = (Some(minutes), Some(up_to.to_string()));
                    }
                }
                Call::post(format!("/approve/{id}"), body)
            }
            Self::Deny { id } => {
                Call::post(format!("/deny/{id}"), DenyBody { approver, reason: remark })
            }
            Self::Batch { agent, approve, ids } => {
                let status = if approve { "approved" } else { "denied" }.into();
                let body = DecideAllBody { status, comment: remark, approver, ids };
                Call::post(agent_path(&agent, "decide")?, body)
            }
        })
    }

    /// What happened, in a line or two.
    pub fn outcome(&self, answer: &Decided) -> String {
        match (self, answer) {
            (Self::Approve { grant, .. }, Decided::One(approval)) => {
                let lead = match approval.status {
                    Status::Pending => {
                        "Your approval is recorded, but another approver is needed for"
                    }
                    _ => "Approved",
                };
                let grant = grant.map(|grant| granted(grant, approval)).unwrap_or_default();
                format!("{lead} {}{grant}", headline(approval))
            }
            (_, Decided::One(approval)) => format!("Denied {}", headline(approval)),
            (Self::Batch { agent, approve, .. }, Decided::Batch(batch)) => {
                batch_outcome(agent, *approve, batch)
            }
            // Only the batch route answers with a batch.
            (_, Decided::Batch(_)) => String::new(),
        }
    }

    /// The outcome, with its details and the next step.
    pub fn report(&self, answer: &Decided) -> String {
        let outcome = self.outcome(answer);
        let approves = matches!(self, Self::Approve { .. } | Self::Batch { approve: true, .. });
        match answer {
            Decided::One(approval) if approves => {
                format!("{outcome}\n{}{}", edit(approval), next_step(approval))
            }
            Decided::One(approval) => {
                let code = one_line(&approval.code);
                format!("{outcome}\nThe denial stands until `pghold deny --lift {code}`.")
            }
            Decided::Batch(batch) if batch.decided.is_empty() => outcome,
            Decided::Batch(batch) => {
                let rows = batch.decided.iter().map(|one| {
                    [
                        one_line(&one.code),
                        json_name(one.status),
                        one.risk_level.to_string(),
                        marked_summary(one),
                    ]
                });
                let next = if approves {
                    "A waiting client goes on by itself. Any other sends each statement again, with its token."
                } else {
                    "Each denial stands until `pghold deny --lift CODE`."
                };
                paragraphs([outcome, table(["CODE", "STATUS", "RISK", "SQL"], rows), next.into()])
            }
        }
    }
}

/// The API's answer to a [`Decision`].
#[derive(serde::Deserialize)]
#[serde(untagged)]
pub enum Decided {
    One(Box<ApprovalView>),
    Batch(Decisions),
}

impl Decided {
    /// How many requests of a batch could not be decided.
    pub fn failures(&self) -> usize {
        match self {
            Self::One(_) => 0,
            Self::Batch(batch) => batch.failed.len(),
        }
    }
}

fn batch_outcome(agent: &str, approve: bool, Decisions { decided, failed }: &Decisions) -> String {
    let agent = one_line(agent);
    if decided.is_empty() && failed.is_empty() {
        return format!("Nothing from {agent} is waiting for a decision.");
    }
    let waiting = decided.iter().filter(|one| one.status == Status::Pending).count();
    let verb = if approve { "Approved" } else { "Denied" };
    let mut out = format!("{verb} {} of {agent}.", count(decided.len() - waiting, "request"));
    if waiting > 0 {
        out += &format!(" Another approver is needed for {waiting}.");
    }
    for one in failed {
        out += &format!("\nNot decided: {}: {}", one_line(&one.id), one_line(&one.message));
    }
    out
}

fn granted(grant: Grant, approval: &ApprovalView) -> String {
    match &approval.grant_id {
        None => {
            format!("\nNo grant was made: both approvers must ask for {}.", grant.covers())
        }
        Some(id) => format!(
            "\nGranted, with no further approval: {}.\nTo end that: `pghold grants revoke {id}`.",
            grant.covers()
        ),
    }
}

fn edit(approval: &ApprovalView) -> String {
    match &approval.modified_sql {
        None => String::new(),
        Some(edit) => {
            format!("This edit runs in place of the agent's statement:\n{}", quoted(edit))
        }
    }
}

fn next_step(approval: &ApprovalView) -> String {
    let left = time_left(approval.expires_at);
    if approval.status == Status::Pending {
        let (so_far, code) = (approvers(approval), one_line(&approval.code));
        return format!(
            "Approved by {so_far}. The request expires {left}.\nThe next approver starts with \
             `pghold show {code}`, under a token of their own."
        );
    }
    let token = match &approval.snapshot_id {
        None => format!("approval_id={}", one_line(&approval.id)),
        Some(snapshot) => format!("snapshot_id={snapshot}"),
    };
    format!(
        "A waiting client goes on by itself. Any other sends the statement again, prefixed \
         with\n  /* pghold {token} */\nThe token expires {left}."
    )
}
