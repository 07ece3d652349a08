//! MCP on stdio and by HTTP, with the official TypeScript client.

use serde_json::{Value, json};

use crate::api::shop;
use crate::harness::{AGENT, Gateway, OPERATOR};
use crate::rpc::tool;
use crate::sdk_node::{play, setup};

#[test]
fn each_documented_setting_reads_holds_and_resubmits_and_bad_input_runs_nothing() {
    let database = shop();
    let gateway = setup().flags(&["--max-body-bytes", "64KiB"]).start(&database);
    let data = gateway.path("data");
    play("mcp.js", &[env!("CARGO_BIN_EXE_pghold"), &gateway.api, data.to_str().unwrap()]);

    // Every bad call carried a DELETE.
    let audit = gateway.get(OPERATOR, "/audit?limit=200").ok().to_string();
    assert!(audit.contains("UPDATE users") && !audit.contains("DELETE"), "{audit}");
}

#[test]
fn every_schema_has_one_type_and_strings_serve_for_any_parameter() {
    fn check(schema: &Value) {
        assert!(schema["type"].is_string(), "{schema}");
        if schema["type"] == "array" {
            check(&schema["items"]);
        }
        schema["properties"].as_object().into_iter().flatten().for_each(|(_, inner)| check(inner));
    }
    let database = shop();
    let gateway = Gateway::start(&database);
    let list = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/list"});
    let listed = gateway.post(OPERATOR, "/", list).ok();
    let tools = listed["result"]["tools"].as_array().unwrap();
    assert!(tools.iter().any(|tool| tool["name"] == "execute_query"));
    tools.iter().for_each(|tool| check(&tool["inputSchema"]));

    let query = "SELECT $1::int AS a, $2::bool AS b, $3::int[] AS c, $4::jsonb AS d";
    for params in [json!(["1", "true", "{1,2}", r#"{"k": 1}"#]), json!([1, true, [1, 2], {"k": 1}])]
    {
        let result =
            tool(&gateway, AGENT, "execute_query", json!({"query": query, "params": params}));
        assert_eq!(result["rows"], json!([{"a": 1, "b": true, "c": [1, 2], "d": {"k": 1}}]));
    }
}
