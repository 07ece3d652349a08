//! `pghold mcp`: MCP on standard input and output. Each call goes on to a running gateway as JSON-RPC.

mod stdio;

use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use rmcp::ServiceExt;
use serde_json::{Value, json};

use super::client::{self, Answer, Call, Client, Connection};
use crate::api::{Mcp, RpcError, ToolBackend};

#[derive(clap::Args)]
pub struct Args {
    /// The gateway's API, as host:port or a URL [default: 127.0.0.1:8080]
    #[arg(long, env = "PGHOLD_API", value_name = "ADDRESS")]
    api: Option<String>,
    /// The agent's token; give it by variable
    #[arg(long, env = "PGHOLD_TOKEN")]
    token: Option<String>,
}

pub fn run(Args { api, token }: Args) -> Result<ExitCode> {
    // Never fall back on the operator's token file: it would let a model approve requests.
    let token = token.filter(|token| !token.trim().is_empty()).context(
        "no token; set PGHOLD_TOKEN to an agent's. `pghold token create NAME --scope 'query:*'` makes one",
    )?;
    let gateway = Remote(Connection::with_token(api, token).client()?);
    client::block_on(async {
        let failed = |error: &dyn std::fmt::Display| anyhow!("the MCP session failed: {error}");
        let session = Mcp(gateway).serve(stdio::Stdio::open()).await.map_err(|e| failed(&e))?;
        session.waiting().await.map(|_| ExitCode::SUCCESS).map_err(|e| failed(&e))
    })
}

struct Remote(Client);

#[async_trait]
impl ToolBackend for Remote {
    async fn ask(&self, method: &str, params: Value) -> Result<Value, RpcError> {
        const UNKNOWN: &str = "The call may have taken effect: check before you repeat a write.";
        let lost =
            |cause: String| RpcError::server("outcome_unknown", format!("{cause}\n{UNKNOWN}"));
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let response = self.0.attempt(Call::post("/", request)).await.map_err(|error| {
            let cause = client::cause(&error);
            if !error.is_connect() {
                return lost(format!("pghold did not answer: {cause}"));
            }
            let message = format!(
                "cannot reach pghold: {cause}. Nothing was run. Ask the user to start `pghold serve`."
            );
            RpcError::server("unreachable", message)
        })?;
        let answer = self.0.read(response).await.map_err(|error| lost(format!("{error:#}")))?;
        let Answer { mut json, error: None } = answer else {
            return Err(RpcError::of(answer.json));
        };
        match json["error"].take() {
            Value::Null => Ok(json["result"].take()),
            error => Err(serde_json::from_value(error).map_err(|e| lost(e.to_string()))?),
        }
    }
}
