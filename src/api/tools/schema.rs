//! `describe_schema`: a read of the catalog, sent as the agent like any other.

use serde::Deserialize;
use serde_json::json;
use serde_json::value::to_raw_value;
use utoipa::ToSchema;

use super::context::{Answer, Tools};
use super::query::{Execute, execute_query};
use crate::api::http::caller::Caller;
use crate::api::http::input::given;

const MAX_TABLES: u32 = 200;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Describe {
    /// Only this schema.
    schema: Option<String>,
    /// Only this table, as `name` or `schema.name`, and in full.
    table: Option<String>,
    /// Another database of the same server.
    database: Option<String>,
}

pub async fn describe_schema(tools: &Tools, caller: Caller, arguments: Describe) -> Answer {
    let names = [arguments.schema, arguments.table].map(given);
    let call = Execute {
        query: include_str!("schema.sql").to_owned(),
        params: Some(names.iter().filter_map(|name| to_raw_value(name).ok()).collect()),
        database: arguments.database,
        max_rows: Some(MAX_TABLES),
        ..Execute::default()
    };
    let mut result = execute_query(tools, caller, call).await?;
    let Some(rows) = result["rows"].as_array_mut().map(std::mem::take) else { return Ok(result) };
    let tables: Vec<_> = rows.into_iter().map(|mut row| row["table"].take()).collect();
    let mut described = json!({"status": "described", "truncated": result["truncated"]});
    if result["truncated"] == true {
        described["hint"] = "There are more tables. Give `schema` or `table`.".into();
    } else if tables.is_empty() {
        described["hint"] = "No table that you may use matches. Names are case-sensitive.".into();
    }
    described["tables"] = tables.into();
    Ok(described)
}
