//! Reads a row of the `audit` table as a pack.

use crate::store::entry::Class;
use crate::store::error::StoreError;
use crate::store::pack::{Pack, PackKey, PackSpan};
use crate::store::tables::db::{Db, Row, damaged, values};

/// What `read_pack` reads.
pub const PACK: &str = "class, workspace, agent_id, event, status, operation, approval_id, first_at, last_at, count, payload";

pub fn read_pack(row: &mut Row) -> Result<Pack, StoreError> {
    let class = *Class::ALL.get(row.take::<u32>()? as usize).ok_or_else(damaged)?;
    let mut text = || row.take::<String>().map(Into::into);
    let key = PackKey {
        class,
        workspace: text()?,
        agent_id: text()?,
        event: text()?,
        status: text()?,
        operation: text()?,
        approval_id: text()?,
    };
    Ok(Pack { key, span: read_span(row)?, payload: row.take()? })
}

pub(super) fn read_span(row: &mut Row) -> Result<PackSpan, StoreError> {
    Ok(PackSpan { first_at: row.take()?, last_at: row.take()?, count: row.take()? })
}

pub(super) fn pack(db: &dyn Db, id: i64) -> Result<Pack, StoreError> {
    let row = db.first(&format!("SELECT {PACK} FROM audit WHERE id = ?"), &values![id])?;
    read_pack(&mut row.ok_or_else(damaged)?)
}
