//! `pghold pending`: the queue, or a filtered page of all requests.

use std::process::ExitCode;

use anyhow::Result;

use crate::api::types::approvals::Pending as PendingList;
use crate::api::types::approvals::{ApprovalPage, ListQuery};
use crate::approval::view::ApprovalView;
use crate::cli::client::Call;
use crate::cli::operator::args::{Common, Paging};
use crate::cli::operator::output::render::{
    count, json_name, one_line, or_blank, paragraphs, table, time_left, utc,
};
use crate::cli::operator::output::request::{marked_summary, undo};
use crate::store::Status;

const NEXT_STEP: &str = "Read one with `pghold show CODE`, then `approve` or `deny` it.";

// Any of these flags changes the shape of the JSON, so none reads another command's variable.
#[derive(clap::Args)]
#[command(mut_arg("page", |flag| flag.env("PGHOLD_PENDING_PAGE")))]
#[command(mut_arg("limit", |flag| flag.env("PGHOLD_PENDING_LIMIT")))]
pub struct Pending {
    /// Only this agent's
    #[arg(long, env = "PGHOLD_PENDING_AGENT", value_name = "ID")]
    agent: Option<String>,
    /// Requests of this status [default: pending]
    #[arg(long, env = "PGHOLD_PENDING_STATUS", ignore_case = true)]
    #[arg(value_parser = ["pending", "approved", "denied", "expired", "cancelled", "all"])]
    status: Option<String>,
    /// Only this operation, such as "DROP TABLE"
    #[arg(long, env = "PGHOLD_PENDING_OPERATION")]
    operation: Option<String>,
    /// Only this risk level
    #[arg(long, env = "PGHOLD_PENDING_RISK", value_name = "LEVEL")]
    risk: Option<String>,
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    common: Common,
}

impl Pending {
    pub fn run(self) -> Result<ExitCode> {
        let Self { agent, status, operation, risk, paging, common } = self;
        let status = status.map(|status| status.to_lowercase());
        let risk_level = risk.map(|level| level.to_uppercase());
        let filters = [
            ("agent_id", &agent),
            ("status", &status),
            ("operation", &operation),
            ("risk_level", &risk_level),
        ];
        let named: Vec<_> = (filters.iter())
            .filter_map(|(key, value)| Some(format!("{key} {}", one_line(value.as_ref()?))))
            .collect();
        if named.is_empty() && paging.page.or(paging.limit).is_none() {
            return common.call(Call::get("/pending"), queue);
        }
        let with =
            if named.is_empty() { String::new() } else { format!(" with {}", named.join(", ")) };
        let (number, limit) = paging.or_default();
        let query = ListQuery {
            status,
            agent_id: agent,
            operation,
            risk_level,
            page: Some(number),
            limit: Some(limit),
        };
        common.call(Call::query("/api/v1/approvals", query), |answer| page(answer, &with))
    }
}

fn queue(answer: &PendingList) -> String {
    match answer.pending.as_slice() {
        [] => "Nothing is waiting for a decision.".into(),
        pending => paragraphs([waiting(pending), NEXT_STEP.into()]),
    }
}

fn page(answer: &ApprovalPage, with: &str) -> String {
    let approvals = answer.approvals.as_slice();
    let ApprovalPage { total, page, limit, .. } = *answer;
    let all = count(total as usize, "request");
    let mut extent = format!("{} of {all}{with}, newest first.", approvals.len());
    if page.saturating_mul(limit) < total {
        extent += &format!(" For older ones add --page {}.", page + 1);
    }
    match approvals {
        [] if total == 0 => format!("No request matches{}.", with.trim_start_matches(" with")),
        [] => format!("Page {page} is past the end of {all}{with}."),
        _ if approvals.iter().all(|approval| approval.status == Status::Pending) => {
            paragraphs([waiting(approvals), format!("{extent}\n{NEXT_STEP}")])
        }
        _ => {
            paragraphs([history(approvals), format!("{extent}\nRead one with `pghold show CODE`.")])
        }
    }
}

fn waiting(approvals: &[ApprovalView]) -> String {
    let rows = approvals.iter().map(|approval| {
        let left = time_left(approval.expires_at);
        [
            one_line(&approval.code),
            approval.risk_level.to_string(),
            one_line(&approval.agent_id),
            one_line(&approval.database),
            undo(approval).into(),
            left,
            marked_summary(approval),
        ]
    });
    table(["CODE", "RISK", "AGENT", "DATABASE", "UNDO", "EXPIRES", "SQL"], rows)
}

fn history(approvals: &[ApprovalView]) -> String {
    let rows = approvals.iter().map(|approval| {
        [
            one_line(&approval.code),
            json_name(approval.status),
            or_blank(approval.decided_by.as_ref()),
            approval.risk_level.to_string(),
            one_line(&approval.agent_id),
            utc(approval.created_at),
            marked_summary(approval),
        ]
    });
    table(["CODE", "STATUS", "BY", "RISK", "AGENT", "ASKED (UTC)", "SQL"], rows)
}
