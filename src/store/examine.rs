//! Inspects the state without creating, upgrading or locking anything, so it is safe while a
//! server runs.

use std::path::Path;

use jiff::Timestamp;
use serde::Deserialize;

use super::document::Record;
use super::error::StoreError;
use super::nodes::NodeRecord;
use super::postgres::format;
use super::records::bypass::AgentRole;
use super::sqlite::file;
use super::tables::copy;
use super::tables::db::{Db, values};
use super::time::nanos;
use crate::upstream::{Session, SessionError, from_json};

#[derive(Default)]
pub struct StateSummary {
    /// 0 before the first start.
    pub format: u32,
    /// The format that this pghold writes.
    pub current_format: u32,
    /// The roles of recent pass-through logins. Read only from the current format.
    pub agent_roles: Vec<String>,
    /// The nodes that have joined it. Read only from the current format.
    members: Vec<String>,
}

/// Whether a database can hold the state.
#[derive(Deserialize)]
pub struct DatabaseSuitability {
    pub is_read_only: bool,
    pub encoding: String,
    /// The role owns the schema; or, if there is none, may create it.
    pub has_rights: bool,
    pub schema_owner: Option<String>,
    has_format: bool,
}

impl StateSummary {
    pub const FILE: &str = file::DATABASE;

    /// Also says whether the file holds anything.
    pub fn sqlite(folder: &Path) -> Result<(Self, bool), StoreError> {
        let path = folder.join(Self::FILE);
        let mut found = Self { current_format: file::MIGRATIONS.len() as u32, ..Self::default() };
        if !path.exists() {
            return Ok((found, false));
        }
        let db: &dyn Db = &file::open_untouched(&path)?;
        found.format = db.value("PRAGMA user_version", &[])?;
        if found.format != found.current_format {
            let is_used = found.format > 0;
            return Ok((found, is_used));
        }
        let roles = "SELECT key FROM documents WHERE kind = ? AND ends_at > ?";
        for mut row in db.all(roles, &values![AgentRole::KIND, nanos(Timestamp::now())])? {
            found.agent_roles.push(row.take()?);
        }
        Ok((found, !copy::is_empty(db)?))
    }

    pub async fn postgres(
        session: &mut dyn Session,
    ) -> Result<(Self, DatabaseSuitability), SessionError> {
        let mut found = Self { current_format: format::MIGRATIONS.len() as u32, ..Self::default() };
        let fitness: DatabaseSuitability =
            from_json(&session.query(include_str!("examine.sql"), &[]).await?)?
                .pop()
                .ok_or_else(|| std::io::Error::other("the database says nothing of itself"))?;
        if fitness.has_rights && fitness.has_format {
            let format = session.query("SELECT version::text FROM pghold.format", &[]).await?;
            found.format = from_json(&format)?.pop().unwrap_or_default();
        }
        if found.format == found.current_format {
            let keys = "SELECT key FROM pghold.documents WHERE kind = $1 AND ends_at > $2::int8";
            let now = nanos(Timestamp::now()).to_string();
            for (kind, list) in
                [(AgentRole::KIND, &mut found.agent_roles), (NodeRecord::KIND, &mut found.members)]
            {
                list.extend(
                    session.query(keys, &[kind, &now]).await?.concat().into_iter().flatten(),
                );
            }
        }
        Ok((found, fitness))
    }

    /// Whether this node has certainly never joined it.
    pub(super) fn lacks(&self, node: &str) -> bool {
        [0, self.current_format].contains(&self.format) && !self.members.iter().any(|m| m == node)
    }
}

impl DatabaseSuitability {
    pub fn takes_any_text(&self) -> bool {
        format::ENCODINGS.contains(&&*self.encoding)
    }
}
