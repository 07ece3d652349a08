//! Checks the arguments of the two tools, before anything is sent.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::call::Call;
use super::run;
use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{Body, given};
use crate::api::routes::classify::{self, ClassifyBody};
use crate::api::tools::context::{Answer, Tools};
use crate::wire::ResultLimits;

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Execute {
    /// The SQL. Without params it may hold several statements.
    pub query: String,
    /// Values for $1, $2 and so on. A string is read as Postgres reads a literal, for any type: "42", "true", "{1,2}".
    #[schema(value_type = Option<Vec<Value>>)]
    pub params: Option<Vec<Box<RawValue>>>,
    /// From approval_required, once it is approved.
    pub snapshot_id: Option<String>,
    /// The same, for a request that has no snapshot_id.
    pub approval_id: Option<String>,
    /// Another database of the same server.
    pub database: Option<String>,
    /// Names the database in place of `database`. Its server must be the gateway's.
    pub db_url: Option<String>,
    /// A label, which Postgres shows as application_name.
    pub agent_id: Option<String>,
    /// Return no more rows than this.
    pub max_rows: Option<u32>,
    /// Return no more data than about this.
    pub max_bytes: Option<usize>,
    /// Cancel the statement after this long.
    pub timeout_seconds: Option<f64>,
}

pub async fn execute_query(tools: &Tools, caller: Caller, arguments: Execute) -> Answer {
    let Execute { query, params, snapshot_id, approval_id, max_rows, max_bytes, .. } = arguments;
    let texts = [Some(&query), arguments.database.as_ref(), arguments.agent_id.as_ref()];
    if query.trim().is_empty() {
        return Err(ApiError::bad_request("query must hold the SQL to run"));
    } else if texts.iter().flatten().any(|text| text.contains('\0')) {
        return Err(ApiError::bad_request(
            "an argument holds a NUL character, which Postgres cannot take",
        ));
    }
    let limits = &tools.limits;
    let timeout = arguments.timeout_seconds.map(|seconds| {
        let timeout =
            Duration::try_from_secs_f64(seconds).ok().filter(|timeout| !timeout.is_zero());
        timeout.ok_or_else(|| ApiError::bad_request("timeout_seconds must be above 0"))
    });
    let comment = comment(given(snapshot_id), given(approval_id))?;
    let call = Call {
        offset: comment.len(),
        sql: comment + &query,
        params: params.unwrap_or_default(),
        database: database(tools, &caller, arguments.database, arguments.db_url)?,
        label: given(arguments.agent_id).unwrap_or_else(|| "pghold-api".into()),
        bounds: caller.gate.bounds,
        caps: ResultLimits {
            rows: max_rows.unwrap_or(u32::MAX).min(limits.max_result_rows) as usize,
            bytes: max_bytes.unwrap_or(usize::MAX).min(limits.max_result_bytes),
        },
        timeout: timeout.transpose()?.unwrap_or(Duration::MAX).min(limits.query_timeout),
    };
    run::run(tools.relay_pool.clone(), caller.identity, call).await
}

/// The SQL comment that presents an approval's token, as an agent would write it.
fn comment(snapshot_id: Option<String>, approval_id: Option<String>) -> Result<String, ApiError> {
    let mut comment = String::new();
    for (key, id) in [("snapshot_id", snapshot_id), ("approval_id", approval_id)] {
        let Some(id) = id.as_deref().map(str::trim) else { continue };
        if !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)) {
            return Err(ApiError::bad_request(format!(
                "{key} must be an ID as approval_required gave it"
            )));
        }
        comment += &format!(" {key}={id}");
    }
    Ok(if comment.is_empty() { comment } else { format!("/* pghold{comment} */ ") })
}

/// `db_url` only names a database. pghold never connects to it, and never echoes it.
fn database(
    tools: &Tools,
    caller: &Caller,
    database: Option<String>,
    url: Option<String>,
) -> Result<Option<String>, ApiError> {
    let database = given(database);
    let Some(url) = given(url) else { return Ok(database) };
    let refuse = |why: &str| ApiError::bad_request(format!("db_url {why}"));
    let url =
        Url::parse(url.trim()).ok().filter(|url| matches!(url.scheme(), "postgres" | "postgresql"));
    let url = url.ok_or_else(|| refuse("must be a postgres:// URL"))?;
    if url.query_pairs().any(|(key, _)| matches!(&*key, "host" | "hostaddr" | "port" | "dbname")) {
        return Err(refuse("must name its server and database before the `?`"));
    }
    let upstream =
        caller.identity.upstream.as_deref().and_then(|own| caller.gate.upstream.sibling(own).ok());
    let upstream = upstream.as_ref().unwrap_or(&caller.gate.upstream).server();
    let plain = |address: &str| {
        let (host, port) = address.rsplit_once(':').unwrap_or_default();
        let is_here = matches!(host, "localhost" | "[::1]" | "0.0.0.0" | "[::]");
        format!("{}:{port}", if is_here { "127.0.0.1" } else { host }).to_ascii_lowercase()
    };
    if let Some(host) = url.host_str().filter(|host| !host.is_empty()) {
        let named = plain(&format!("{host}:{}", url.port().unwrap_or(5432)));
        if !tools.listen.iter().chain([&upstream]).any(|known| plain(known) == named) {
            return Err(refuse(
                "names a server that is not this gateway's; give `database` instead",
            ));
        }
    }
    let name = percent_decode_str(url.path().trim_start_matches('/')).decode_utf8().ok();
    match name.filter(|name| !name.contains('\0')).map(|name| given(Some(name.into_owned()))) {
        None => Err(refuse("does not name a database")),
        Some(name) if database.is_some() && name != database => {
            Err(refuse("and database disagree"))
        }
        Some(name) => Ok(name),
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Analyze {
    /// The SQL.
    query: String,
    /// Another database of the same server.
    database: Option<String>,
    /// Names the database in place of `database`.
    db_url: Option<String>,
    /// A label, which changes nothing.
    #[allow(dead_code, reason = "clients send it with every call")]
    agent_id: Option<String>,
}

pub async fn analyze_query(tools: &Tools, caller: Caller, arguments: Analyze) -> Answer {
    if arguments.query.trim().is_empty() {
        return Err(ApiError::bad_request("query must hold the SQL to analyse"));
    }
    let database = database(tools, &caller, arguments.database, arguments.db_url)?;
    let body = Body(ClassifyBody { sql: Some(arguments.query), database });
    let found = json!(classify::classify(caller, body).await?.0);
    Ok(json!({
        "status": "analyzed",
        "risk_level": found["risk_level"],
        "decision": found["decision"],
        "safety_metadata": found,
    }))
}
