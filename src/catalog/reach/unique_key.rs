//! The key that tells a table's rows apart.

use std::collections::HashMap;

use serde::Deserialize;

use crate::sql::quote_ident;
use crate::upstream::{Session, SessionError, from_json};

#[derive(Deserialize)]
pub struct UniqueKey {
    table: u32,
    /// The role may use SELECT ... FOR UPDATE on the table.
    pub lockable: bool,
    pub columns: Vec<KeyColumn>,
}

#[derive(Deserialize)]
pub struct KeyColumn {
    pub name: String,
    /// The index's equality operator.
    equals: String,
    /// Its type has a binary form that `client_encoding` does not change.
    pub binary: bool,
}

/// By table, for those of `tables` that have one.
pub async fn unique_keys(
    session: &mut dyn Session,
    tables: Vec<u32>,
) -> Result<HashMap<u32, UniqueKey>, SessionError> {
    if tables.is_empty() {
        return Ok(HashMap::new());
    }
    let tables: Vec<String> = tables.iter().map(u32::to_string).collect();
    let tables = format!("{{{}}}", tables.join(","));
    let rows = session.query(include_str!("unique_key.sql"), &[&tables]).await?;
    Ok(from_json::<UniqueKey>(&rows)?.into_iter().map(|key| (key.table, key)).collect())
}

impl UniqueKey {
    /// The condition that the table's row `r` has the key in `s`, whose columns have these names.
    pub fn matches(&self, names: &[&str]) -> String {
        let same = |(KeyColumn { name, equals, .. }, in_s): (&KeyColumn, &&str)| {
            format!("s.{} {equals} r.{}", quote_ident(in_s), quote_ident(name))
        };
        self.columns.iter().zip(names).map(same).collect::<Vec<_>>().join(" AND ")
    }
}
