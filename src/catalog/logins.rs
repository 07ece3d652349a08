//! Who is connected to a server, as far as the asking role may see.

use serde::Deserialize;

use crate::upstream::{Backend, Isolated, Session, SessionError, from_json};

/// A row of `pg_stat_activity`.
#[derive(Clone, Debug, Deserialize)]
pub struct Login {
    #[serde(flatten)]
    pub backend: Backend,
    pub database: String,
    /// `application_name`, which the client chooses.
    pub label: String,
    pub has_snapshot: bool,
    /// `None` where Postgres hides it from the asking role. Such a row may also be a worker's.
    pub origin: Option<Origin>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Origin {
    /// `None` for a Unix socket.
    pub address: Option<String>,
    /// In microseconds since 1970.
    pub started: i64,
}

/// The clients that are logged in as one of `roles`, in any database.
pub async fn logins(session: &mut Isolated, roles: &[&str]) -> Result<Vec<Login>, SessionError> {
    let roles = serde_json::Value::from(roles).to_string();
    from_json(&session.query(include_str!("logins.sql"), &[&roles]).await?)
}
