//! The `approvals` table.

use jiff::Timestamp;

use super::db::{Conditions, Db, Value, values};
use crate::store::error::StoreError;
use crate::store::interface::{Admission, Inserted, Selection};
use crate::store::records::approval::{Approval, Execution};
use crate::store::records::request::{Agent, Request};
use crate::store::time::nanos;
use crate::upstream::ServerIdentity;

pub fn insert(
    db: &dyn Db,
    approval: &Approval,
    admission: Option<Admission>,
) -> Result<Inserted, StoreError> {
    let request = &approval.request;
    if let Some(Admission { now, max_pending }) = admission {
        let agent = request.agent();
        db.lock(&["agent", &agent.workspace, &agent.id])?;
        let Request { identity, database, fingerprint, .. } = request;
        if let Some(other) = standing(db, &agent, identity.as_ref(), database, fingerprint, now)? {
            return Ok(Inserted::Standing(Box::new(other)));
        }
        if count_pending(db, Some(&agent), now)? >= max_pending {
            return Ok(Inserted::NoRoom);
        }
    }
    let added = db.change(
        "INSERT INTO approvals (id, code, workspace, agent_id, database, fingerprint,
                                created_at, revision, status, snapshot_unneeded, document)
         VALUES (?, ?, ?, ?, ?, ?, ?, ? - 1, '', 0, '') ON CONFLICT (code) DO NOTHING",
        &values![
            approval.id.as_str(),
            &approval.code,
            &request.workspace,
            &request.agent_id,
            &request.database,
            &request.fingerprint,
            nanos(approval.created_at),
            approval.revision,
        ],
    )?;
    // `replace` fills in the columns that change, so that they are derived in one place.
    Ok(if added == 1 && replace(db, approval)? { Inserted::Stored } else { Inserted::CodeTaken })
}

pub fn replace(db: &dyn Db, approval: &Approval) -> Result<bool, StoreError> {
    let request = &approval.request;
    let is_taken = !request.snapshot_later || approval.execution != Execution::Unused;
    let changed = db.change(
        "UPDATE approvals SET revision = ?2, status = ?3, due_at = ?4, stands_until = ?5,
                              closed_at = ?6, snapshot_unneeded = ?7, document = ?8,
                              snapshot_id = ?9, former_snapshot_id = ?10, xid = ?11,
                              has_snapshot = ?12, operation = ?13, risk_level = ?14,
                              execution = ?15, executed_second = ?16
         WHERE id = ?1 AND revision = ?2 - 1",
        &values![
            approval.id.as_str(),
            approval.revision,
            approval.status.name(),
            approval.due_at().map(nanos),
            approval.stands_until().map(nanos),
            approval.closed_at().map(nanos),
            approval.unneeded_snapshot().is_some(),
            serde_json::to_string(approval).map_err(|e| StoreError(e.to_string()))?,
            request.snapshot_id.as_ref().map(|id| id.as_str()),
            approval.original.as_ref().and_then(|o| o.snapshot_id.as_ref()).map(|id| id.as_str()),
            approval.xid.map(u64::cast_signed),
            approval.snapshot().is_some() && is_taken,
            &request.operation,
            request.risk_level.name(),
            approval.execution.name(),
            approval.executed_at.map(Timestamp::as_second),
        ],
    )?;
    Ok(changed == 1)
}

pub fn find(db: &dyn Db, key: &str) -> Result<Option<Approval>, StoreError> {
    let sql = "SELECT document FROM approvals
               WHERE id = ?1 OR snapshot_id = ?1 OR former_snapshot_id = ?1 OR code = ?1";
    Ok(documents(db, sql, &values![key])?.pop())
}

pub fn standing(
    db: &dyn Db,
    agent: &Agent,
    server: Option<&ServerIdentity>,
    database: &str,
    fingerprint: &str,
    now: Timestamp,
) -> Result<Option<Approval>, StoreError> {
    let sql = format!(
        "SELECT document FROM approvals {}
         WHERE workspace = ? AND agent_id = ? AND database = ? AND fingerprint = ?
           AND stands_until > ?
         ORDER BY status = 'denied' DESC, status = 'approved' DESC, created_at",
        db.index_hint("approvals_standing")
    );
    let values = values![&agent.workspace, &agent.id, database, fingerprint, nanos(now)];
    // A fingerprint covers the address, which several servers can share.
    let is_there =
        |found: &Approval| ServerIdentity::agree(found.request.identity.as_ref(), server);
    Ok(documents(db, &sql, &values)?.into_iter().find(is_there))
}

pub fn pending(db: &dyn Db, workspace: &str, now: Timestamp) -> Result<Vec<Approval>, StoreError> {
    let sql = "SELECT document FROM approvals
               WHERE status = 'pending' AND workspace = ? AND due_at > ? ORDER BY created_at, rowid";
    documents(db, sql, &values![workspace, nanos(now)])
}

pub fn count_pending(
    db: &dyn Db,
    agent: Option<&Agent>,
    now: Timestamp,
) -> Result<u32, StoreError> {
    let conditions = Conditions::default()
        .and("status = 'pending' AND due_at > ?", Some(nanos(now)))
        .and("workspace = ?", agent.map(|agent| &agent.workspace))
        .and("agent_id = ?", agent.map(|agent| &agent.id));
    let index_hint = db.index_hint("approvals_pending");
    db.value(
        &format!("SELECT count(*) FROM approvals {index_hint} WHERE {conditions}"),
        &conditions.values,
    )
}

pub fn open_claims(db: &dyn Db) -> Result<Vec<Approval>, StoreError> {
    let sql = "SELECT document FROM approvals WHERE execution = 'claimed' AND xid IS NOT NULL";
    documents(db, sql, &[])
}

pub fn select(
    db: &dyn Db,
    selection: Selection,
    offset: u32,
    limit: u32,
) -> Result<Vec<Approval>, StoreError> {
    let (source, values) = source(db, selection);
    let sql = format!(
        "SELECT document FROM {source}
         ORDER BY created_at DESC, rowid DESC LIMIT {limit} OFFSET {offset}"
    );
    documents(db, &sql, &values)
}

pub fn count(db: &dyn Db, selection: Selection) -> Result<u32, StoreError> {
    let (source, values) = source(db, selection);
    db.value(&format!("SELECT count(*) FROM {source}"), &values)
}

fn source(db: &dyn Db, selection: Selection) -> (String, Vec<Value>) {
    let of = |workspace, agent_id: Option<String>| {
        Conditions::default().and("workspace = ?", Some(workspace)).and("agent_id = ?", agent_id)
    };
    let mut index_hint = String::new();
    let conditions = match selection {
        Selection::Transaction(Agent { id, workspace }, xid) => {
            index_hint = db.index_hint("approvals_xid");
            of(workspace, Some(id)).and("status = 'approved' AND xid = ?", Some(xid.cast_signed()))
        }
        Selection::ExecutedSince(Agent { id, workspace }, since) => of(workspace, Some(id)).and(
            "status = 'approved' AND execution <> 'undone' AND executed_second >= ?",
            Some(since.as_second()),
        ),
        Selection::WithSnapshot { workspace, agent_id } => {
            of(workspace, agent_id).and("has_snapshot = ?", Some(true))
        }
        Selection::Matching(listing) => of(listing.workspace, listing.agent_id)
            .and("status = ?", listing.status.map(|status| status.name()))
            .and("operation = ?", listing.operation)
            .and("risk_level = ?", listing.risk_level.map(|level| level.name())),
    };
    (format!("approvals {index_hint} WHERE {conditions}"), conditions.values)
}

fn documents(db: &dyn Db, sql: &str, values: &[Value]) -> Result<Vec<Approval>, StoreError> {
    let damaged = |problem| StoreError(format!("a stored approval is damaged: {problem}"));
    let texts: Vec<String> = db.column(sql, values)?;
    texts.iter().map(|text| serde_json::from_str(text).map_err(damaged)).collect()
}
