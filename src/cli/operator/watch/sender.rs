//! Sends the operator's decisions to the gateway.

use serde_json::Value;

use crate::cli::client::{Call, Client};
use crate::cli::operator::decision::Decision;
use crate::cli::operator::output::render::word;

pub struct DecisionSender {
    pub client: Client,
    pub approver: Option<String>,
}

impl DecisionSender {
    pub async fn send(&self, decision: &Decision, reason: &str) -> Result<Value, String> {
        let reason = Some(reason.trim()).filter(|reason| !reason.is_empty());
        let (path, body) = decision.call(self.approver.as_deref(), reason)?;
        let answer = self.client.send(Call::Post(&path, body)).await?;
        answer.map_err(|error| format!("Not decided: {}", word(&error["message"])))
    }
}
