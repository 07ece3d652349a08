//! The parameters of a URL: those that pghold takes, and what to do about the others.

const SUPPORTED: [&str; 24] = [
    "host",
    "hostaddr",
    "port",
    "user",
    "password",
    "password_file",
    "password_command",
    "dbname",
    "options",
    "application_name",
    "fallback_application_name",
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
    "target_session_attrs",
    "sslmode",
    "sslnegotiation",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "channel_binding",
];

/// libpq parameters that are accepted only with values that match what pghold does anyway.
const FIXED: [(&str, &[&str]); 9] = [
    ("client_encoding", &["UTF8", "UTF-8", "auto"]),
    ("gssencmode", &["disable", "prefer"]),
    ("load_balance_hosts", &["disable", "random"]),
    ("min_protocol_version", &["3.0"]),
    ("max_protocol_version", &["3.0", "3.2", "latest"]),
    ("sslcompression", &["0"]),
    ("sslsni", &["1"]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ("ssl_max_protocol_version", &["TLSv1.3"]),
];

/// Parameters that other clients accept, each with advice on what to use instead.
const ADVICE: [(&[&str], &str); 8] = [
    (
        &["schema", "currentSchema", "search_path"],
        "remove it, and keep it in the agent's own URL; \
         or write options=-csearch_path%3DNAME to set it for every token login",
    ),
    (
        &["pgbouncer", "pool_mode", "supa"],
        "remove it, and use the address of Postgres itself or of a pooler in session mode",
    ),
    (
        &["connection_limit", "pool_timeout", "socket_timeout", "statement_cache_size"],
        "remove it, and keep it in the agent's own URL",
    ),
    (&["ssl", "sslaccept", "requiressl", "sslfactory"], "use sslmode, such as sslmode=verify-full"),
    (&["passfile"], "use password_file, with the password alone in the file"),
    (&["sslpassword"], "give sslkey a key that is not encrypted"),
    (&["service"], "write the service's host, port, user and dbname in the URL"),
    (&["require_auth"], "remove it; channel_binding=require insists on SCRAM over TLS"),
];

/// The keyword under which to keep a parameter, or `None` if it changes nothing.
/// `may_be_secret` says that its name could be a part of a password that was not percent-encoded.
pub fn keyword(
    name: &str,
    value: &str,
    may_be_secret: bool,
) -> Result<Option<&'static str>, String> {
    if let Some(keyword) = SUPPORTED.into_iter().find(|keyword| *keyword == name) {
        return Ok(Some(keyword));
    }
    if let Some((_, values)) = FIXED.iter().find(|(keyword, _)| *keyword == name) {
        if values.iter().any(|taken| taken.eq_ignore_ascii_case(value)) {
            return Ok(None);
        }
        return Err(format!("pghold takes {name} only as {}; remove it", values.join(" or ")));
    }
    if let Some((_, advice)) = ADVICE.iter().find(|(names, _)| names.contains(&name)) {
        return Err(format!("pghold does not take the URL's parameter {name}; {advice}"));
    }
    let is_word = name.len() <= 40
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    let known = SUPPORTED.join(", ");
    Err(match is_word && !may_be_secret {
        true => format!(
            "the URL has an unknown parameter, {name:?}; remove it. The known ones are {known}"
        ),
        false => format!(
            "the URL has an unknown parameter, which may be a part of its password; \
             in a password, write ? as %3F and & as %26. The known ones are {known}"
        ),
    })
}
