//! Whether bypass detection can see what it needs; and keeping these checks from setting it off.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use super::login;
use super::report::{Finding, listed};
use super::step::{Failure, with_timeout};
use crate::cli::serve;
use crate::policy::Tokens;
use crate::service::bypass::{Blind, Scope, Server, Visit, watched};
use crate::sql::quote_ident;
use crate::upstream::{Session, SessionError, Upstream};

/// Much less than the shortest `--bypass-interval`; an alert takes two checks in a row.
const ANNOUNCE_EVERY: Duration = Duration::from_millis(10);

/// Runs `work`, and tells a server on this data folder that its connections are not bypasses.
pub async fn announcing(upstream: Option<&Upstream>, data: &Path, work: impl Future<Output = ()>) {
    let announce = async {
        let mut visits = HashMap::new();
        loop {
            for backend in upstream.iter().flat_map(|upstream| upstream.backends().all()) {
                visits.entry(backend.pid).or_insert_with(|| Visit::announce(data, backend.pid));
            }
            tokio::time::sleep(ANNOUNCE_EVERY).await;
        }
    };
    tokio::select! {
        () = work => {}
        () = announce => {}
    }
}

pub async fn check(
    args: &serve::Args,
    main: &Upstream,
    tokens: &Tokens,
    pass_through: &[String],
) -> Vec<Finding> {
    let settings = args.bypass.settings(&args.data_dir);
    if settings.scope == Scope::Off {
        return vec![Finding::skipped("--bypass-detection is off")];
    }
    let mut findings = Vec::new();
    for server in watched(main, tokens, pass_through, &settings) {
        let name = server.upstream.server();
        findings.push(with_timeout(look(&server)).await.unwrap_or_else(|why| {
            let fix = match why.downcast_ref() {
                Some(Blind::Pooled) => {
                    "Connect to Postgres itself if the service lets you, or give --bypass-detection off."
                }
                _ => "The role must be able to log in, and to read pg_stat_activity.",
            };
            Finding::warning(format!("cannot look for bypasses on {name}: {why}"), fix)
        }));
    }
    if findings.is_empty() {
        findings.push(Finding::ok(
            "no role to watch: no token has its own, and none has passed through",
        ));
    }
    findings
}

async fn look(server: &Server) -> Result<Finding, Failure> {
    server.look(|_| true).await?;
    let (name, hidden) = (server.upstream.server(), hidden_roles(server).await?);
    if hidden.is_empty() {
        let roles: Vec<_> = server.roles.keys().map(|role| quote_ident(role)).collect();
        return Ok(Finding::ok(format!("can see the sessions of {} on {name}", listed(&roles))));
    }
    let message = format!("an alert cannot say from where {} connected", listed(&hidden));
    let fix = "Let pghold's role see it. Agents that share the role then see every session's SQL.";
    let role = quote_ident(server.upstream.user());
    Ok(Finding::warning(message, fix).command(format!("GRANT pg_read_all_stats TO {role};")))
}

/// The roles whose client addresses pg_stat_activity hides from pghold, and that pghold cannot log
/// in as.
async fn hidden_roles(server: &Server) -> Result<Vec<String>, SessionError> {
    const HIDDEN: &str = "SELECT rolname::text FROM pg_roles
        WHERE rolname::text IN (SELECT json_array_elements_text($1::json))
          AND NOT pg_has_role(oid, 'USAGE') AND NOT pg_has_role('pg_read_all_stats', 'USAGE')";
    let roles = server.roles.iter().filter(|(_, role)| role.upstream.is_none());
    let roles = serde_json::Value::from_iter(roles.map(|(name, _)| name.as_str())).to_string();
    let mut session = login::connect(&server.upstream).await?;
    let hidden = session.query(HIDDEN, &[&roles]).await?;
    Ok(hidden.iter().flatten().flatten().map(|role| quote_ident(role)).collect())
}
