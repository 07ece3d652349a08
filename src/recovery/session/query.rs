//! Running a query and reading its rows, and writing arrays as parameters.

use serde::de::DeserializeOwned;

use crate::recovery::error::RecoveryError;
use crate::sql::quote_literal;
use crate::upstream::Session;

/// Runs a query and reads each row into a `T`, by column name.
pub async fn query_rows<T: DeserializeOwned>(
    session: &mut dyn Session,
    sql: &str,
    params: &[&str],
) -> Result<Vec<T>, RecoveryError> {
    let sql = format!("SELECT to_json(answer)::text FROM (\n{sql}\n) answer");
    let rows = session.query(&sql, params).await?;
    let texts = rows.iter().map(|row| row.first().and_then(Option::as_deref).unwrap_or_default());
    texts.map(|json| serde_json::from_str(json).map_err(unexpected)).collect()
}

pub async fn query_one<T: DeserializeOwned>(
    session: &mut dyn Session,
    sql: &str,
    params: &[&str],
) -> Result<T, RecoveryError> {
    query_rows(session, sql, params).await?.pop().ok_or_else(|| unexpected("no row"))
}

/// The values of a query with one `text` column.
pub async fn query_texts(
    session: &mut dyn Session,
    sql: &str,
    params: &[&str],
) -> Result<Vec<String>, RecoveryError> {
    Ok(session.query(sql, params).await?.into_iter().flatten().flatten().collect())
}

pub fn unexpected(what: impl std::fmt::Display) -> RecoveryError {
    RecoveryError::Unsupported(format!("Postgres gave an answer that pghold cannot read: {what}"))
}

pub fn oid_array(oids: &[u32]) -> String {
    format!("{{{}}}", oids.iter().map(u32::to_string).collect::<Vec<_>>().join(","))
}

pub fn text_array<T: AsRef<str>>(texts: impl IntoIterator<Item = T>) -> String {
    let quote =
        |text: T| format!("\"{}\"", text.as_ref().replace('\\', r"\\").replace('"', "\\\""));
    format!("{{{}}}", texts.into_iter().map(quote).collect::<Vec<_>>().join(","))
}

/// A constant of type `tid[]`.
pub fn ctid_array(ctids: &[String]) -> String {
    format!("{}::pg_catalog.tid[]", quote_literal(&text_array(ctids)))
}
