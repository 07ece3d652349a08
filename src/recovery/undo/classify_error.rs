//! Decides whether an error from Postgres is a conflict with later changes. No I/O.

use tokio_postgres::error::DbError;

use super::error::{Cause, Conflict, Rejection, UndoError};
use crate::recovery::session::search_path::Path;

pub const AS_OWNER: &str = "pghold_as_owner";

/// Something that a statement names is not there.
const MISSING: [&str; 5] = ["3F000", "42P01", "42703", "42704", "42883"];
/// A name is taken, something newer depends on an object, or an object is no longer what it was.
const CHANGED: [&str; 9] =
    ["42P06", "42P07", "42701", "42710", "42723", "2BP01", "42804", "42809", "42830"];
/// The connection, a lock or the server failed. Another try may succeed.
const TRANSIENT: [&str; 8] = ["08", "25", "40", "53", "55P03", "57", "58", "XX"];

/// `sql` is the statement about `object` that failed, under `path`.
pub fn classify(object: &str, sql: &str, path: &Path, error: tokio_postgres::Error) -> UndoError {
    let is_lasting = |db: &&DbError| !TRANSIENT.iter().any(|c| db.code().code().starts_with(c));
    let Some(db) = error.as_db_error().filter(is_lasting) else { return error.into() };
    let (code, function) = (db.code().code(), users_function(db, sql));
    let detail = db.detail().map(|detail| format!(": {detail}")).unwrap_or_default();
    let mut message = format!("{}{detail}", db.message());
    // An operator that is not found is more likely off the search path than dropped.
    let missing = MISSING.contains(&code) && db.routine() != Some("op_error");
    let misfits = missing || CHANGED.contains(&code) || code.starts_with("22");
    if code.starts_with("23") || (misfits && function.is_none()) {
        let cause = match &code[..2] {
            "22" | "23" => Cause::Rows,
            _ if missing => Cause::Missing,
            _ => Cause::Other,
        };
        return UndoError::Conflicts(vec![Conflict { cause, ..Conflict::new(object, message) }]);
    }
    message.extend(function.map(|frame| format!(" ({frame})")));
    message.extend(path.omission.iter().map(|why| format!("; {why}")));
    UndoError::Rejected(Rejection { object: object.to_owned(), message, forceable: false })
}

/// The innermost line of the error's context, unless that is pghold's own statement.
fn users_function(db: &DbError, sql: &str) -> Option<String> {
    let context = db.where_()?.replace(sql, AS_OWNER);
    let frame = context.lines().next()?;
    (!frame.contains(AS_OWNER) && !frame.starts_with("COPY ")).then(|| frame.to_owned())
}
