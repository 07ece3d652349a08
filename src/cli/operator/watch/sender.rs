//! Sends the operator's decisions to the gateway.

use anyhow::{Result, bail};

use crate::cli::client::Client;
use crate::cli::operator::decision::{Decided, Decision};
use crate::cli::operator::output::render::one_line;

pub struct DecisionSender {
    pub client: Client,
    pub approver: Option<String>,
}

impl DecisionSender {
    pub async fn send(&self, decision: &Decision, reason: &str) -> Result<Decided> {
        let reason = Some(reason.trim()).filter(|reason| !reason.is_empty());
        let answer = self.client.send(decision.call(self.approver.as_deref(), reason)?).await?;
        if let Some(error) = &answer.error {
            bail!("Not decided: {}", one_line(&error.message));
        }
        answer.parse()
    }
}
