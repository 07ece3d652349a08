//! Names the rows that a statement updates or deletes, so that an approval can be for those rows.
//!
//! A row's name is a digest of its table and its key. It outlasts updates to the row,
//! is the same under any of the session's settings, and keeps the key's value out of the store.

use std::collections::HashMap;

use super::bounded::Bounded;
use super::relation::quoted;
use super::selection::{Selection, Selections, list};
use super::unique_key::{KeyColumn, UniqueKey, unique_keys};
use crate::risk::Effect;
use crate::sql::quote_literal;
use crate::upstream::{Bound, Session, SessionError};

/// The most rows of one table that one statement's approval names.
pub const MAX_NAMED_ROWS: u64 = 1000;

/// By table and effect, the digests of the rows that change.
pub type RowKeys = HashMap<(u32, Effect), Vec<String>>;

/// The selections of a statement whose tables have a key.
pub struct Keyed<'a> {
    selections: &'a Selections<'a>,
    keys: HashMap<u32, UniqueKey>,
}

impl<'a> Keyed<'a> {
    pub async fn of(
        session: &mut dyn Session,
        selections: &'a Selections<'a>,
    ) -> Result<Self, SessionError> {
        let keys = unique_keys(session, selections.iter().map(|s| s.table.oid).collect()).await?;
        Ok(Self { selections, keys })
    }

    pub fn may_lock(&self, selection: &Selection<'_>) -> bool {
        self.keys.get(&selection.table.oid).is_some_and(|key| key.lockable)
    }

    /// The digests of the rows of each of `wanted` that has a key and is exact.
    pub async fn digests(
        &self,
        bounded: &mut Bounded<'_>,
        wanted: &[(u32, Effect)],
        bound: &Bound,
    ) -> Result<RowKeys, SessionError> {
        let mut found = RowKeys::new();
        for selection in self.selections.iter().filter(|s| s.exact && wanted.contains(&s.id())) {
            let Some(key) = self.key(selection).filter(|_| !bounded.slow) else { continue };
            let rows = self.select(selection, key, &key.digest("r"), "true");
            let sql = format!("{rows} LIMIT {}", MAX_NAMED_ROWS + 1);
            if let Some(rows) = bounded.query(&sql, bound).await? {
                found.insert(selection.id(), rows.into_iter().flatten().flatten().collect());
            }
        }
        Ok(found)
    }

    /// A SELECT of `columns` from those of the selection's rows that have one of
    /// these digests. The table's alias is `r`. `None` if it has no key.
    pub fn among(
        &self,
        selection: &Selection<'a>,
        digests: &[String],
        columns: &str,
    ) -> Option<String> {
        let key = self.key(selection)?;
        let digests = quote_literal(&format!("{{{}}}", digests.join(",")));
        let digest = key.digest("s");
        let test = format!("{digest} OPERATOR(pg_catalog.=) ANY ({digests}::pg_catalog.text[])");
        Some(self.select(selection, key, columns, &test))
    }

    fn key(&self, selection: &Selection<'_>) -> Option<&UniqueKey> {
        self.keys.get(&selection.table.oid).filter(|_| selection.has_columns())
    }

    /// Reads the rows again by their key. A FOR UPDATE can then lock them, and
    /// follows a row that another transaction updates meanwhile.
    fn select(
        &self,
        selection: &Selection<'a>,
        key: &UniqueKey,
        columns: &str,
        test: &str,
    ) -> String {
        let names = key.columns.iter().map(|column| column.name.as_str());
        let names: Vec<&str> = names.chain(["tableoid"]).collect();
        format!(
            "WITH \"pghold keys\" AS MATERIALIZED ({}) SELECT {columns} FROM {} r WHERE EXISTS (\
             SELECT FROM \"pghold keys\" s \
             WHERE {} AND s.tableoid OPERATOR(pg_catalog.=) r.tableoid AND {test})",
            self.selections.rows(selection, &names),
            quoted(selection.table),
            key.matches(&names),
        )
    }
}

impl UniqueKey {
    /// 128 bits, in hexadecimal. A value's text can depend on settings, and its binary form cannot.
    fn digest(&self, alias: &str) -> String {
        let value = |column: &KeyColumn| match list(alias, &[&column.name]) {
            value if column.binary => value,
            value => format!(
                "pg_catalog.convert_to(pg_catalog.concat({value}), pg_catalog.getdatabaseencoding())"
            ),
        };
        let values: Vec<String> = self.columns.iter().map(value).collect();
        format!(
            "pg_catalog.left(pg_catalog.encode(pg_catalog.sha256(\
             pg_catalog.record_send(ROW({alias}.tableoid, {}))), 'hex'), 32)",
            values.join(", ")
        )
    }
}
