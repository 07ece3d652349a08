//! The JSON of an approval, as the API and the notifiers send it and the CLI reads it. Outside
//! programs depend on these names. The stored format is separate.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::catalog::{Dependent, Lock, Sample};
use crate::risk::{Effect, RiskLevel, Via};
use crate::store::{
    Approval, ApprovalId, Endorsement, Execution, Extent, GrantId, Impact, SnapshotId, Status,
    TableImpact,
};

/// RFC 3339 in UTC, always with six decimals.
// Times then sort as text, and every common parser takes them.
#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Time(pub Timestamp);

impl Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:.6}", self.0))
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Approval)]
pub struct ApprovalView {
    pub id: ApprovalId,
    /// Six characters to type in place of the ID.
    pub code: String,
    pub status: Status,
    pub workspace: String,
    pub agent_id: String,
    pub database: String,
    /// What the agent sent.
    pub sql: String,
    /// An operator's edit. It runs in place of `sql`, and the assessment and snapshot are its own.
    pub modified_sql: Option<String>,
    pub parameters: Vec<Option<String>>,
    pub operation: String,
    pub risk_level: RiskLevel,
    pub tier: String,
    pub reasons: Vec<String>,
    pub impact: ImpactView,
    pub snapshot_id: Option<SnapshotId>,
    pub snapshot_age_seconds: Option<i64>,
    pub snapshot_removed: bool,
    pub created_at: Time,
    /// While pending, the end of the wait; once approved, the end of the token.
    pub expires_at: Time,
    pub approvals_required: u8,
    pub approved_by: Vec<Approver>,
    /// The name of the token that decided.
    pub decided_by: Option<String>,
    /// The name that the operator typed.
    pub approver: Option<String>,
    pub decided_at: Option<Time>,
    pub note: Option<String>,
    /// Policy or a grant let it through, and nobody was asked.
    pub automatic: bool,
    /// The grant that covered it, or that was made with it.
    pub grant_id: Option<GrantId>,
    pub lifted_at: Option<Time>,
    pub execution: Execution,
    pub executed_at: Option<Time>,
    pub undone_at: Option<Time>,
}

impl ApprovalView {
    /// The text that runs if it is approved: an operator's edit, or else the agent's statement.
    pub fn effective_sql(&self) -> &str {
        self.modified_sql.as_ref().unwrap_or(&self.sql)
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Approver {
    pub name: String,
    pub approver: Option<String>,
    pub at: Time,
    pub note: Option<String>,
    /// What this approver asked to grant.
    pub grant: Option<Extent>,
    /// This approver chose the number of rows over the rows shown.
    pub by_count: bool,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Impact)]
pub struct ImpactView {
    pub tables: Vec<TableView>,
    /// False if it may change more than `tables`.
    pub complete: bool,
    pub dependents: Vec<Dependent>,
    pub dependent_count: u64,
    /// Only in an approval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recoverable: Option<bool>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = TableImpact)]
pub struct TableView {
    /// Which statement of the message changes it, counted from 1.
    pub statement: Option<usize>,
    pub name: String,
    pub effect: Effect,
    pub rows: Option<u64>,
    pub exact: bool,
    /// Where `rows` is null only because an earlier statement may delete some of them.
    pub at_most: Option<u64>,
    /// Only in an approval, for an insert, update or delete.
    pub covers: Option<Covers>,
    pub table_rows: Option<u64>,
    pub percent: Option<f64>,
    pub via: Option<Via>,
    pub columns: Vec<String>,
    pub lock: Option<Lock>,
    pub lock_blocks: Option<String>,
    pub rewrite: Option<bool>,
    pub sample: Option<Sample>,
}

/// What an approval holds a statement to, in one table.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub enum Covers {
    #[serde(rename = "these rows")]
    TheseRows,
    #[serde(rename = "this many rows")]
    ThisManyRows,
    #[serde(rename = "any number of rows")]
    AnyNumber,
}

pub fn approval(approval: &Approval, with_samples: bool, now: Timestamp) -> ApprovalView {
    let request = &approval.request;
    let is_past_undo = approval.executed_at.is_some() && approval.snapshot_removed;
    // A snapshot is taken with the request and brought up to date at execution.
    let snapshot_id = approval.executed_at.and(request.snapshot_id.as_ref()).or(request.preview());
    let edited_at = approval.original.as_ref().and(approval.endorsements.first()).map(|by| by.at);
    let snapshot_at = approval.executed_at.or(edited_at).unwrap_or(approval.created_at);
    let approver = |by: &Endorsement| Approver {
        name: by.name.clone(),
        approver: by.approver.clone(),
        at: Time(by.at),
        note: by.note.clone(),
        grant: by.grant,
        by_count: by.by_count,
    };
    let mut impact = impact(&request.impact, with_samples);
    impact.recoverable = Some(request.impact.recoverable && !is_past_undo);
    for (view, table) in impact.tables.iter_mut().zip(&request.impact.tables) {
        view.covers = match table.limit() {
            _ if approval.automatic || !table.effect.is_by_row() || table.counted_elsewhere => None,
            Some(_) if table.row_keys.is_some() && !approval.is_by_count() => {
                Some(Covers::TheseRows)
            }
            Some(_) => Some(Covers::ThisManyRows),
            None => Some(Covers::AnyNumber),
        };
    }
    ApprovalView {
        id: approval.id.clone(),
        code: approval.code.clone(),
        status: approval.status,
        workspace: request.workspace.clone(),
        agent_id: request.agent_id.clone(),
        database: request.database.clone(),
        sql: approval.original.as_ref().map_or(&request.sql, |original| &original.sql).clone(),
        modified_sql: approval.original.as_ref().map(|_| request.sql.clone()),
        parameters: request.parameters.clone(),
        operation: request.operation.clone(),
        risk_level: request.risk_level,
        tier: request.risk_level.tier().into(),
        reasons: request.reasons.clone(),
        impact,
        snapshot_id: snapshot_id.cloned(),
        snapshot_age_seconds: snapshot_id
            .and(approval.snapshot())
            .map(|_| now.duration_since(snapshot_at).as_secs().max(0)),
        snapshot_removed: snapshot_id.is_some() && approval.snapshot_removed,
        created_at: Time(approval.created_at),
        expires_at: Time(approval.expires_at),
        approvals_required: 1 + u8::from(approval.two_approvers),
        approved_by: approval.endorsements.iter().map(approver).collect(),
        decided_by: approval.decided_by.clone(),
        approver: approval.approver.clone(),
        decided_at: approval.decided_at.map(Time),
        note: approval.note.clone(),
        automatic: approval.automatic,
        grant_id: approval.grant_id.clone(),
        lifted_at: approval.lifted_at.map(Time),
        execution: approval.execution,
        executed_at: approval.executed_at.map(Time),
        undone_at: approval.undone_at.map(Time),
    }
}

pub fn impact(impact: &Impact, with_samples: bool) -> ImpactView {
    let table = |table: &TableImpact| TableView {
        statement: table.statement.map(|position| position + 1),
        name: table.name.clone(),
        effect: table.effect,
        rows: table.rows,
        exact: table.exact,
        at_most: table.at_most,
        covers: None,
        table_rows: table.table_rows,
        percent: table.percent().map(|percent| (percent * 1e4).round() / 1e4),
        via: table.via,
        columns: table.columns.clone(),
        lock: table.lock,
        lock_blocks: table.lock.map(|lock| lock.blocks().into()),
        rewrite: table.rewrite,
        sample: table.sample.clone().filter(|_| with_samples),
    };
    ImpactView {
        tables: impact.tables.iter().map(table).collect(),
        complete: !impact.unbounded,
        dependents: impact.dependents.clone(),
        dependent_count: impact.dependent_count,
        recoverable: None,
    }
}
