//! Reading, exporting and verifying the audit trail.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{TryStreamExt, stream};
use jiff::Timestamp;
use serde_json::Value;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{Query, page, time};
use crate::api::types::audit::{
    AuditEntry, AuditFilters, AuditPage, AuditVerification, ExportQuery, PageQuery, VerifyQuery,
};
use crate::approval::view::Time;
use crate::policy::Scope;
use crate::store::{ApprovalId, Entry, Filter, StoreError};

async fn store_filter(caller: &Caller, filters: AuditFilters) -> Result<Filter, ApiError> {
    let given = |value: Option<String>| value.filter(|text| !text.is_empty());
    Ok(Filter {
        workspace: caller.identity.workspace.clone(),
        agent_id: given(filters.agent_id),
        event: given(filters.event).map(|text| text.to_ascii_lowercase()),
        status: given(filters.status).map(|text| text.to_ascii_lowercase()),
        operation: given(filters.operation).map(|text| text.to_ascii_uppercase()),
        approval_id: approval_id(caller, given(filters.approval_id)).await?,
        from: given(filters.from).map(|text| time("from", &text)).transpose()?,
        to: given(filters.to).map(|text| time("to", &text)).transpose()?,
        ..Filter::default()
    })
}

/// Resolves a code or a snapshot ID. An approval ID is not looked up, since audit entries may
/// outlive their approval.
async fn approval_id(caller: &Caller, name: Option<String>) -> Result<Option<String>, ApiError> {
    let Some(name) = name else { return Ok(None) };
    Ok(Some(match ApprovalId::try_from(name.to_ascii_lowercase()) {
        Ok(id) => id.to_string(),
        Err(_) => caller.approval(&name).await?.id.to_string(),
    }))
}

impl From<Entry<'_>> for AuditEntry {
    fn from(entry: Entry<'_>) -> Self {
        let optional = |text: std::borrow::Cow<'_, str>| (!text.is_empty()).then(|| text.into());
        Self {
            at: Time(entry.at),
            event: entry.event.into(),
            status: entry.status.into(),
            workspace: entry.workspace.into(),
            agent_id: entry.agent_id.into(),
            database: optional(entry.database),
            sql: optional(entry.sql),
            sql_truncated: entry.truncated,
            operation: optional(entry.operation),
            risk_level: entry.risk_level,
            observed: optional(entry.observed),
            duration_ms: entry.duration.map(|duration| duration.as_micros() as f64 / 1000.0),
            error: optional(entry.error),
            approval_id: optional(entry.approval_id),
            actor: optional(entry.actor),
            note: optional(entry.note),
        }
    }
}

/// A page of the audit trail, newest first
#[utoipa::path(get, path = "/audit", tag = "audit", params(PageQuery),
    security(("token" = ["metadata:read"])),
    responses((status = OK, description = "The page", body = AuditPage)))]
pub async fn entries(
    caller: Caller,
    Query(query): Query<PageQuery>,
) -> Result<Json<AuditPage>, ApiError> {
    caller.require(Scope::MetadataRead)?;
    let (page, limit) = page(query.page, query.limit)?;
    let offset = u64::from(page - 1) * u64::from(limit);
    let filter = Filter {
        offset,
        limit: limit as usize,
        ..store_filter(&caller, query.into_filters()).await?
    };
    let audit = caller.gate.approvals.audit();
    let entries = audit.entries(filter).await?.into_iter().map(Into::into).collect();
    Ok(Json(AuditPage { entries, page, limit, dropped: audit.dropped() }))
}

/// Every entry that matches, oldest first, and then one whose event is `export.completed`
#[utoipa::path(get, path = "/api/v1/audit/export", tag = "audit",
    params(ExportQuery),
    security(("token" = ["metadata:read"])),
    responses((status = OK, description = "An entry on each line or row",
        content((AuditEntry = "application/x-ndjson"), (String = "text/csv")))))]
pub async fn export(
    caller: Caller,
    Query(query): Query<ExportQuery>,
) -> Result<Response, ApiError> {
    caller.require(Scope::MetadataRead)?;
    let format = query.format.as_deref().unwrap_or_default().to_ascii_lowercase();
    let (is_csv, content_type) = match format.as_str() {
        "" | "jsonl" => (false, "application/x-ndjson"),
        "csv" => (true, "text/csv; charset=utf-8"),
        _ => return Err(ApiError::bad_request("format must be jsonl or csv")),
    };
    let filter = store_filter(&caller, query.into_filters()).await?;
    let approvals = Arc::clone(&caller.gate.approvals);
    // The next batch is read only once the client has taken this one.
    let batches = stream::try_unfold(Some((None, 0)), move |state| {
        let (approvals, filter) = (Arc::clone(&approvals), filter.clone());
        async move {
            let Some((cursor, before)) = state else { return Ok::<_, StoreError>(None) };
            let workspace = filter.workspace.clone();
            let (mut entries, next) = approvals.audit().export(filter, cursor).await?;
            let count = before + entries.len();
            entries.extend(next.is_none().then(|| completion(workspace, count)));
            let encode =
                move || if is_csv { csv(entries, cursor.is_none()) } else { jsonl(entries) };
            let encoded = tokio::task::spawn_blocking(encode).await;
            let bytes =
                encoded.unwrap_or_else(|e| Err(e.into())).map_err(|e| StoreError(e.to_string()))?;
            Ok(Some((bytes, next.map(|next| (Some(next), count)))))
        }
    });
    let mut batches = Box::pin(batches);
    // Until the first batch is sent, a failure can still be an ordinary error.
    let first = stream::iter(batches.try_next().await?.map(Ok));
    let rest = batches.inspect_err(|error| tracing::error!("an export was cut short: {error}"));
    let body = Body::from_stream(futures_util::StreamExt::chain(first, rest));
    Ok(([(header::CONTENT_TYPE, content_type)], body).into_response())
}

fn completion(workspace: String, count: usize) -> Entry<'static> {
    Entry {
        at: Timestamp::now(),
        workspace: workspace.into(),
        event: "export.completed".into(),
        status: "completed".into(),
        note: format!("{count} entries").into(),
        ..Entry::default()
    }
}

fn jsonl(entries: Vec<Entry<'_>>) -> std::io::Result<Vec<u8>> {
    let mut out = Vec::new();
    for entry in entries {
        serde_json::to_writer(&mut out, &AuditEntry::from(entry))?;
        out.push(b'\n');
    }
    Ok(out)
}

fn csv(entries: Vec<Entry<'_>>, with_header: bool) -> std::io::Result<Vec<u8>> {
    let mut out =
        csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    for (row, entry) in entries.into_iter().enumerate() {
        let Value::Object(fields) = serde_json::to_value(AuditEntry::from(entry))? else {
            continue;
        };
        if with_header && row == 0 {
            out.write_record(fields.keys())?;
        }
        out.write_record(fields.into_values().map(cell))?;
    }
    out.into_inner().map_err(|error| error.into_error())
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
fn cell(value: Value) -> String {
    const FORMULA: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    match value {
        Value::Null => String::new(),
        Value::String(text) => {
            let start = text.trim_start_matches(|c: char| c.is_whitespace() || c.is_control());
            if start.starts_with(FORMULA) || text.starts_with('\'') {
                format!("'{text}")
            } else {
                text
            }
        }
        other => other.to_string(),
    }
}

/// Checks the hash chain of the workspace's events
#[utoipa::path(get, path = "/api/v1/audit/verify", tag = "audit",
    params(VerifyQuery),
    security(("token" = ["metadata:read"])),
    responses((status = OK, description = "Intact or not", body = AuditVerification)))]
pub async fn verify(
    caller: Caller,
    Query(query): Query<VerifyQuery>,
) -> Result<Json<AuditVerification>, ApiError> {
    caller.require(Scope::MetadataRead)?;
    let noted = query.head.map(|head| head.parse()).transpose();
    let noted = noted.map_err(|problem| ApiError::bad_request(format!("head: {problem}")))?;
    let workspace = caller.identity.workspace.clone();
    let found = caller.gate.approvals.audit().verify(&workspace, noted).await?;
    if let Some(problem) = &found.problem {
        tracing::warn!(workspace, "the audit failed verification: {problem}");
    }
    Ok(Json(AuditVerification {
        workspace,
        intact: found.problem.is_none(),
        problem: found.problem,
        head: found.head.to_string(),
        events: found.head.number - found.start.number,
        pruned: found.start.number,
        pruned_at: found.pruned_at.map(Time),
    }))
}
