//! Logging in to Postgres with each URL that pghold has been given.

use std::collections::BTreeMap;
use std::error::Error;
use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::report::{Finding, Report, listed};
use super::step::with_timeout;
use super::tls;
use crate::cli::serve;
use crate::policy::{Identity, Scope, Tokens};
use crate::sql::quote_ident;
use crate::upstream::{
    Isolated, Pooling, Privacy, SHARED_BACKENDS, Session, SessionError, USE_SESSION_MODE, Upstream,
};

/// The versions whose catalog and built-in functions pghold knows.
const KNOWN: RangeInclusive<u32> = 14..=19;
const CONCURRENT_LOGINS: usize = 8;

pub struct Login {
    pub upstream: Upstream,
    /// The tokens that run SQL with it.
    pub tokens: Vec<Arc<Identity>>,
    /// Whether agents use it, or the first token will.
    pub is_agents: bool,
    /// Where its URL was given.
    pub source: String,
    /// The role that its user is logged in as.
    pub role: String,
    pub works: bool,
}

pub fn parse(args: &serve::Args) -> Result<Upstream, Finding> {
    let fix =
        "Give --upstream postgres://user:password@host:5432/database, or set PGHOLD_UPSTREAM.";
    let url = args.upstream.as_deref().ok_or_else(|| Finding::failure("there is none", fix))?;
    let upstream = Upstream::parse(url).map_err(|cause| Finding::failure(cause, fix))?;
    Ok(upstream.allowing_cleartext_password(args.allow_cleartext_passwords))
}

/// Returns the login of `--upstream` first, and then one for each URL in the tokens.
pub async fn check(main: &Upstream, tokens: &Tokens, report: &mut Report) -> Vec<Login> {
    let mut by_url = BTreeMap::from([(None, Vec::new())]);
    for token in tokens.identities().iter().filter(|token| token.allows(Scope::QueryExecute)) {
        by_url.entry(token.upstream.as_deref()).or_default().push(token.clone());
    }
    let is_alone = by_url.len() == 1;
    let logins = by_url.into_iter().filter_map(|(url, tokens)| {
        let names: Vec<_> = tokens.iter().map(|token| &token.name).collect();
        let (upstream, source) = match url {
            Some(url) => (main.sibling(url).ok()?, format!("the token {}", listed(&names))),
            None => (main.clone(), "--upstream".to_owned()),
        };
        let is_agents = is_alone || !tokens.is_empty();
        let role = upstream.user().to_owned();
        Some(Login { upstream, tokens, is_agents, source, role, works: false })
    });
    let attempt = async |login: Login| (examine(&login.upstream).await, login);
    let (mut attempts, mut logins) =
        (stream::iter(logins).map(attempt).buffered(CONCURRENT_LOGINS), Vec::new());
    while let Some((attempt, mut login)) = attempts.next().await {
        let Login { upstream, source, .. } = &login;
        match attempt {
            Ok(Connected { pooling: Pooling::Shared, .. }) => {
                report.add("upstream", [shared_backends(upstream, source)]);
            }
            Ok(Connected { session, privacy, role, .. }) => {
                let (server, major) = (upstream.server(), session.server_version() / 10_000);
                report
                    .add("upstream", [Finding::ok(format!("logged in to {upstream} ({source})"))]);
                report.add("version", [version(&server, session.server_version())]);
                report.add("tls", [tls::towards(&server, source, privacy)]);
                (login.role, login.works) = (role, major >= *KNOWN.start());
            }
            Err(error) => report.add("upstream", [refused(upstream, source, &error)]),
        }
        logins.push(login);
    }
    logins
}

pub struct Connected {
    pub session: Isolated,
    pub privacy: Privacy,
    pub pooling: Pooling,
    role: String,
}

pub async fn examine(upstream: &Upstream) -> Result<Connected, SessionError> {
    with_timeout(async {
        let (mut session, way) = upstream.examine(upstream.database()).await?;
        let pooling = upstream.pooling_of(&mut session, way.pooled, upstream.database()).await?;
        let mut session = Isolated(session);
        let role = match pooling {
            // A pooler in statement mode has closed the connection.
            Pooling::Shared => String::new(),
            _ => upstream.login_name().identify(&mut session, "").await?.role,
        };
        Ok(Connected { session, privacy: way.privacy, pooling, role })
    })
    .await
}

pub async fn connect(upstream: &Upstream) -> Result<Isolated, SessionError> {
    with_timeout(upstream.connect(upstream.database())).await.map(Isolated)
}

pub fn shared_backends(upstream: &Upstream, source: &str) -> Finding {
    Finding::failure(format!("{upstream} ({source}) is {SHARED_BACKENDS}"), USE_SESSION_MODE)
}

fn version(server: &str, number: u32) -> Finding {
    let (major, (oldest, newest)) = (number / 10_000, KNOWN.into_inner());
    let runs = format!("{server} runs Postgres {major}.{}", number % 100);
    if major < oldest {
        Finding::failure(runs, format!("Upgrade it: pghold needs Postgres {oldest} or later."))
    } else if major > newest {
        let message = format!("{runs}, and this pghold knows versions up to {newest}");
        Finding::warning(message, "Upgrade pghold.")
    } else {
        Finding::ok(runs)
    }
}

/// A login that failed, with the fix for its cause.
pub fn refused(upstream: &Upstream, source: &str, error: &SessionError) -> Finding {
    let (role, database) = (quote_ident(upstream.user()), quote_ident(upstream.database()));
    let (cause, url) = (with_causes(error), format!("the URL of {source}"));
    let failure =
        |fix: String| Finding::failure(format!("cannot log in to {upstream}: {cause}"), fix);
    let code = match error {
        SessionError::Server { code, .. } => code.as_str(),
        SessionError::Io(_) => "",
    };
    let is_tls = matches!(error, SessionError::Io(io) if io.kind() == ErrorKind::InvalidData);
    match code {
        "28P01" => failure(format!(
            "Correct the user and the password in {url}; write @ as %40, / as %2F and % as %25."
        )),
        "28000" if cause.contains("pg_hba.conf") => failure(
            "Add a line to pg_hba.conf with this machine's address, and reload Postgres:".into(),
        )
        .command(format!("host {database} {role} ADDRESS/32 scram-sha-256")),
        "28000" => failure(format!("Correct the user in {url}, or let it log in:"))
            .command(format!("ALTER ROLE {role} LOGIN;")),
        "3D000" => failure(format!("Correct the database in {url}, or create it:"))
            .command(format!("CREATE DATABASE {database} OWNER {role};")),
        "42501" => failure("As the database's owner:".into())
            .command(format!("GRANT CONNECT ON DATABASE {database} TO {role};")),
        "53300" => failure(
            "Close some connections, or raise max_connections or the CONNECTION LIMIT.".into(),
        ),
        "57P03" => failure("Wait until Postgres has started.".into()),
        "" if cause.contains("password missing") => failure(format!(
            "Put the password, password_file or password_command in {url}: pghold reads neither PGPASSWORD nor .pgpass."
        )),
        "" if cause.starts_with("password_") => failure(format!(
            "Check that this user can read that file, or run that command, of {url}."
        )),
        "" if cause.contains("target_session_attrs") => {
            failure(format!("Correct the host or target_session_attrs in {url}."))
        }
        "" if cause.contains("cleartext") => failure(format!("Put sslmode=verify-full in {url}.")),
        "" if is_tls || cause.contains("sslmode") || cause.contains("channel binding") => {
            failure(format!(
                "Check that Postgres has ssl = on, and the host name, sslmode and sslrootcert in {url}."
            ))
        }
        "" => failure(format!(
            "Check the host and port in {url}, that Postgres is running, and that no firewall is in the way."
        )),
        _ => failure(format!("Check the options in {url}; Postgres's log may say more.")),
    }
}

/// tokio-postgres names only the kind of an error, and keeps the rest in its source.
fn with_causes(error: &SessionError) -> String {
    if matches!(error, SessionError::Io(io) if io.kind() == ErrorKind::TimedOut) {
        return "no answer in time".into();
    }
    let causes = std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[cfg(test)]
mod tests {
    use super::super::report::Status;
    use super::*;

    #[test]
    fn an_old_server_fails_and_an_unknown_one_warns() {
        assert_eq!(
            [130_020, 140_000, 190_001, 200_000].map(|number| version("db", number).status),
            [Status::Failed, Status::Ok, Status::Ok, Status::Warning]
        );
    }
}
