//! Asking Postgres under known settings.
//!
//! Between `enter` and `leave`, names mean what `pg_catalog` says and a value has
//! one spelling, whatever the agent has set. `leave` puts everything back.

use serde::de::DeserializeOwned;

use super::RecoveryError;
use crate::upstream::{Session, SessionError};

/// The same when saving and when restoring, so that rows compare by their text.
pub const SETTINGS: [&str; 22] = [
    // Unless it is named, pg_temp comes first.
    "SET LOCAL search_path = pg_catalog, pg_temp",
    "SET LOCAL standard_conforming_strings = on",
    "SET LOCAL quote_all_identifiers = off",
    "SET LOCAL transform_null_equals = off",
    "SET LOCAL array_nulls = on",
    "SET LOCAL DateStyle = 'ISO, YMD'",
    "SET LOCAL IntervalStyle = postgres",
    "SET LOCAL TimeZone = 'UTC'",
    "SET LOCAL extra_float_digits = 3",
    "SET LOCAL bytea_output = hex",
    "SET LOCAL lc_monetary = 'C'",
    "SET LOCAL xmloption = content",
    "SET LOCAL default_tablespace = ''",
    "SET LOCAL default_table_access_method = heap",
    // An error instead of a part of the rows.
    "SET LOCAL row_security = off",
    // Rows in the order stored, and the tables of a UNION ALL one after another.
    "SET LOCAL synchronize_seqscans = off",
    "SET LOCAL max_parallel_workers_per_gather = 0",
    "SET LOCAL jit = off",
    // A function may be made before the tables that its body names.
    "SET LOCAL check_function_bodies = off",
    "SET LOCAL client_min_messages = error",
    "SET LOCAL statement_timeout = 0",
    "SET LOCAL idle_in_transaction_session_timeout = 0",
];

pub const SAVEPOINT: &str = "SAVEPOINT pghold_recovery";
pub const ROLLBACK: &str = "ROLLBACK TO pghold_recovery";
pub const RELEASE: &str = "RELEASE pghold_recovery";

pub fn lock_timeout(session: &dyn Session) -> String {
    format!("SET LOCAL lock_timeout = {}", session.lock_timeout().as_millis())
}

/// It bounds a transaction, and so cuts off a snapshot or an undo that takes long.
const HAS_TRANSACTION_TIMEOUT: u32 = 170_000;
/// Rolling back brings the setting back, but only setting it starts its timer again.
const RESTART_TRANSACTION_TIMER: &str = "SELECT pg_catalog.set_config('transaction_timeout',
    pg_catalog.current_setting('transaction_timeout'), true)";

/// `SETTINGS`, and those that depend on the session.
pub fn settings(session: &dyn Session) -> Vec<String> {
    let timed = session.server_version() >= HAS_TRANSACTION_TIMEOUT;
    let untimed = timed.then(|| "SET LOCAL transaction_timeout = 0".to_owned());
    SETTINGS.map(String::from).into_iter().chain([lock_timeout(session)]).chain(untimed).collect()
}

pub async fn enter(session: &mut dyn Session) -> Result<(), SessionError> {
    enter_with(session, &["SET LOCAL transaction_read_only = on"]).await
}

/// For work that writes, and that `leave` takes back.
pub async fn enter_writable(session: &mut dyn Session) -> Result<(), SessionError> {
    enter_with(session, &[]).await
}

async fn enter_with(session: &mut dyn Session, more: &[&str]) -> Result<(), SessionError> {
    let settings = settings(session);
    let settings: Vec<_> = settings.iter().map(String::as_str).collect();
    session.batch(&[&[SAVEPOINT][..], &settings, more].concat()).await
}

/// Puts back what `enter` set, and passes on the outcome of the work done since.
pub async fn leave<T>(
    session: &mut dyn Session,
    outcome: Result<T, RecoveryError>,
) -> Result<T, RecoveryError> {
    let timed = session.server_version() >= HAS_TRANSACTION_TIMEOUT;
    let restart = timed.then_some(RESTART_TRANSACTION_TIMER);
    session.batch(&[&[ROLLBACK, RELEASE], restart.as_slice()].concat()).await?;
    outcome
}

/// Rolls back to the last `SAVEPOINT`, and passes on the outcome of the work done in it.
pub async fn roll_back<T>(
    session: &mut dyn Session,
    outcome: Result<T, RecoveryError>,
) -> Result<T, RecoveryError> {
    session.batch(&[ROLLBACK, RELEASE]).await?;
    outcome
}

/// Runs a query and reads each row into a `T`, by column name.
pub async fn ask<T: DeserializeOwned>(
    session: &mut dyn Session,
    sql: &str,
    params: &[&str],
) -> Result<Vec<T>, RecoveryError> {
    let sql = format!("SELECT to_json(answer)::text FROM (\n{sql}\n) answer");
    let rows = session.query(&sql, params).await?;
    let texts = rows.iter().map(|row| row.first().and_then(Option::as_deref).unwrap_or_default());
    texts.map(|json| serde_json::from_str(json).map_err(unexpected)).collect()
}

pub async fn ask_one<T: DeserializeOwned>(
    session: &mut dyn Session,
    sql: &str,
    params: &[&str],
) -> Result<T, RecoveryError> {
    ask(session, sql, params).await?.pop().ok_or_else(|| unexpected("no row"))
}

/// The values of a query with one `text` column.
pub async fn texts(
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
