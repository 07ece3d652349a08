//! The `strikes` table.

use jiff::Timestamp;

use super::db::{Db, values};
use crate::store::error::StoreError;
use crate::store::records::request::Agent;
use crate::store::time::nanos;

/// Returns the agent's strikes after `since`, with this one.
pub fn add(db: &dyn Db, agent: &Agent, at: Timestamp, since: Timestamp) -> Result<u32, StoreError> {
    let Agent { id, workspace } = agent;
    clear(db, agent, since)?;
    db.change("INSERT INTO strikes VALUES (?, ?, ?)", &values![workspace, id, nanos(at)])?;
    let count = "SELECT count(*) FROM strikes WHERE workspace = ? AND agent_id = ?";
    db.value(count, &values![workspace, id])
}

pub fn clear(db: &dyn Db, agent: &Agent, up_to: Timestamp) -> Result<(), StoreError> {
    let Agent { id, workspace } = agent;
    db.lock(&["agent", workspace, id])?;
    let sql = "DELETE FROM strikes WHERE workspace = ? AND agent_id = ? AND at <= ?";
    db.change(sql, &values![workspace, id, nanos(up_to)]).map(drop)
}

pub fn by_agent(
    db: &dyn Db,
    workspace: &str,
    since: Timestamp,
) -> Result<Vec<(String, u32)>, StoreError> {
    let sql = "SELECT agent_id, count(*) FROM strikes WHERE workspace = ? AND at > ?
               GROUP BY 1 ORDER BY 1";
    let mut rows = db.all(sql, &values![workspace, nanos(since)])?;
    rows.iter_mut().map(|row| Ok((row.take()?, row.take()?))).collect()
}
