//! The tools that list snapshots, plan a restore and undo a statement.

use axum::Extension;
use serde::Deserialize;
use serde_json::json;
use utoipa::ToSchema;

use super::context::{Answer, Tools};
use crate::api::http::caller::Caller;
use crate::api::http::input::{Body, Id, given};
use crate::api::routes::{snapshots, undo};
use crate::api::types::snapshots::ListQuery;
use crate::api::types::undo::UndoBody;
use crate::policy::Scope;
use crate::recovery::CopyOptions;
use crate::text::shell_word;

const PAGE: u32 = 20;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct List {
    /// From 1, with 20 on a page.
    page: Option<u32>,
}

pub async fn list_snapshots(_: &Tools, caller: Caller, List { page }: List) -> Answer {
    let own = (!caller.identity.allows(Scope::MetadataRead)).then(|| caller.identity.name.clone());
    Ok(json!(snapshots::page(&caller, ListQuery { agent_id: own, page, limit: Some(PAGE) }).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Restore {
    snapshot_id: String,
    /// A table of the snapshot, as `name` or `schema.name`. Without it, all of them.
    table: Option<String>,
    /// The copy's name; by default the table's, with `_recovered`.
    target_table: Option<String>,
}

pub async fn prepare_restore_snapshot(_: &Tools, caller: Caller, arguments: Restore) -> Answer {
    let (approval, id) = snapshots::find(&caller, &arguments.snapshot_id).await?;
    let wanted = CopyOptions { table: given(arguments.table), name: given(arguments.target_table) };
    let copies = caller.gate.recovery.plan_restore(&id, &wanted).await;
    let copies = copies.map_err(|error| snapshots::not_loaded(error.into()))?;
    let mut command = format!("pghold restore {id}");
    for (flag, value) in [("--table", &wanted.table), ("--as", &wanted.name)] {
        let Some(value) = value else { continue };
        command += &format!(
            " {flag}{}{}",
            if value.starts_with('-') { "=" } else { " " },
            shell_word(value)
        );
    }
    Ok(json!({
        "status": "restore_plan",
        "snapshot_id": id,
        "approval_id": approval.id,
        "database": approval.request.database,
        "copies": copies.iter().map(|(table, copy)| json!({"table": table, "copy": copy})).collect::<Vec<_>>(),
        "restore_command": command,
    }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Undo {
    /// The statement's approval ID, snapshot ID or short code.
    approval_id: String,
    /// Show the plan, and change nothing.
    dry_run: Option<bool>,
}

/// It never forces: overwriting later writes is for a person to decide.
pub async fn undo_statement(tools: &Tools, caller: Caller, arguments: Undo) -> Answer {
    let body = Body(UndoBody { dry_run: arguments.dry_run, ..UndoBody::default() });
    let operations = Extension(tools.operations.clone());
    Ok(undo::undo(caller, operations, Id(arguments.approval_id), body).await?.1.0)
}
