//! Generates docs/routes.md from the gateway's `/openapi.json`.

use serde_json::Value;

use super::{assert_generated, code_list};
use crate::harness::{Gateway, OPERATOR};
use crate::postgres;

/// An answer with more fields than this is shown by its schema's name.
const MOST_FIELDS: usize = 7;

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The name of the schema that a JSON body refers to. An optional body is a `oneOf` with null.
fn schema_name(body: &Value) -> Option<&str> {
    let schema = &body["content"]["application/json"]["schema"];
    let reference = schema["$ref"].as_str().or(schema["oneOf"][0]["$ref"].as_str())?;
    reference.rsplit('/').next()
}

fn table_row(document: &Value, method: &str, path: &str, route: &Value) -> String {
    let fields = |name: &str| -> Vec<String> {
        let properties = document["components"]["schemas"][name]["properties"].as_object();
        properties.into_iter().flat_map(|properties| properties.keys().cloned()).collect()
    };

    let scopes: Vec<_> = items(&route["security"])
        .flat_map(|choice| items(&choice["token"]))
        .map(|scope| format!("`{}`", scope.as_str().unwrap()))
        .collect();
    let scope = match (route.get("security"), scopes.is_empty()) {
        (None, _) => "none".to_owned(),
        (_, true) => "any".to_owned(),
        _ => scopes.join(" or "),
    };

    let query = items(&route["parameters"]).filter(|parameter| parameter["in"] == "query");
    let query = query.map(|parameter| format!("?{}", parameter["name"].as_str().unwrap()));
    let takes = query.chain(schema_name(&route["requestBody"]).map(fields).unwrap_or_default());

    let gives = match schema_name(&route["responses"]["200"]) {
        Some(name) if (1..=MOST_FIELDS).contains(&fields(name).len()) => code_list(fields(name)),
        name => name.unwrap_or_default().to_owned(),
    };

    let (method, summary) = (method.to_uppercase(), route["summary"].as_str().unwrap());
    format!("| `{method} {path}` | {scope} | {summary} | {} | {gives} |\n", code_list(takes))
}

#[test]
fn the_page_of_routes_matches_the_openapi_document() {
    let database = postgres::shared().database("");
    let document = Gateway::start(&database).get(OPERATOR, "/openapi.json").ok();

    let mut page = String::from("\n| Route | Scope | What it does | Takes | Gives |\n");
    page += "|---|---|---|---|---|\n";
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, route) in methods.as_object().unwrap() {
            page += &table_row(&document, method, path, route);
        }
    }
    assert_generated("docs/routes.md", &page);
}
